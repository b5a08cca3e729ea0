package audit

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"iter"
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
	// A page ends once it has read more than maxPageRead bytes, or contains more than maxPageSize.
	maxPageRead = 32 << 20
	maxPageSize = 4 << 20
	// maxDisorder is how far the times of lines can be out of order. It is
	// more than a record can wait between getting its time and being written.
	maxDisorder = 5 * time.Minute
)

// A scanner fills a page.
type scanner struct {
	Scan
	Page
	log *Log
	// from is the line after which the page begins, or zero. end is where the log ended when the scan began.
	from, end     position
	requiredTexts [][]byte
	// text is the filter's Text, as it is written in a line.
	text []byte
	// hasText remembers, by id, whether the lines that others refer to contain the text.
	hasText map[string]bool
	// at is the last line that was looked at, and previous the one before that.
	at, previous position
	// size is that of the page's records, in bytes.
	size int
}

// Scan implements [Source].
func (l *Log) Scan(ctx context.Context, q Scan) (*Page, error) {
	end, _ := l.tip()
	numbers, err := listSegments(l.options.DataDir)
	if err != nil {
		return nil, err
	}
	from, err := l.parseCursor(q.After)
	if err != nil {
		return nil, err
	}
	s := &scanner{
		Scan:          q,
		log:           l,
		from:          from,
		end:           end,
		requiredTexts: q.requiredTexts(),
		text:          jsonEscaped(q.Text),
		hasText:       map[string]bool{},
		at:            from,
	}
	s.KeptSince = l.keptSince(numbers, q.Since)
	if err := s.scanSegments(ctx, s.segmentsToRead(numbers)); err != nil {
		return nil, err
	}
	s.Cursor = l.cursor(s.at)
	return &s.Page, nil
}

// segmentsToRead returns the segments that may have the page's records, in the scan's direction.
func (s *scanner) segmentsToRead(numbers []uint32) []uint32 {
	numbers = slices.DeleteFunc(numbers, func(n uint32) bool {
		return n > s.end.segment || s.wasRead(n)
	})
	numbers = s.log.segmentsBetween(numbers, s.Since, s.Until)
	if !s.Forward {
		slices.Reverse(numbers)
	}
	return numbers
}

// wasRead reports whether earlier pages have covered all of a segment.
func (s *scanner) wasRead(number uint32) bool {
	if s.After == "" {
		return false
	}
	if s.Forward {
		return number < s.from.segment
	}
	return number > s.from.segment
}

func (s *scanner) scanSegments(ctx context.Context, numbers []uint32) error {
	for _, number := range numbers {
		full, err := s.scanSegment(number)
		if err != nil || ctx.Err() != nil {
			return errors.Join(err, ctx.Err())
		}
		if full {
			return nil
		}
	}
	s.Last = true
	return nil
}

// parseCursor is the reverse of cursor.
func (l *Log) parseCursor(cursor string) (position, error) {
	if cursor == "" {
		return position{}, nil
	}
	log, at, ok := l.keys.locate(cursor)
	if !ok || log != l.id {
		return position{}, errCursor
	}
	return at, nil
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
	begun := l.startTime(numbers[0])
	if !begun.After(since) {
		return time.Time{}
	}
	return begun
}

var errCursor = api.Errorf(api.InvalidRequest, "page_token is not the next_page_token of such a query")

// startTime returns when a segment began. It is zero for one that has just been removed, which so counts as old.
func (l *Log) startTime(number uint32) time.Time {
	text, _ := firstLine(l.segmentPath(number))
	return timeOf(text)
}

// segmentsBetween leaves out the segments that have no record between two times. Either time may be zero.
func (l *Log) segmentsBetween(numbers []uint32, since, until time.Time) []uint32 {
	firstAfter := func(t time.Time) int {
		i, _ := slices.BinarySearchFunc(numbers, t, func(number uint32, t time.Time) int {
			return l.startTime(number).Compare(t)
		})
		return i
	}
	if !until.IsZero() {
		numbers = numbers[:firstAfter(until.Add(maxDisorder))]
	}
	if !since.IsZero() {
		// The last segment that began before the time may reach past it.
		first := max(firstAfter(since.Add(-maxDisorder))-1, 0)
		numbers = numbers[first:]
	}
	return numbers
}

