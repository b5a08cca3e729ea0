package audit

import (
	"context"
	"errors"
	"fmt"
	"maps"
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
	// Counts returns the counts from the hour of since on, to which one of the accounts is a party.
	// With no accounts, it returns all.
	Counts(ctx context.Context, since time.Time, accounts []string) ([]Count, error)
}

// A Trail is this server's log, read together with those of all others. It never skips a log without saying so.
type Trail struct {
	*Log
	// Others returns the other servers' logs. It may be nil.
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

// askOwner calls a method of the log that a record's id names.
func askOwner[T any](
	ctx context.Context, t Trail, id string, ask func(Source, context.Context, string) (*T, error),
) (*T, error) {
	log, _, ok := t.keys.locate(id)
	if !ok || log == t.id {
		return ask(t.Log, ctx, id)
	}
	all, err := t.sources(ctx)
	if err != nil {
		return nil, err
	}
	if all[log] == nil {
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
	return askOwner(ctx, t, id, Source.Find)
}

// Prove asks the server that wrote the record.
func (t Trail) Prove(ctx context.Context, id string) (*Proof, error) {
	return askOwner(ctx, t, id, Source.Prove)
}

// Counts returns the counts of all servers, and a warning for each that is out of reach.
func (t Trail) Counts(
	ctx context.Context, since time.Time, accounts []string,
) (counts []Count, warnings []string, err error) {
	all, err := t.sources(ctx)
	if err != nil {
		return nil, nil, err
	}
	var mu sync.Mutex
	var wg sync.WaitGroup
	for id, source := range all {
		wg.Go(func() {
			more, err := source.Counts(ctx, since, accounts)
			mu.Lock()
			defer mu.Unlock()
			counts = append(counts, more...)
			if err != nil {
				warnings = append(warnings, outOfReach(id, err))
			}
		})
	}
	wg.Wait()
	return counts, warnings, nil
}
