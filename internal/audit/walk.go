package audit

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// largestScan is the most records that a walk asks of a log at once, unless its own limit is larger.
const largestScan = 1000

// A Walk goes through all logs in the order of time, and can be taken up again by another request.
//
// Where it stops, and its token, depend on the records that it yields and on the size of the lines,
// but not on which other records matched the filter. So they tell nothing about those.
type Walk struct {
	// Keep, if set, says which of the matching records to yield.
	Keep func(*sts.Record) bool
	// Warnings name the logs that it could not read, or not in full.
	Warnings []string
	// KeptSince is the latest [Page.KeptSince] of any log.
	KeptSince time.Time

	scan  Scan
	lanes []*lane
}

// A lane is a walk's place in one log.
type lane struct {
	id     LogID
	source Source
	// cursor is where another request would go on, and scanned is how far this one has read.
	cursor, scanned string
	ahead           []entry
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

// Walk begins a walk, or with scan.After takes one up. It ends early once it has read scan.Budget of any log.
func (t Trail) Walk(ctx context.Context, scan Scan) (*Walk, error) {
	all, err := t.sources(ctx)
	if err != nil {
		return nil, err
	}
	w := &Walk{scan: scan}
	if scan.After == "" {
		for _, id := range slices.Sorted(maps.Keys(all)) {
			w.addLane(id, all[id], "")
		}
		return w, nil
	}
	for place := range strings.SplitSeq(scan.After, ".") {
		name, cursor, found := strings.Cut(place, "-")
		id, err := strconv.ParseUint(name, 16, 32)
		if err != nil || !found || all[LogID(id)] == nil {
			return nil, errCursor
		}
		w.addLane(LogID(id), all[LogID(id)], cursor)
		delete(all, LogID(id))
	}
	return w, nil
}

func (w *Walk) addLane(id LogID, source Source, cursor string) {
	l := &lane{id: id, source: source, cursor: cursor, scanned: cursor, budget: w.scan.Budget, limit: w.scan.Limit}
	w.lanes = append(w.lanes, l)
}

// Records yields those that come next.
func (w *Walk) Records(ctx context.Context) iter.Seq2[*sts.Record, error] {
	return func(yield func(*sts.Record, error) bool) {
		for {
			next, err := w.nextLane(ctx)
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

// nextLane returns the lane whose record comes next, or nil if all have ended or one has used up its budget.
func (w *Walk) nextLane(ctx context.Context) (*lane, error) {
	var next *lane
	for _, l := range w.lanes {
		if err := w.fill(ctx, l); err != nil {
			return nil, err
		}
		if l.ended {
			continue
		}
		if len(l.ahead) == 0 {
			return nil, nil
		}
		if next == nil || l.ahead[0].record.Time.Before(next.ahead[0].record.Time) == w.scan.Forward {
			next = l
		}
	}
	return next, nil
}

func (l *lane) pop() *sts.Record {
	first := l.ahead[0]
	l.ahead = l.ahead[1:]
	l.cursor = first.after
	return first.record
}

// fill reads until the lane has a record ahead, has ended, or has used up its budget.
func (w *Walk) fill(ctx context.Context, l *lane) error {
	for len(l.ahead) == 0 && !l.scannedAll && l.budget.Own > 0 && l.budget.All > 0 {
		page, err := w.readPage(ctx, l)
		if err != nil {
			return err
		}
		w.takePage(l, page)
	}
	if len(l.ahead) == 0 {
		l.cursor = l.scanned
		l.ended = l.scannedAll
	} else if l.ahead[0].before != "" {
		l.cursor = l.ahead[0].before
	}
	return nil
}

// readPage gives a node that is out of reach an empty last page, and a warning.
func (w *Walk) readPage(ctx context.Context, l *lane) (*Page, error) {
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

func (w *Walk) takePage(l *lane, page *Page) {
	if page.Read.All == 0 && !page.Last { // a node of an older version does not say
		page.Read = Bytes{Own: pageReads, All: pageReads}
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
		l.ahead = append(l.ahead, e)
	}
	if len(l.ahead) < len(page.Records) {
		l.limit = max(l.limit, min(2*l.limit, largestScan))
	}
	if page.KeptSince.After(w.KeptSince) {
		w.KeptSince = page.KeptSince
	}
	if page.Damaged {
		w.warn(fmt.Sprintf("the log of node %s has damaged records, which are left out; run 'vouchsafe audit verify'", l.id))
	}
}

func (w *Walk) warn(warning string) {
	if !slices.Contains(w.Warnings, warning) {
		w.Warnings = append(w.Warnings, warning)
	}
}

// Token says where to take the walk up. It is empty at the end, unless the walk is to follow what is written later.
func (w *Walk) Token(follow bool) string {
	var places []string
	for _, l := range w.lanes {
		if follow || !l.ended {
			places = append(places, l.id.String()+"-"+l.cursor)
		}
	}
	return strings.Join(places, ".")
}
