package audit

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

const (
	kindSegment   = "segment"
	segmentSuffix = ".jsonl"
)

// A header is the first record of a segment. It holds the signed tree of all records before
// it, so that a segment can be verified, and its records proven, without the others.
type header struct {
	Time       time.Time `json:"time"`
	Kind       string    `json:"kind"`
	Checkpoint string    `json:"checkpoint"`
	Tree       tree      `json:"tree"`
}

func segmentName(number uint32) string { return fmt.Sprintf("%08d%s", number, segmentSuffix) }

func segmentPath(dataDir string, number uint32) string {
	return filepath.Join(dataDir, RecordsDir, segmentName(number))
}

func (l *Log) segmentPath(number uint32) string { return segmentPath(l.options.DataDir, number) }

// listSegments returns the numbers of the segments in a data folder, in order. It ignores other files.
func listSegments(dataDir string) (numbers []uint32, err error) {
	entries, err := os.ReadDir(filepath.Join(dataDir, RecordsDir))
	for _, entry := range entries {
		n, err := strconv.ParseUint(strings.TrimSuffix(entry.Name(), segmentSuffix), 10, 32)
		if err == nil && segmentName(uint32(n)) == entry.Name() {
			numbers = append(numbers, uint32(n))
		}
	}
	slices.Sort(numbers)
	return numbers, err
}

// newestSegment returns zero if there is none.
func newestSegment(numbers []uint32) uint32 {
	if len(numbers) == 0 {
		return 0
	}
	return slices.Max(numbers)
}

// parseHeader checks that a header's tree is signed, and also returns the log that it was signed for.
func parseHeader(text []byte, verifier note.Verifier) (header, LogID, error) {
	var h header
	err := strictjson.UnmarshalOwn(text, &h)
	if err != nil || h.Kind != kindSegment {
		return h, 0, errors.New("the segment does not begin with its header")
	}
	signed, err := openCheckpoint(h.Checkpoint, verifier)
	if err != nil {
		return h, 0, fmt.Errorf("the checkpoint in the segment's header: %w", err)
	}
	if !signed.describes(&h.Tree) {
		return h, 0, errors.New("the checkpoint in the segment's header: it does not fit the header")
	}
	return h, signed.log, nil
}

func (l *Log) readHeader(number uint32) (header, LogID, error) {
	text, err := firstLine(l.segmentPath(number))
	if err != nil {
		return header{}, 0, err
	}
	return parseHeader(text, l.keys.verifier)
}

// encodeHeader returns the first line of a new segment, without its newline.
func (l *Log) encodeHeader(number uint32, now time.Time) ([]byte, error) {
	checkpoint, err := l.keys.signTree(l.id, &l.tree)
	if err != nil {
		return nil, err
	}
	object, err := strictjson.Marshal(header{Time: now, Kind: kindSegment, Checkpoint: checkpoint, Tree: l.tree})
	if err != nil {
		return nil, err
	}
	id := l.keys.id(l.id, position{segment: number})
	text := fmt.Appendf(nil, `{"id":"%s","seq":%d,"prev":"%x",`, id, l.tree.Size, l.tree.Last[:prevBytes])
	return append(text, object[len("{"):]...), nil
}

func (l *Log) openForAppending(number uint32) (*os.File, error) {
	return os.OpenFile(l.segmentPath(number), os.O_RDWR|os.O_APPEND, 0)
}

// rotate ends the open segment and starts the next. It needs mu.
func (l *Log) rotate() error {
	// The next header signs this segment's records, so they must be on the disk first.
	if err := l.file.Sync(); err != nil {
		l.fatalErr = err
		return err
	}
	old := l.file
	if err := l.startSegment(l.at.segment + 1); err != nil {
		return err
	}
	return old.Close()
}

// startSegment creates a segment and makes it the open one. The file gets its name only once it has its header.
func (l *Log) startSegment(number uint32) error {
	now := l.options.Now().UTC()
	text, err := l.encodeHeader(number, now)
	if err != nil {
		return err
	}
	leaf := tlog.RecordHash(text)
	text = append(text, '\n')
	if err := durable.WriteFile(l.segmentPath(number), text); err != nil {
		return err
	}
	file, err := l.openForAppending(number)
	if err != nil {
		return errors.Join(err, os.Remove(l.segmentPath(number)))
	}
	l.file = file
	l.at = position{segment: number, offset: int64(len(text))}
	l.segmentStart = now
	l.sessions = map[string]string{}
	l.tree.add(leaf)
	return nil
}
