package audit

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A reader makes whole records of one segment's lines.
type reader struct {
	*os.File
	keys     *keys
	referred map[string]*line
}

func (l *Log) read(segment uint32) (*reader, error) {
	file, err := os.Open(l.segmentPath(segment))
	return &reader{file, l.keys, map[string]*line{}}, err
}

// find returns nil if the line is not where its id says.
func (r *reader) find(id string) (*line, error) {
	_, at, _ := r.keys.locate(id)
	text, err := lineAt(r.File, max(at.offset, 0))
	found := new(line)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	} else if strictjson.UnmarshalOwn(text, found) == nil && found.ID == id {
		return found, nil
	}
	return nil, nil
}

// complete fills in what the line leaves to earlier ones, as far as they are there.
func (r *reader) complete(l *line) (_ *sts.Record, err error) {
	const most = 8 << 10
	earlier := func(id string) *line {
		if r.referred[id] == nil {
			if len(r.referred) >= most {
				clear(r.referred)
			}
			found, errFind := r.find(id)
			if err = errors.Join(err, errFind); found == nil {
				found = new(line)
			}
			r.referred[id] = found
		}
		return r.referred[id]
	}
	if l.SessionIn != "" {
		first := earlier(l.SessionIn)
		l.Session, l.Env = first.Session, first.Env
	}
	if l.ShownIn != "" {
		l.Shown = earlier(l.ShownIn).Shown
	}
	if l.ContextIn != "" {
		l.Context = earlier(l.ContextIn).Context
	}
	return &l.Record, err
}

// ErrNoRecord is also the answer about a record that is not the caller's to see.
var ErrNoRecord = api.Errorf(api.NotFound, "there is no such record that you may see; a retention may have removed it")

// Find implements [Source].
func (l *Log) Find(_ context.Context, id string) (*sts.Record, error) {
	log, at, ok := l.keys.locate(id)
	if !ok || log != l.id {
		return nil, ErrNoRecord
	}
	r, err := l.read(at.segment)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ErrNoRecord
	} else if err != nil {
		return nil, err
	}
	defer r.Close()
	switch found, err := r.find(id); {
	case err != nil:
		return nil, err
	case found == nil || found.Kind == kindSegment:
		return nil, ErrNoRecord
	default:
		return r.complete(found)
	}
}

// A Scan asks for a page of one log.
type Scan struct {
	Filter
	// After is a cursor of an earlier page.
	After string
	// Forward is for the oldest first.
	Forward bool
	Limit   int
}

// A Page may have fewer records than its limit, even none, and still not be the last.
type Page struct {
	Records []*sts.Record
	// Cursors has one for each record, and Cursor is where the page ends.
	Cursors []string
	Cursor  string
	Last    bool
}

const (
	// A page reads, and holds, no more than this.
	pageReads, pageHolds = 32 << 20, 4 << 20
	// disorder is more than a record can wait between getting its time and its place.
	disorder = 5 * time.Minute
)

// A scanner fills a page.
type scanner struct {
	Scan
	Page
	log         *Log
	passes      func([]byte) bool
	at          position // of the last line that was looked at
	read, holds int
}

// Scan implements [Source].
func (l *Log) Scan(ctx context.Context, q Scan) (*Page, error) {
	end, _ := l.end()
	numbers, err := segments(l.options.DataDir)
	if err != nil {
		return nil, err
	}
	s := &scanner{Scan: q, log: l, passes: q.sieve()}
	if log, at, ok := l.keys.locate(q.After); ok && log == l.id {
		s.at = at
	} else if q.After != "" {
		return nil, errCursor
	}
	from := s.at
	numbers = slices.DeleteFunc(numbers, func(n uint32) bool {
		return n > end.segment || q.After != "" && (q.Forward && n < from.segment || !q.Forward && n > from.segment)
	})
	numbers = l.narrow(numbers, q.Since, q.Until)
	if !q.Forward {
		slices.Reverse(numbers)
	}
	more := true
	for i := 0; i < len(numbers) && more; i++ {
		if more, err = s.segment(numbers[i], from, end); err != nil || ctx.Err() != nil {
			return nil, errors.Join(err, ctx.Err())
		}
	}
	if s.Last = s.Last || more; s.at.segment != 0 {
		s.Cursor = l.keys.id(l.id, s.at)
	}
	return &s.Page, nil
}

var errCursor = api.Errorf(api.InvalidRequest, "page_token is not the next_page_token of such a query")

// narrow leaves out the segments that lie outside a time.
func (l *Log) narrow(numbers []uint32, since, until time.Time) []uint32 {
	firstAfter := func(t time.Time) int {
		i, _ := slices.BinarySearchFunc(numbers, t, func(number uint32, t time.Time) int {
			text, _ := firstLine(l.segmentPath(number)) // one that has just gone counts as old
			return timeOf(text).Compare(t)
		})
		return i
	}
	if !until.IsZero() {
		numbers = numbers[:firstAfter(until.Add(disorder))]
	}
	if !since.IsZero() {
		numbers = numbers[max(firstAfter(since.Add(-disorder))-1, 0):]
	}
	return numbers
}

// timeOf is zero for a damaged line.
func timeOf(text []byte) (t time.Time) {
	_, rest, _ := bytes.Cut(text, []byte(`"time":"`))
	stamp, _, _ := bytes.Cut(rest, []byte(`"`))
	_ = t.UnmarshalText(stamp)
	return t
}

// segment reports whether the page has room for the next.
func (s *scanner) segment(number uint32, from, end position) (more bool, err error) {
	r, err := s.log.read(number)
	if err != nil {
		if errors.Is(err, fs.ErrNotExist) {
			return true, nil
		}
		return false, err
	}
	defer r.Close()
	size := end.offset
	if number != end.segment {
		if size, err = r.Seek(0, io.SeekEnd); err != nil {
			return false, err
		}
	}
	resumes, start := number == from.segment, int64(0)
	if resumes && s.Forward {
		start = from.offset
	} else if resumes {
		size = min(size, from.offset)
	}
	lines := backward(r.File, size)
	if s.Forward {
		lines = forward(r.File, start, size)
	}
	for p, err := range lines {
		if err != nil {
			return false, err
		} else if resumes && p.offset == from.offset {
			continue
		}
		s.at, s.read = position{number, p.offset}, s.read+len(p.text)
		if err := s.take(r, p.text); err != nil || s.Last || len(s.Records) >= s.Limit || s.read > pageReads || s.holds > pageHolds {
			return false, err
		}
	}
	return true, nil
}

// take passes over a line that cannot be read. Verification reports those.
func (s *scanner) take(r *reader, text []byte) error {
	if t := timeOf(text); !t.IsZero() {
		early, late := t.Before(s.Since), !s.Until.IsZero() && !t.Before(s.Until)
		s.Last = early && !s.Forward && s.Since.Sub(t) > disorder || late && s.Forward && t.Sub(s.Until) > disorder
		if early || late {
			return nil
		}
	}
	if !s.passes(text) {
		return nil
	}
	found := new(line)
	if readable := strictjson.UnmarshalOwn(text, found) == nil; !readable || !s.matches(&found.Record) {
		return nil
	}
	record, err := r.complete(found)
	s.Records, s.Cursors = append(s.Records, record), append(s.Cursors, s.log.keys.id(s.log.id, s.at))
	if s.holds += len(text); found.ContextIn != "" {
		s.holds += strictjson.Size(record.Context)
	}
	return err
}
