package audit

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A Source reads one server's log.
type Source interface {
	// Find and Prove return [ErrNoRecord] for an id that the log does not have.
	Find(ctx context.Context, id string) (*sts.Record, error)
	Prove(ctx context.Context, id string) (*Proof, error)
	Scan(context.Context, Scan) (*Page, error)
	// Counts returns those from the hour of a time on.
	Counts(ctx context.Context, since time.Time) ([]Count, error)
}

// A Trail is this server's log, read together with those of all others. It never passes over a log without saying so.
type Trail struct {
	*Log
	// Others may be nil.
	Others func(context.Context) (map[LogID]Source, error)
}

func (t Trail) sources(ctx context.Context) (map[LogID]Source, error) {
	all := map[LogID]Source{}
	if t.Others != nil {
		others, err := t.Others(ctx)
		if err != nil {
			return nil, err
		}
		maps.Copy(all, others)
	}
	all[t.id] = t.Log
	return all, nil
}

func outOfReach(id LogID, cause error) string {
	return fmt.Sprintf("the records of node %s are out of reach: %v", id, cause)
}

func fromHolder[T any](ctx context.Context, t Trail, id string, ask func(Source, context.Context, string) (*T, error)) (*T, error) {
	log, _, ok := t.keys.locate(id)
	if !ok || log == t.id {
		return ask(t.Log, ctx, id)
	}
	all, err := t.sources(ctx)
	if err != nil {
		return nil, err
	} else if all[log] == nil {
		return nil, api.Errorf(api.NotFound, "%s", outOfReach(log, errors.New("no such node is known here")))
	}
	found, err := ask(all[log], ctx, id)
	if err != nil && api.CodeOf(err) == "" {
		return nil, api.Errorf(api.Unavailable, "%s", outOfReach(log, err))
	}
	return found, err
}

// Find asks the server that wrote the record.
func (t Trail) Find(ctx context.Context, id string) (*sts.Record, error) {
	return fromHolder(ctx, t, id, Source.Find)
}

// Prove asks the server that wrote the record.
func (t Trail) Prove(ctx context.Context, id string) (*Proof, error) {
	return fromHolder(ctx, t, id, Source.Prove)
}

// Counts returns those of all servers, and a warning for each that is out of reach.
func (t Trail) Counts(ctx context.Context, since time.Time) (counts []Count, warnings []string, err error) {
	all, err := t.sources(ctx)
	var mu sync.Mutex
	var asking sync.WaitGroup
	for id, source := range all {
		asking.Go(func() {
			more, err := source.Counts(ctx, since)
			mu.Lock()
			defer mu.Unlock()
			if counts = append(counts, more...); err != nil {
				warnings = append(warnings, outOfReach(id, err))
			}
		})
	}
	asking.Wait()
	return counts, warnings, err
}

// A Walk goes through all logs in the order of time, and can be taken up again by another request.
type Walk struct {
	// Warnings name the logs that it could not read.
	Warnings []string

	scan  Scan
	lanes []*lane
	pages int
}

// A lane is a walk's place in one log.
type lane struct {
	id     LogID
	source Source
	cursor string
	ahead  Page
}

func (l *lane) ended() bool { return l.ahead.Last && len(l.ahead.Records) == 0 }

// Walk begins a walk, or with scan.After takes one up. It ends early after reading so many pages of each log.
func (t Trail) Walk(ctx context.Context, scan Scan, pages int) (*Walk, error) {
	all, err := t.sources(ctx)
	if err != nil {
		return nil, err
	}
	w := &Walk{scan: scan, pages: pages * len(all)}
	if scan.After == "" {
		for _, id := range slices.Sorted(maps.Keys(all)) {
			w.lanes = append(w.lanes, &lane{id: id, source: all[id]})
		}
		return w, nil
	}
	for place := range strings.SplitSeq(scan.After, ".") {
		name, cursor, found := strings.Cut(place, "-")
		id, err := strconv.ParseUint(name, 16, 32)
		if err != nil || !found || all[LogID(id)] == nil {
			return nil, errCursor
		}
		w.lanes = append(w.lanes, &lane{id: LogID(id), source: all[LogID(id)], cursor: cursor})
		delete(all, LogID(id))
	}
	return w, nil
}

// Records yields those that come next.
func (w *Walk) Records(ctx context.Context) iter.Seq2[*sts.Record, error] {
	return func(yield func(*sts.Record, error) bool) {
		for {
			var next *lane
			for _, l := range w.lanes {
				if filled, err := w.fill(ctx, l); err != nil {
					yield(nil, err)
					return
				} else if !filled {
					return
				}
				if !l.ended() && (next == nil || l.ahead.Records[0].Time.Before(next.ahead.Records[0].Time) == w.scan.Forward) {
					next = l
				}
			}
			if next == nil || !yield(next.pop(), nil) {
				return
			}
		}
	}
}

func (l *lane) pop() *sts.Record {
	r := l.ahead.Records[0]
	l.cursor, l.ahead.Records, l.ahead.Cursors = l.ahead.Cursors[0], l.ahead.Records[1:], l.ahead.Cursors[1:]
	return r
}

// fill reports whether the lane's next record, or its end, is known.
func (w *Walk) fill(ctx context.Context, l *lane) (bool, error) {
	for len(l.ahead.Records) == 0 {
		if l.ahead.Cursor != "" {
			l.cursor = l.ahead.Cursor
		}
		if l.ahead.Last || w.pages == 0 {
			return l.ahead.Last, nil
		}
		scan := w.scan
		scan.After, w.pages = l.cursor, w.pages-1
		page, err := l.source.Scan(ctx, scan)
		if _, isOwn := l.source.(*Log); err != nil && (isOwn || api.CodeOf(err) != "" || ctx.Err() != nil) {
			return false, err
		} else if err != nil {
			page, w.Warnings = &Page{Last: true}, append(w.Warnings, outOfReach(l.id, err))
		}
		l.ahead = *page
	}
	return true, nil
}

// Token says where to take the walk up. It is empty at the end, unless the walk is to follow what is written later.
func (w *Walk) Token(follow bool) string {
	var places []string
	for _, l := range w.lanes {
		if follow || !l.ended() {
			places = append(places, l.id.String()+"-"+l.cursor)
		}
	}
	return strings.Join(places, ".")
}
