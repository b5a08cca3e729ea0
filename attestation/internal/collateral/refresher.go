package collateral

import (
	"bytes"
	"cmp"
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
	refreshEvery, refreshLateEvery = 24 * time.Hour, time.Hour
)

// A Cache keeps items in PEM, by name. What it returns is verified again.
type Cache interface {
	Names(ctx context.Context, prefix string) ([]string, error)
	Get(ctx context.Context, name string) ([]byte, error)
	Update(ctx context.Context, name string, change func(old []byte) []byte) error
}

// Options are what a [Refresher] can draw on. All are optional.
type Options struct {
	Cache Cache
	// Client is nil if no call may be made. With one, Vendors must be complete.
	Client  *fetch.Client
	Vendors Vendors
	Now     func() time.Time
	Log     *slog.Logger
}

// A Refresher is a [Store] that gets what it lacks. It is safe for concurrent use.
type Refresher struct {
	*Store

	options Options
	gate    *fetch.Gate
	guesses *guesses
	wanted  sync.Map // the name of what genuine evidence has needed, or was cached, to its attempt
}

// An attempt is the last fetch of an item.
type attempt struct {
	succeeded time.Time
	problem   string
}

// NewRefresher returns a refresher of store.
func NewRefresher(store *Store, options Options) *Refresher {
	if options.Now == nil {
		options.Now = time.Now
	}
	options.Log = cmp.Or(options.Log, slog.Default())
	return &Refresher{Store: store, options: options, gate: fetch.NewGate(options.Now), guesses: newGuesses()}
}

// Ensure makes the named items current if it can, and otherwise says why a fetch
// failed. Only genuine evidence may cause it to be called.
func (k *Refresher) Ensure(ctx context.Context, at time.Time, names ...string) error {
	var lacking []string
	for _, name := range names {
		if _, known := k.wanted.Load(name); !known {
			k.wanted.LoadOrStore(name, attempt{})
		}
		if !k.item(name, at).currentAt(at) {
			lacking = append(lacking, name)
		}
	}
	if lacking == nil {
		return nil
	}
	err := cmp.Or(k.each(ctx, lacking, func(ctx context.Context, name string) error {
		if k.load(ctx, name); k.item(name, at).currentAt(at) {
			return nil
		}
		if k.options.Client == nil {
			_ = k.keep(ctx, name) // only so that it is still listed as needed after a restart
		}
		return k.download(ctx, name, at)
	})...)
	if errors.Is(err, fetch.ErrOffline) {
		return nil
	}
	return err
}

// each does work on a few items at a time, each through the gate.
func (k *Refresher) each(ctx context.Context, names []string, work func(ctx context.Context, name string) error) []error {
	const atOnce = 4
	errs, turns := make([]error, len(names)), make(chan struct{}, atOnce)
	var all sync.WaitGroup
	for i, name := range names {
		turns <- struct{}{}
		all.Go(func() {
			defer func() { <-turns }()
			err := ctx.Err()
			if err == nil {
				err = k.gate.Do(ctx, name, func(ctx context.Context) error { return work(ctx, name) })
			}
			if err != nil {
				errs[i] = fmt.Errorf("fetching %s: %w", name, err)
			}
		})
	}
	all.Wait()
	return errs
}

// load takes in the cached version of an item, which another server may have put there.
func (k *Refresher) load(ctx context.Context, name string) {
	if k.options.Cache == nil {
		return
	}
	data, err := k.options.Cache.Get(ctx, name)
	if err != nil && ctx.Err() == nil {
		k.options.Log.Warn("cached collateral cannot be read", "name", name, "cause", err)
	}
	k.absorb(name, data)
}

func (k *Refresher) absorb(name string, cached []byte) {
	if len(cached) > 0 && !bytes.Equal(cached, k.item(name, forever).PEM()) {
		if _, rejected := k.Add(File{name, cached}); rejected != nil {
			k.options.Log.Warn("cached collateral ignored", "cause", rejected[0])
		}
	}
}

// keep caches the newest version of an item: ours, or the one that is there.
func (k *Refresher) keep(ctx context.Context, name string) error {
	if k.options.Cache == nil {
		return nil
	}
	return k.options.Cache.Update(ctx, name, func(old []byte) []byte {
		k.absorb(name, old)
		if held := k.item(name, forever).PEM(); held != nil {
			return held
		}
		return []byte("needed")
	})
}

func (k *Refresher) download(ctx context.Context, name string, at time.Time) error {
	files, err := k.options.Vendors.get(ctx, k.options.Client, name)
	if errors.Is(err, fetch.ErrOffline) || errors.Is(err, fetch.ErrNotTried) {
		return err
	}
	if err == nil {
		err = k.accept(ctx, name, files, at)
	}
	outcome := attempt{succeeded: k.options.Now()}
	if err != nil {
		outcome = attempt{problem: fetch.Detail(err)}
		k.options.Log.Warn("collateral cannot be fetched", "name", name, "cause", outcome.problem)
	}
	k.wanted.Store(name, outcome)
	return err
}

