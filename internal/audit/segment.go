package audit

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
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

const kindSegment = "segment"

// A header is the first record of a segment. It holds the signed tree of all records before
// it, so that a segment can be verified, and its records proven, without the others.
type header struct {
	Time       time.Time `json:"time"`
	Kind       string    `json:"kind"`
	Checkpoint string    `json:"checkpoint"`
	Tree       tree      `json:"tree"`
}

func segmentName(number uint32) string { return fmt.Sprintf("%08d.jsonl", number) }

// segments returns the numbers of those in a data folder, in order.
func segments(dataDir string) (numbers []uint32, err error) {
	entries, err := os.ReadDir(filepath.Join(dataDir, RecordsDir))
	for _, entry := range entries {
		if n, err := strconv.ParseUint(strings.TrimSuffix(entry.Name(), ".jsonl"), 10, 32); err == nil && segmentName(uint32(n)) == entry.Name() {
			numbers = append(numbers, uint32(n))
		}
	}
	slices.Sort(numbers)
	return numbers, err
}

func parseHeader(text []byte, verifier note.Verifier) (h header, id LogID, err error) {
	if strictjson.UnmarshalOwn(text, &h) != nil || h.Kind != kindSegment {
		return h, 0, errors.New("the segment does not begin with its header")
	}
	signed, err := openCheckpoint(h.Checkpoint, verifier)
	if err == nil && !signed.describes(&h.Tree) {
		err = errors.New("it does not fit the header")
	}
	if err != nil {
		return h, 0, fmt.Errorf("the checkpoint in the segment's header: %w", err)
	}
	return h, signed.log, nil
}

func firstLine(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return lineAt(file, 0)
}

func (l *Log) header(number uint32) (header, LogID, error) {
	text, err := firstLine(l.segmentPath(number))
	if err != nil {
		return header{}, 0, err
	}
	return parseHeader(text, l.keys.verifier)
}

// rotate needs mu.
func (l *Log) rotate() error {
	if l.broken = l.file.Sync(); l.broken != nil {
		return l.broken
	}
	old := l.file
	if err := l.begin(l.at.segment + 1); err != nil {
		return err
	}
	return old.Close()
}

// begin starts a segment, which has its name only once it has its header.
func (l *Log) begin(number uint32) error {
	now := l.options.Now().UTC()
	checkpoint, err := l.keys.signTree(l.id, &l.tree)
	if err != nil {
		return err
	}
	text := fmt.Appendf(nil, `{"id":"%s","seq":%d,"prev":"%x"`, l.keys.id(l.id, position{number, 0}), l.tree.Size, l.tree.Last[:prevBytes])
	members, err := strictjson.Marshal(header{now, kindSegment, checkpoint, l.tree})
	if err != nil {
		return err
	}
	text = append(append(append(text, ','), members[len("{"):]...), '\n')
	if err := durable.WriteFile(l.segmentPath(number), text); err != nil {
		return err
	}
	file, err := os.OpenFile(l.segmentPath(number), os.O_RDWR|os.O_APPEND, 0)
	if err != nil {
		return errors.Join(err, os.Remove(l.segmentPath(number)))
	}
	l.file, l.at, l.begun, l.sessions = file, position{number, int64(len(text))}, now, map[string]string{}
	l.tree.add(tlog.RecordHash(text[:len(text)-1]))
	return nil
}

// expire removes the segments that ended longer ago than the retention. It signs that it has, first.
func (l *Log) expire(ctx context.Context) error {
	if l.options.Retention == 0 {
		return nil
	}
	numbers, err := segments(l.options.DataDir)
	kept := 0
	for ; kept+1 < len(numbers); kept++ {
		if next, _, err := l.header(numbers[kept+1]); err != nil || l.options.Now().Sub(next.Time) < l.options.Retention {
			break
		}
	}
	if kept == 0 {
		return err
	}
	if err := l.Write(l.note(fmt.Sprintf("the retention of %v removes the segments before %s", l.options.Retention, segmentName(numbers[kept])))); err != nil {
		l.options.Log.Warn("the removal of old segments cannot be recorded", "cause", err) // it may be what makes room
	}
	if _, err := l.checkpoint(ctx, func(s *state) { s.KeptFrom = numbers[kept] }); err != nil {
		return err
	}
	for _, number := range numbers[:kept] {
		err = errors.Join(err, os.Remove(l.segmentPath(number)))
	}
	return err
}

// lineAt returns the line that begins at an offset, without its end.
func lineAt(file *os.File, offset int64) ([]byte, error) {
	for size := 4 << 10; ; size *= 8 {
		block := make([]byte, size)
		n, err := file.ReadAt(block, offset)
		if text, _, whole := bytes.Cut(block[:n], []byte("\n")); whole {
			return text, nil
		} else if err != nil {
			return nil, err
		}
	}
}

// A placed is a line, without its end. Its text is valid until the next one.
type placed struct {
	offset int64
	text   []byte
}

func (p placed) end() int64 { return p.offset + int64(len(p.text)) + 1 }

const blockSize, longestLine = 64 << 10, 64 << 20

// forward yields the whole lines between two offsets.
func forward(file *os.File, from, to int64) iter.Seq2[placed, error] {
	return func(yield func(placed, error) bool) {
		lines := bufio.NewScanner(io.NewSectionReader(file, from, to-from))
		lines.Buffer(make([]byte, blockSize), longestLine)
		lines.Split(func(data []byte, _ bool) (int, []byte, error) {
			if i := bytes.IndexByte(data, '\n'); i >= 0 {
				return i + 1, data[:i], nil
			}
			return 0, nil, nil
		})
		for lines.Scan() {
			p := placed{from, lines.Bytes()}
			if from = p.end(); !yield(p, nil) {
				return
			}
		}
		if lines.Err() != nil {
			yield(placed{}, lines.Err())
		}
	}
}

// backward yields the lines before an offset, the last first.
func backward(file *os.File, offset int64) iter.Seq2[placed, error] {
	return func(yield func(placed, error) bool) {
		var room, unread []byte // the second is from offset on, up to the end of a line
		for offset > 0 || len(unread) > 0 {
			start := bytes.LastIndexByte(unread[:max(len(unread)-1, 0)], '\n') + 1
			if start > 0 || offset == 0 {
				if !yield(placed{offset + int64(start), unread[start : len(unread)-1]}, nil) {
					return
				}
				unread = unread[:start]
				continue
			}
			more := int(min(offset, int64(max(blockSize, len(unread)))))
			room = slices.Grow(room[:0], more+len(unread))[:more+len(unread)]
			copy(room[more:], unread)
			offset, unread = offset-int64(more), room
			if _, err := file.ReadAt(room[:more], offset); err != nil || len(room) > longestLine {
				yield(placed{}, cmp.Or(err, bufio.ErrTooLong))
				return
			}
		}
	}
}
