package audit

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// maxScanLimit is the most records that a walk asks of a log at once, unless its own limit is larger.
const maxScanLimit = 1000

// A Walk goes through all logs in the order of time, and can be resumed by another request.
//
// Where it stops, and its token, depend on the records that it yields and on the size of the lines,
// but not on which other records matched the filter. So they reveal nothing about those.
type Walk struct {
	// Keep, if set, says which of the matching records to yield.
	Keep func(*sts.Record) bool
	// Warnings name the logs that it could not read, or not in full.
	Warnings []string
	// KeptSince is the latest [Page.KeptSince] of any log.
	KeptSince time.Time

	scan Scan
	logs []*logCursor
}

// A logCursor is a walk's place in one log.
type logCursor struct {
	id     LogID
	source Source
	// cursor is where another request would resume, and scanned is how far this one has read.
	cursor, scanned string
	buffered        []entry
	budget          Bytes
	limit           int
	// scannedAll is set once the last page is read, and ended once its records are yielded too.
	scannedAll, ended bool
}

// An entry is a record with the cursors on either side of it.
type entry struct {
	record        *sts.Record
	before, after string
}

// Walk begins a walk, or with scan.After resumes one. It ends early once it has read scan.Budget of any log.
func (t Trail) Walk(ctx context.Context, scan Scan) (*Walk, error) {
	all, err := t.sources(ctx)
	if err != nil {
		return nil, err
	}
	w := &Walk{scan: scan}
	if scan.After == "" {
		for _, id := range slices.Sorted(maps.Keys(all)) {
			w.addLog(id, all[id], "")
		}
		return w, nil
	}
	for place := range strings.SplitSeq(scan.After, ".") {
		name, cursor, found := strings.Cut(place, "-")
		id, err := parseLogID(name)
		if err != nil || !found || all[id] == nil {
			return nil, errCursor
		}
		w.addLog(id, all[id], cursor)
		delete(all, id)
	}
	return w, nil
}

func (w *Walk) addLog(id LogID, source Source, cursor string) {
	w.logs = append(w.logs, &logCursor{
		id:      id,
		source:  source,
		cursor:  cursor,
		scanned: cursor,
		budget:  w.scan.Budget,
		limit:   w.scan.Limit,
	})
}

// Records yields the records that come next.
func (w *Walk) Records(ctx context.Context) iter.Seq2[*sts.Record, error] {
	return func(yield func(*sts.Record, error) bool) {
		for {
			next, err := w.nextLog(ctx)
			if err != nil {
				yield(nil, err)
				return
			}
			if next == nil || !yield(next.pop(), nil) {
				return
			}
		}
	}
}

// nextLog returns the log whose record comes next, or nil if all have ended or one has used up its budget.
func (w *Walk) nextLog(ctx context.Context) (*logCursor, error) {
	var next *logCursor
	for _, l := range w.logs {
		if err := w.fill(ctx, l); err != nil {
			return nil, err
		}
		if l.ended {
			continue
		}
		if len(l.buffered) == 0 {
			// This log's next record is unknown, and may come before those of the others.
			return nil, nil
		}
		if next == nil || w.precedes(l, next) {
			next = l
		}
	}
	return next, nil
}

// precedes reports whether a's next record comes before b's, in the walk's direction.
func (w *Walk) precedes(a, b *logCursor) bool {
	isOlder := a.buffered[0].record.Time.Before(b.buffered[0].record.Time)
	if w.scan.Forward {
		return isOlder
	}
	return !isOlder
}

func (l *logCursor) canReadMore() bool {
	return !l.scannedAll && l.budget.Own > 0 && l.budget.All > 0
}

func (l *logCursor) pop() *sts.Record {
	first := l.buffered[0]
	l.buffered = l.buffered[1:]
	l.cursor = first.after
	return first.record
}

// fill reads until a log has a buffered record, has ended, or has used up its budget.
func (w *Walk) fill(ctx context.Context, l *logCursor) error {
	for len(l.buffered) == 0 && l.canReadMore() {
		page, err := w.readPage(ctx, l)
		if err != nil {
			return err
		}
		w.takePage(l, page)
	}
	if len(l.buffered) == 0 {
		l.cursor = l.scanned
		l.ended = l.scannedAll
	} else if l.buffered[0].before != "" {
		l.cursor = l.buffered[0].before
	}
	return nil
}

// readPage gives a node that is out of reach an empty last page, and a warning.
func (w *Walk) readPage(ctx context.Context, l *logCursor) (*Page, error) {
	scan := w.scan
	scan.After = l.scanned
	scan.Budget = l.budget
	scan.Limit = l.limit
	page, err := l.source.Scan(ctx, scan)
	if err == nil {
		return page, nil
	}
	_, isOwn := l.source.(*Log)
	if isOwn || api.CodeOf(err) != "" || ctx.Err() != nil {
		return nil, err
	}
	w.warn(outOfReach(l.id, err))
	return &Page{Last: true}, nil
}

// takePage charges a page to the budget, and buffers the records to keep.
func (w *Walk) takePage(l *logCursor, page *Page) {
	if page.Read.All == 0 && !page.Last { // a node of an older version does not say
		page.Read = Bytes{Own: maxPageRead, All: maxPageRead}
	}
	l.budget.Own -= page.Read.Own
	l.budget.All -= page.Read.All
	l.scannedAll = page.Last
	if page.Cursor != "" {
		l.scanned = page.Cursor
	}
	for i, record := range page.Records {
		if w.Keep != nil && !w.Keep(record) {
			continue
		}
		e := entry{record: record, after: page.Cursors[i]}
		if i < len(page.Before) {
			e.before = page.Before[i]
		}
		l.buffered = append(l.buffered, e)
	}
	if len(l.buffered) < len(page.Records) {
		// Records were dropped, so ask for more next time.
		l.limit = max(l.limit, min(2*l.limit, maxScanLimit))
	}
	if page.KeptSince.After(w.KeptSince) {
		w.KeptSince = page.KeptSince
	}
	if page.Damaged {
		w.warn(fmt.Sprintf("the log of node %s has damaged records, which are left out; "+
			"run 'vouchsafe audit verify'", l.id))
	}
}

func (w *Walk) warn(warning string) {
	if !slices.Contains(w.Warnings, warning) {
		w.Warnings = append(w.Warnings, warning)
	}
}

// Token says where to resume the walk. It is empty at the end, unless the walk is to follow what is written later.
func (w *Walk) Token(follow bool) string {
	var places []string
	for _, l := range w.logs {
		if follow || !l.ended {
			places = append(places, l.id.String()+"-"+l.cursor)
		}
	}
	return strings.Join(places, ".")
}