// timeOf reads a line's time without decoding the line. It is zero for a damaged one.
func timeOf(text []byte) (t time.Time) {
	_, rest, _ := bytes.Cut(text, []byte(`"time":"`))
	stamp, _, _ := bytes.Cut(rest, []byte(`"`))
	_ = t.UnmarshalText(stamp)
	return t
}

// scanSegment adds a segment's matching records to the page, and reports whether the page is full.
func (s *scanner) scanSegment(number uint32) (full bool, err error) {
	r, err := s.log.openReader(number)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil // the retention has just removed it
	}
	if err != nil {
		return false, err
	}
	defer r.Close()
	lines, err := s.linesToRead(r, number)
	if err != nil {
		return false, err
	}
	clear(s.hasText)
	for raw, err := range lines {
		if err != nil {
			return false, err
		}
		at := position{segment: number, offset: raw.offset}
		if at == s.from {
			continue // the last line of the page before
		}
		s.previous = s.at
		s.at = at
		if err := s.scanLine(r, raw.text); err != nil {
			return false, err
		}
		if s.isFull() {
			return true, nil
		}
	}
	return false, nil
}

// linesToRead returns a segment's lines from the cursor on, in the scan's direction.
func (s *scanner) linesToRead(r *reader, number uint32) (lines iter.Seq2[rawLine, error], err error) {
	size := s.end.offset
	if number != s.end.segment {
		size, err = r.Seek(0, io.SeekEnd)
		if err != nil {
			return nil, err
		}
	}
	hasCursor := number == s.from.segment
	switch {
	case s.Forward && hasCursor:
		return linesForward(r.File, s.from.offset, size), nil
	case s.Forward:
		return linesForward(r.File, 0, size), nil
	case hasCursor:
		return linesBackward(r.File, min(size, s.from.offset)), nil
	default:
		return linesBackward(r.File, size), nil
	}
}

func (s *scanner) isFull() bool {
	if s.Last || len(s.Records) >= s.Limit {
		return true
	}
	if s.Read.All > maxPageRead || s.size > maxPageSize {
		return true
	}
	hasBudget := s.Budget != Bytes{}
	return hasBudget && (s.Read.Own >= s.Budget.Own || s.Read.All >= s.Budget.All)
}

// scanLine adds a line's record to the page, if it matches. Decoding is expensive, so the text is tested first.
func (s *scanner) scanLine(r *reader, text []byte) error {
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
	if !s.hasRequiredTexts(text) || !s.mayHaveText(r, text) {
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
	return s.addRecord(r, found, len(text))
}

func (s *scanner) hasRequiredTexts(text []byte) bool {
	for _, required := range s.requiredTexts {
		if !bytes.Contains(text, required) {
			return false
		}
	}
	return true
}

func (s *scanner) addRecord(r *reader, found *line, lineSize int) error {
	record, err := r.complete(found)
	if err != nil {
		return err
	}
	s.Records = append(s.Records, record)
	s.Before = append(s.Before, s.log.cursor(s.previous))
	s.Cursors = append(s.Cursors, s.log.cursor(s.at))
	s.size += lineSize
	if found.ContextIn != "" {
		s.size += strictjson.Size(record.Context)
	}
	return nil
}

// isPastTheEnd reports whether no line after one with this time can be within the filter's times.
func (s *scanner) isPastTheEnd(t time.Time) bool {
	if s.Forward {
		return !s.Until.IsZero() && t.Sub(s.Until) > maxDisorder
	}
	return t.Before(s.Since) && s.Since.Sub(t) > maxDisorder
}

// mayHaveText reports whether the filter's text is in a line, or in one that the line refers to.
func (s *scanner) mayHaveText(r *reader, text []byte) bool {
	if bytes.Contains(text, s.text) {
		return true
	}
	for _, opening := range []string{`,"session_in":"`, `,"shown_in":"`, `,"context_in":"`} {
		start := bytes.LastIndex(text, []byte(opening))
		if start < 0 {
			continue
		}
		id := string(stringField(text[start:], opening))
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
