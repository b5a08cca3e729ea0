package collateral

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/fetch"
)

const (
	// A vendor may revoke long before its list expires, so each item is fetched daily,
	// and hourly in the last quarter of its life.
	refreshInterval     = 24 * time.Hour
	lateRefreshInterval = time.Hour

	maxConcurrentFetches = 4
)

// Options are the sources of a [Refresher]. All are optional.
type Options struct {
	Cache Cache
	// Client is nil if no call may be made. With one, Vendors must be complete.
	Client  *fetch.Client
	Vendors Vendors
	Now     func() time.Time
	Log     *slog.Logger
}

// A Refresher is a [Store] that loads or fetches what it lacks. It is safe for concurrent use.
type Refresher struct {
	*Store

	options     Options
	gate        *fetch.Gate
	vcekFetches *vcekFetches
	// wanted has the items to keep current: those that genuine evidence has needed, and those
	// in the cache. It maps the name of each to its [lastFetch].
	wanted sync.Map
}

// A lastFetch is the outcome of the last attempt to fetch an item. It is zero if there was none.
type lastFetch struct {
	succeeded time.Time
	problem   string
}

// NewRefresher returns a refresher of store.
func NewRefresher(store *Store, options Options) *Refresher {
	if options.Now == nil {
		options.Now = time.Now
	}
	if options.Log == nil {
		options.Log = slog.Default()
	}
	return &Refresher{Store: store, options: options, gate: fetch.NewGate(options.Now), vcekFetches: newVCEKFetches()}
}

// Ensure makes the named items current if it can, and otherwise says why a fetch
// failed. Only genuine evidence may cause it to be called.
func (r *Refresher) Ensure(ctx context.Context, at time.Time, names ...string) error {
	var missing []string
	for _, name := range names {
		r.markWanted(name)
		if !r.isCurrent(name, at) {
			missing = append(missing, name)
		}
	}
	if len(missing) == 0 {
		return nil
	}
	errs := r.forEachItem(ctx, missing, func(ctx context.Context, name string) error {
		return r.loadOrDownload(ctx, name, at)
	})
	if len(errs) == 0 || errors.Is(errs[0], fetch.ErrOffline) {
		return nil
	}
	return errs[0]
}

func (r *Refresher) markWanted(name string) {
	// Load comes first because LoadOrStore allocates, and this runs for every quote and report.
	if _, known := r.wanted.Load(name); !known {
		r.wanted.LoadOrStore(name, lastFetch{})
	}
}

func (r *Refresher) loadOrDownload(ctx context.Context, name string, at time.Time) error {
	r.loadFromCache(ctx, name)
	if r.isCurrent(name, at) {
		return nil
	}
	if r.options.Client == nil {
		_ = r.saveToCache(ctx, name) // only so that it is still listed as needed after a restart
	}
	return r.download(ctx, name, at)
}

// Refresh loads what other servers have cached, and fetches what is due.
func (r *Refresher) Refresh(ctx context.Context, at time.Time) error {
	if err := r.Load(ctx); err != nil {
		return err
	}
	if r.options.Client == nil {
		return nil
	}
	var due []string
	for key, last := range r.wanted.Range {
		name := key.(string)
		if !isVCEK(name) && r.isDue(r.item(name, at), last.(lastFetch), at) {
			due = append(due, name)
		}
	}
	return r.Fetch(ctx, at, due...)
}

func (r *Refresher) isDue(item Item, last lastFetch, at time.Time) bool {
	if !item.currentAt(at) {
		return true
	}
	age := at.Sub(item.From)
	if !last.succeeded.IsZero() {
		age = min(age, r.options.Now().Sub(last.succeeded))
	}
	lifetime := item.Until.Sub(item.From)
	remaining := item.Until.Sub(at)
	if remaining < lifetime/4 {
		return age >= lateRefreshInterval
	}
	return age >= refreshInterval
}

// Fetch gets the named items from the vendors, even those that are current.
func (r *Refresher) Fetch(ctx context.Context, at time.Time, names ...string) error {
	for _, name := range names {
		if err := CheckName(name); err != nil {
			return err
		}
	}
	errs := r.forEachItem(ctx, names, func(ctx context.Context, name string) error {
		return r.download(ctx, name, at)
	})
	return errors.Join(errs...)
}

// forEachItem runs work for a few items at a time, and returns the errors in the order of names.
// Each goes through the gate, so that many guests cause one fetch.
func (r *Refresher) forEachItem(
	ctx context.Context, names []string, work func(ctx context.Context, name string) error,
) []error {
	runOne := func(name string) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		return r.gate.Do(ctx, name, func(ctx context.Context) error { return work(ctx, name) })
	}
	errs := make([]error, len(names))
	semaphore := make(chan struct{}, maxConcurrentFetches)
	var wg sync.WaitGroup
	for i, name := range names {
		semaphore <- struct{}{}
		wg.Go(func() {
			defer func() { <-semaphore }()
			if err := runOne(name); err != nil {
				errs[i] = fmt.Errorf("fetching %s: %w", name, err)
			}
		})
	}
	wg.Wait()
	return slices.DeleteFunc(errs, func(err error) bool { return err == nil })
}

// download fetches one item, and records the outcome if a call was made.
func (r *Refresher) download(ctx context.Context, name string, at time.Time) error {
	files, err := r.options.Vendors.get(ctx, r.options.Client, name)
	if errors.Is(err, fetch.ErrOffline) || errors.Is(err, fetch.ErrNotTried) {
		return err
	}
	if err != nil {
		return r.recordFailure(name, err)
	}
	if err := r.addDownloaded(ctx, name, files, at); err != nil {
		return r.recordFailure(name, err)
	}
	r.wanted.Store(name, lastFetch{succeeded: r.options.Now()})
	return nil
}

// recordFailure returns err.
func (r *Refresher) recordFailure(name string, err error) error {
	problem := fetch.Detail(err)
	r.options.Log.Warn("collateral cannot be fetched", "name", name, "cause", problem)
	r.wanted.Store(name, lastFetch{problem: problem})
	return err
}

func (r *Refresher) addDownloaded(ctx context.Context, name string, files []File, at time.Time) error {
	// The answer is tried in an empty store first, so that an invalid one leaves nothing behind.
	found, rejected := NewStore(r.roots).Add(files...)
	if !slices.Contains(found, name) {
		if len(rejected) > 0 {
			return rejected[0]
		}
		return errors.New("the answer does not hold it, signed by the vendor")
	}
	r.Add(files...)
	r.prune(name, at)
	r.saveToCacheOrWarn(ctx, name)
	if !r.isCurrent(name, at) {
		return fmt.Errorf("the service has no version that is valid on %s", formatDate(at))
	}
	return nil
}

// Items returns all that is held, cached or wanted, by name.
func (r *Refresher) Items(ctx context.Context) ([]Item, error) {
	if err := r.loadPrefix(ctx, ""); err != nil {
		return nil, err
	}
	return r.ItemsInMemory(), nil
}

// ItemsInMemory is [Refresher.Items] without reading the cache.
func (r *Refresher) ItemsInMemory() []Item {
	names := r.names()
	for name := range r.wanted.Range {
		names = append(names, name.(string))
	}
	slices.Sort(names)
	var all []Item
	for _, name := range slices.Compact(names) {
		item := r.item(name, endOfTime)
		last, wanted := r.wanted.Load(name)
		if wanted {
			item.Problem = last.(lastFetch).problem
		}
		if wanted || item.content != nil {
			all = append(all, item)
		}
	}
	return all
}
