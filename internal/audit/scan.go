package audit

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Bytes measures reading. Own counts the lines of the filter's Accounts, and All every line.
type Bytes struct{ Own, All int64 }

// A Scan asks for a page of one log. With a Text in its filter, the page may have records that do not match.
type Scan struct {
	Filter
	// After is a cursor of an earlier page.
	After string
	// Forward is for the oldest first.
	Forward bool
	Limit   int
	// Budget, unless it is zero, ends the page with the line that uses up either part of it.
	Budget Bytes
}

// A Page may have fewer records than its limit, even none, and still not be the last.
type Page struct {
	Records []*sts.Record
	// Before and Cursors have, for each record, the cursor just before it and the one after it.
	Before  []string
	Cursors []string
	// Cursor is where the page ends.
	Cursor string
	Last   bool
	Read   Bytes
	// Damaged is set if a line that might have matched could not be decoded.
	Damaged bool
	// KeptSince is when the oldest segment began, if the filter's Since is earlier and older segments are gone.
	KeptSince time.Time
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
	log     *Log
	needles [][]byte
	text    []byte
	// hasText remembers, by id, whether the lines that others refer to contain the text.
	hasText map[string]bool
	// at is the last line that was looked at, and previous the one before that.
	at, previous position
	holds        int
}

// Scan implements [Source].
func (l *Log) Scan(ctx context.Context, q Scan) (*Page, error) {
	end, _ := l.end()
	numbers, err := segments(l.options.DataDir)
	if err != nil {
		return nil, err
	}
	s := &scanner{Scan: q, log: l, needles: q.needles(), text: needle(q.Text), hasText: map[string]bool{}}
	if q.After != "" {
		log, at, ok := l.keys.locate(q.After)
		if !ok || log != l.id {
			return nil, errCursor
		}
		s.at = at
	}
	s.KeptSince = l.keptSince(numbers, q.Since)
	from := s.at
	numbers = slices.DeleteFunc(numbers, func(n uint32) bool {
		passed := q.Forward && n < from.segment || !q.Forward && n > from.segment
		return n > end.segment || q.After != "" && passed
	})
	numbers = l.narrow(numbers, q.Since, q.Until)
	if !q.Forward {
		slices.Reverse(numbers)
	}
	more := true
	for i := 0; i < len(numbers) && more; i++ {
		more, err = s.segment(numbers[i], from, end)
		if err != nil || ctx.Err() != nil {
			return nil, errors.Join(err, ctx.Err())
		}
	}
	s.Last = s.Last || more
	s.Cursor = l.cursor(s.at)
	return &s.Page, nil
}

// cursor is empty for the start of a scan.
func (l *Log) cursor(at position) string {
	if at.segment == 0 {
		return ""
	}
	return l.keys.id(l.id, at)
}

// keptSince returns [Page.KeptSince].
func (l *Log) keptSince(numbers []uint32, since time.Time) time.Time {
	if since.IsZero() || len(numbers) == 0 || numbers[0] == 1 {
		return time.Time{}
	}
	text, _ := firstLine(l.segmentPath(numbers[0])) // one that has just gone has no time
	begun := timeOf(text)
	if !begun.After(since) {
		return time.Time{}
	}
	return begun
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
	if errors.Is(err, fs.ErrNotExist) {
		return true, nil
	}
	if err != nil {
		return false, err
	}
	defer r.Close()
	size := end.offset
	if number != end.segment {
		size, err = r.Seek(0, io.SeekEnd)
		if err != nil {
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
	clear(s.hasText)
	for p, err := range lines {
		if err != nil {
			return false, err
		}
		if resumes && p.offset == from.offset {
			continue
		}
		s.previous = s.at
		s.at = position{number, p.offset}
		if err := s.take(r, p.text); err != nil {
			return false, err
		}
		if s.isFull() {
			return false, nil
		}
	}
	return true, nil
}

func (s *scanner) isFull() bool {
	spent := s.Budget != Bytes{} && (s.Read.Own >= s.Budget.Own || s.Read.All >= s.Budget.All)
	return spent || s.Last || len(s.Records) >= s.Limit || s.Read.All > pageReads || s.holds > pageHolds
}

// take adds a line's record to the page, if it matches.
func (s *scanner) take(r *reader, text []byte) error {
	s.Read.All += int64(len(text))
	if isExtract(text) { // it repeats an earlier record, with that one's time
		return nil
	}
	t := timeOf(text)
	if !t.IsZero() && !s.includesTime(t) {
		s.Last = s.isPastTheEnd(t)
		return nil
	}
	if !s.isOfAccounts(text) {
		return nil
	}
	s.Read.Own += int64(len(text))
	for _, part := range s.needles {
		if !bytes.Contains(text, part) {
			return nil
		}
	}
	if !s.mayHaveText(r, text) {
		return nil
	}
	found := new(line)
	if strictjson.UnmarshalOwn(text, found) != nil {
		s.Damaged = true
		return nil //nolint:nilerr // the page says so, and the other records are still of use
	}
	if !s.matchesFields(&found.Record) {
		return nil
	}
	record, err := r.complete(found)
	if err != nil {
		return err
	}
	s.Records = append(s.Records, record)
	s.Before = append(s.Before, s.log.cursor(s.previous))
	s.Cursors = append(s.Cursors, s.log.cursor(s.at))
	s.holds += len(text)
	if found.ContextIn != "" {
		s.holds += strictjson.Size(record.Context)
	}
	return nil
}

// isPastTheEnd reports whether no line after one with this time can be within the filter's times.
func (s *scanner) isPastTheEnd(t time.Time) bool {
	if s.Forward {
		return !s.Until.IsZero() && t.Sub(s.Until) > disorder
	}
	return t.Before(s.Since) && s.Since.Sub(t) > disorder
}

// mayHaveText reports whether the filter's text is in a line, or in one to which that leaves part of its record.
func (s *scanner) mayHaveText(r *reader, text []byte) bool {
	if bytes.Contains(text, s.text) {
		return true
	}
	for _, opening := range []string{`,"session_in":"`, `,"shown_in":"`, `,"context_in":"`} {
		start := bytes.LastIndex(text, []byte(opening))
		if start < 0 {
			continue
		}
		id := string(stringMember(text[start:], opening))
		has, known := s.hasText[id]
		if !known {
			has = r.lineContains(id, s.text)
			s.hasText[id] = has
		}
		if has {
			return true
		}
	}
	return false
}