func (k *Refresher) accept(ctx context.Context, name string, files []File, at time.Time) error {
	// A store of its own keeps an answer that is rubbish from leaving anything behind.
	if found, rejected := NewStore(k.roots).Add(files...); !slices.Contains(found, name) {
		return cmp.Or(cmp.Or(rejected...), errors.New("the answer does not hold it, signed by the vendor"))
	}
	k.Add(files...)
	k.prune(name, at)
	if err := k.keep(ctx, name); err != nil {
		k.options.Log.Warn("collateral cannot be cached", "name", name, "cause", err)
	}
	if !k.item(name, at).currentAt(at) {
		return fmt.Errorf("the service has no version that is valid on %s", day(at))
	}
	return nil
}

// Load takes in all that is cached, but for VCEKs, which are read as they are needed.
func (k *Refresher) Load(ctx context.Context) error {
	return cmp.Or(k.loadAll(ctx, "intel/"), k.loadAll(ctx, amdCRLPrefix))
}

func (k *Refresher) loadAll(ctx context.Context, prefix string) error {
	if k.options.Cache == nil {
		return nil
	}
	names, err := k.options.Cache.Names(ctx, prefix)
	for _, name := range names {
		if k.load(ctx, name); !isVCEK(name) && CheckName(name) == nil {
			k.wanted.LoadOrStore(name, attempt{})
		}
	}
	return err
}

// Refresh takes in what others have cached, and fetches what is due.
func (k *Refresher) Refresh(ctx context.Context, at time.Time) error {
	if err := k.Load(ctx); err != nil || k.options.Client == nil {
		return err
	}
	var due []string
	for name, last := range k.wanted.Range {
		if name := name.(string); !isVCEK(name) && k.isDue(k.item(name, at), last.(attempt), at) {
			due = append(due, name)
		}
	}
	return k.Fetch(ctx, at, due...)
}

func (k *Refresher) isDue(it Item, last attempt, at time.Time) bool {
	age := at.Sub(it.From)
	if !last.succeeded.IsZero() {
		age = min(age, k.options.Now().Sub(last.succeeded))
	}
	late := it.Until.Sub(at) < it.Until.Sub(it.From)/4
	return !it.currentAt(at) || age >= refreshEvery || late && age >= refreshLateEvery
}

// Fetch gets the named items from the vendors, whatever is held.
func (k *Refresher) Fetch(ctx context.Context, at time.Time, names ...string) error {
	for _, name := range names {
		if err := CheckName(name); err != nil {
			return err
		}
	}
	return errors.Join(k.each(ctx, names, func(ctx context.Context, name string) error { return k.download(ctx, name, at) })...)
}

// ErrRejected is wrapped by the error of an import that held something damaged or forged, or nothing.
var ErrRejected = errors.New("nothing was imported")

// Import takes in and caches all of the files, or none, and returns the names of what they hold.
func (k *Refresher) Import(ctx context.Context, files ...File) ([]string, error) {
	trial := NewStore(k.roots)
	k.mu.RLock()
	known := slices.Clone(k.issuers)
	k.mu.RUnlock()
	for _, cert := range known {
		trial.AddIssuer(cert)
	}
	names, rejected := trial.Add(files...)
	if rejected == nil && len(trial.unclaimedCRLs()) > 0 {
		rejected = append(rejected, fmt.Errorf("the revocation list of %.64q needs its issuer chain, under a vendor's root", trial.unclaimedCRLs()[0]))
	} else if rejected == nil && names == nil {
		rejected = append(rejected, errors.New("there is no TCB info, QE identity, revocation list or VCEK of Intel or AMD"))
	}
	if rejected != nil {
		return nil, fmt.Errorf("%w: %w", ErrRejected, errors.Join(rejected...))
	}
	k.Add(files...)
	for _, name := range names {
		if err := k.keep(ctx, name); err != nil {
			return nil, err
		}
	}
	return names, nil
}

// Items returns all that is held, cached or wanted, by name.
func (k *Refresher) Items(ctx context.Context) ([]Item, error) {
	if err := k.loadAll(ctx, ""); err != nil {
		return nil, err
	}
	return k.ItemsInMemory(), nil
}

// ItemsInMemory is [Refresher.Items] without a look at the cache.
func (k *Refresher) ItemsInMemory() []Item {
	names := k.names()
	for name := range k.wanted.Range {
		names = append(names, name.(string))
	}
	slices.Sort(names)
	var all []Item
	for _, name := range slices.Compact(names) {
		it := k.item(name, forever)
		last, wanted := k.wanted.Load(name)
		if wanted {
			it.Problem = last.(attempt).problem
		}
		if wanted || it.content != nil {
			all = append(all, it)
		}
	}
	return all
}
