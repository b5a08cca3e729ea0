package audit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/mod/sumdb/tlog"
)

// Open opens the log in a data folder, and creates it if there is none. It continues from the
// last signed tree, so that [Verify] still finds whatever was done to the files meanwhile.
func Open(ctx context.Context, options Options) (*Log, error) {
	options.SegmentSize = cmp.Or(options.SegmentSize, defaultSegmentSize)
	l := &Log{options: options, sessions: map[string]string{}}
	if err := l.open(ctx); err != nil {
		_ = l.file.Close() // it may be nil, or closed
		return nil, fmt.Errorf("opening the audit log: %w", err)
	}
	ctx, l.stop = context.WithCancel(context.WithoutCancel(ctx))
	l.runEvery(ctx, syncInterval, func() {
		_, current := l.tip()
		_ = l.sync(current.Size) // later writes report the error
	})
	l.runEvery(ctx, checkpointInterval, func() { l.maintain(ctx) })
	return l, nil
}

// Exists reports whether a data folder has a log.
func Exists(dataDir string) (bool, error) {
	numbers, err := listSegments(dataDir)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return len(numbers) > 0, err
}

func (l *Log) open(ctx context.Context) (err error) {
	l.keys, err = deriveKeys(l.options.Key)
	if err != nil {
		return err
	}
	dataDir := l.options.DataDir
	countsPath := filepath.Join(dataDir, stateDir, countsDir)
	for _, dir := range []string{filepath.Join(dataDir, RecordsDir), countsPath} {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return err
		}
	}
	l.counters = loadCounters(countsPath)

	numbers, err := listSegments(dataDir)
	if err != nil {
		return err
	}
	saved, err := findState(ctx, dataDir, l.options.Store, l.options.Shared, l.keys.verifier)
	if err != nil {
		return err
	}
	start, err := l.startingState(saved, numbers)
	if err != nil {
		return err
	}
	if err := l.continueFrom(start, newestSegment(numbers)); err != nil {
		return err
	}
	if err := l.publishKey(ctx); err != nil {
		return err
	}
	_, err = l.checkpoint(ctx, func(s *state) { s.Closed = false })
	return err
}

// startingState returns the saved state, which may be nil, or the one that the newest
// segment's header has signed, whichever is later. With neither, it returns that of a new log.
func (l *Log) startingState(saved *state, numbers []uint32) (*state, error) {
	if numbers == nil {
		return later(saved, &state{Log: LogID(rand.Uint32()), KeptFrom: 1}), nil
	}
	newest := slices.Max(numbers)
	h, id, err := l.readHeader(newest)
	if saved == nil {
		if err != nil {
			dir := filepath.Join(l.options.DataDir, RecordsDir)
			return nil, fmt.Errorf("%s is not this installation's (%w); move it away", dir, err)
		}
		l.options.Log.Warn("the audit log's checkpoint is gone, so its last segment is taken as it is")
		return &state{Log: id, Tree: h.Tree, Segment: newest, KeptFrom: numbers[0]}, nil
	}
	isOfThisLog := err == nil && id == saved.Log
	isLater := newest > saved.Segment && h.Tree.Size >= saved.Tree.Size
	if isOfThisLog && isLater {
		return &state{Log: id, Serial: saved.Serial, Tree: h.Tree, Segment: newest, KeptFrom: saved.KeptFrom}, nil
	}
	return saved, nil
}

// continueFrom opens a segment for writing: the state's own if that is intact, and otherwise a new one.
// A segment that is not as it was signed is left as it is, as evidence.
func (l *Log) continueFrom(start *state, newest uint32) error {
	l.id = start.Log
	l.saved = *start
	l.tree = start.Tree.clone()
	l.at = position{segment: start.Segment, offset: start.Offset}
	err := l.resume(newest)
	if err == nil {
		return nil
	}
	if start.Segment != 0 {
		l.options.Log.Error("the audit log is not as it was signed, and goes on in a new segment; "+
			"run 'vouchsafe audit verify'", "cause", err)
	}
	_ = l.file.Close() // it was only read, if it was opened
	return l.startSegment(max(newest, start.Segment) + 1)
}

// resume opens the segment that l.at names, and adds to the signed tree what was written after it.
// It drops what a crash left of a last record, whose request was never answered.
func (l *Log) resume(newest uint32) error {
	h, _, err := l.readHeader(l.at.segment)
	if err != nil {
		return err
	}
	if newest != l.at.segment {
		return fmt.Errorf("the server did not write %s", segmentName(newest))
	}
	l.segmentStart = h.Time
	l.file, err = l.openForAppending(l.at.segment)
	if err != nil {
		return err
	}
	size, err := l.file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	if err := l.checkSignedLines(h.Tree); err != nil {
		return err
	}
	if err := l.adoptUnsignedLines(size); err != nil {
		return err
	}
	if l.at.offset < size {
		return l.file.Truncate(l.at.offset)
	}
	return nil
}

// checkSignedLines checks that the open segment's lines up to l.at lead from its header's tree to the signed one.
func (l *Log) checkSignedLines(rebuilt tree) error {
	for raw, err := range linesForward(l.file, 0, l.at.offset) {
		if err != nil {
			return err
		}
		rebuilt.add(tlog.RecordHash(raw.text))
	}
	if rebuilt.Size != l.tree.Size || rebuilt.root() != l.tree.root() {
		return errors.New("the last segment's records are not those that were signed")
	}
	return nil
}

// adoptUnsignedLines adds to the tree the lines that were written between the last checkpoint and a crash.
// After a clean stop there are none, so any line there is someone else's, and must not be signed.
func (l *Log) adoptUnsignedLines(fileSize int64) error {
	for raw, err := range linesForward(l.file, l.at.offset, fileSize) {
		if err != nil {
			return err
		}
		seq, prev, ok := linkOf(raw.text)
		followsLast := ok && seq == l.tree.Size && l.tree.endsWith(prev)
		if l.saved.Closed || !followsLast {
			return errors.New("it ends with records that the server did not write there")
		}
		l.tree.add(tlog.RecordHash(raw.text))
		l.at.offset = raw.end()
	}
	return nil
}
