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

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// Open opens the log in a data folder, and makes it if there is none. It goes on from the
// last signed tree, so that what was done to the files meanwhile stays plain to [Verify].
func Open(ctx context.Context, options Options) (l *Log, err error) {
	options.SegmentSize = cmp.Or(options.SegmentSize, segmentSize)
	l = &Log{options: options, sessions: map[string]string{}}
	if err := l.open(ctx); err != nil {
		_ = l.file.Close() // it may be nil, or closed
		return nil, fmt.Errorf("opening the audit log: %w", err)
	}
	ctx, l.stop = context.WithCancel(context.WithoutCancel(ctx))
	l.every(ctx, syncInterval, func() {
		_, current := l.end()
		_ = l.sync(current.Size) // writes report it
	})
	l.every(ctx, checkpointInterval, func() { l.tend(ctx) })
	return l, nil
}

// Exists reports whether a data folder has a log.
func Exists(dataDir string) (bool, error) {
	numbers, err := segments(dataDir)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return len(numbers) > 0, err
}

func (l *Log) open(ctx context.Context) (err error) {
	dir := l.options.DataDir
	l.keys, err = deriveKeys(l.options.Key)
	if err := errors.Join(err, os.MkdirAll(filepath.Join(dir, RecordsDir), 0o700), os.MkdirAll(filepath.Join(dir, stateDir, countsDir), 0o700)); err != nil {
		return err
	}
	l.tally = openTally(filepath.Join(dir, stateDir, countsDir))
	numbers, err := segments(dir)
	if err != nil {
		return err
	}
	last, err := findState(ctx, dir, l.options.Store, l.options.Shared, l.keys.verifier)
	if err == nil {
		last, err = l.catchUp(last, numbers)
	}
	if err != nil {
		return err
	}
	l.id, l.saved, l.tree, l.at = last.Log, *last, last.Tree.clone(), position{last.Segment, last.Offset}
	if err := l.resume(slices.Max(append(numbers, 0))); err != nil {
		if last.Segment != 0 {
			l.options.Log.Error("the audit log is not as it was signed, and goes on in a new segment; run 'vouchsafe audit verify'", "cause", err)
		}
		_ = l.file.Close() // it was only read, if it was opened
		if err := l.begin(slices.Max(append(numbers, last.Segment)) + 1); err != nil {
			return err
		}
	}
	if err := l.publishKey(ctx); err != nil {
		return err
	}
	_, err = l.checkpoint(ctx, func(s *state) { s.Closed = false })
	return err
}

// findState returns the later of the states in the data folder and in the store, which may be nil; or nil if neither has one.
func findState(ctx context.Context, dataDir string, s store.Store, shared bool, verifier note.Verifier) (*state, error) {
	signed, _ := os.ReadFile(filepath.Join(dataDir, stateDir, stateFile)) // without a good file, the store decides
	inFile, _ := openState(signed, verifier)
	name := ""
	if inFile != nil {
		name = inFile.Log.String()
	} else if numbers, _ := segments(dataDir); numbers != nil {
		text, _ := firstLine(filepath.Join(dataDir, RecordsDir, segmentName(slices.Max(numbers))))
		if _, id, err := parseHeader(text, verifier); err == nil {
			name = id.String()
		}
	}
	if s == nil || name == "" && shared {
		return inFile, nil
	}
	items, err := s.Scan(ctx, StatePrefix+name, "", 1)
	if err != nil || items == nil {
		return inFile, err
	}
	inStore, err := openState(items[0].Value, verifier)
	if err != nil {
		return nil, fmt.Errorf("the checkpoint in the store: %w", err)
	}
	return later(inFile, inStore), nil
}

// catchUp returns the last state or, where that is later, the one that the newest segment's header has signed.
func (l *Log) catchUp(last *state, numbers []uint32) (*state, error) {
	if numbers == nil {
		return later(last, &state{Log: LogID(rand.Uint32()), KeptFrom: 1}), nil
	}
	newest := slices.Max(numbers)
	h, id, err := l.header(newest)
	switch {
	case last == nil && err != nil:
		return nil, fmt.Errorf("%s is not this installation's (%w); move it away", filepath.Join(l.options.DataDir, RecordsDir), err)
	case last == nil:
		l.options.Log.Warn("the audit log's checkpoint is gone, so its last segment is taken as it is")
		return &state{Log: id, Tree: h.Tree, Segment: newest, KeptFrom: numbers[0]}, nil
	case err == nil && id == last.Log && newest > last.Segment && h.Tree.Size >= last.Tree.Size:
		return &state{Log: id, Serial: last.Serial, Tree: h.Tree, Segment: newest, KeptFrom: last.KeptFrom}, nil
	default:
		return last, nil
	}
}

// resume opens the segment, and adds to the signed tree what was written after it.
// It drops what a crash left of a last record, whose request was never answered.
func (l *Log) resume(newest uint32) error {
	h, _, err := l.header(l.at.segment)
	if err != nil || newest != l.at.segment {
		return cmp.Or(err, fmt.Errorf("the server did not write %s", segmentName(newest)))
	}
	l.begun = h.Time
	if l.file, err = os.OpenFile(l.segmentPath(l.at.segment), os.O_RDWR|os.O_APPEND, 0); err != nil {
		return err
	}
	size, err := l.file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	for p, err := range forward(l.file, 0, l.at.offset) {
		if err != nil {
			return err
		}
		h.Tree.add(tlog.RecordHash(p.text))
	}
	if h.Tree.Size != l.tree.Size || h.Tree.root() != l.tree.root() {
		return errors.New("the last segment's records are not those that were signed")
	}
	for p, err := range forward(l.file, l.at.offset, size) {
		if err != nil {
			return err
		} else if seq, prev, ok := linkOf(p.text); l.saved.Closed || !ok || seq != l.tree.Size || string(prev) != string(l.tree.Last[:prevBytes]) {
			return errors.New("it ends with records that the server did not write there")
		}
		l.tree.add(tlog.RecordHash(p.text))
		l.at.offset = p.end()
	}
	if l.at.offset < size {
		return l.file.Truncate(l.at.offset)
	}
	return nil
}
