// Package directory keeps all objects in memory, compiled and indexed, and answers the lookups of decisions.
//
// It follows the store through a watch, and shows each commit all at once and in order. It never changes an
// object. [Directory.Lookup] fails rather than answer from objects that may be wrong: when the watch has ended,
// when the store was replaced by a restore, or when the store has not confirmed them for too long.
// A stored policy that does not compile allows nothing.
package directory

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A Directory implements [sts.Directory] from memory, which a watch on the store keeps current.
type Directory struct {
	store    store.Store
	hashKey  []byte
	log      *slog.Logger
	stop     context.CancelFunc
	watch    sync.WaitGroup
	applying atomic.Bool
	// offered is what a large transaction of this server has offered, or nil.
	offered atomic.Pointer[offer]

	mu        sync.RWMutex
	view      *view
	revision  int64
	heads     heads
	freshness freshness
	watching  watching
	err       error         // why the watch ended
	advanced  chan struct{} // closed, and replaced, when any of those changes
}

// Open loads all objects, and follows the store until [Directory.Close].
func Open(ctx context.Context, s store.Store, apiKeyHashKey []byte, log *slog.Logger) (*Directory, error) {
	following, stop := context.WithCancel(context.WithoutCancel(ctx))
	d := &Directory{store: s, hashKey: apiKeyHashKey, log: log, stop: stop, advanced: make(chan struct{})}
	d.watch.Go(func() { d.follow(following) })
	if err := d.Await(ctx, 0); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

// Close stops the directory. Lookups then fail.
func (d *Directory) Close() {
	d.stop()
	d.watch.Wait()
}

// Logger returns the log that the directory was opened with.
func (d *Directory) Logger() *slog.Logger { return d.log }

// advance makes a change under the lock, and wakes those who wait for one.
func (d *Directory) advance(change func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change()
	close(d.advanced)
	d.advanced = make(chan struct{})
}

// Lookup implements [sts.Directory].
func (d *Directory) Lookup(q sts.Query) (sts.Objects, error) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if err := d.checkUsable(); err != nil {
		return sts.Objects{}, err
	}
	objects, err := d.view.lookup(q)
	if err != nil {
		return sts.Objects{}, err
	}
	return objects, nil
}

// checkUsable returns why decisions must not rest on the view, or nil. It needs the lock.
func (d *Directory) checkUsable() error {
	if d.err != nil {
		return d.err
	}
	if d.watching.suspension != nil {
		return d.watching.suspension
	}
	return d.freshness.check()
}

// FindAPIKey serves as [sts.Config.FindAPIKey]. The hash is keyed, so the time
// that the lookup takes tells nothing about a secret.
func (d *Directory) FindAPIKey(secret string) *sts.APIKey {
	hash := d.HashAPIKey(secret)
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.view.keysByHash[string(hash)]
}

// HashAPIKey returns the form in which the secret of an API key is stored.
func (d *Directory) HashAPIKey(secret string) []byte {
	mac := hmac.New(sha256.New, d.hashKey)
	mac.Write([]byte(secret))
	return mac.Sum(nil)
}
