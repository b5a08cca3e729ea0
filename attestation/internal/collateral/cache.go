package collateral

import (
	"bytes"
	"context"
)

// neededMarker is cached in place of an item that is wanted, but not held.
const neededMarker = "needed"

// A Cache keeps items in PEM, by name. What it returns is verified again.
type Cache interface {
	Names(ctx context.Context, prefix string) ([]string, error)
	Get(ctx context.Context, name string) ([]byte, error)
	Update(ctx context.Context, name string, change func(old []byte) []byte) error
}

// Load reads all that is cached, except VCEKs, which are read as they are needed.
func (r *Refresher) Load(ctx context.Context) error {
	// A failure for one vendor must not keep the other's revocations from loading.
	intelErr := r.loadPrefix(ctx, intelPrefix)
	amdErr := r.loadPrefix(ctx, amdCRLPrefix)
	if intelErr != nil {
		return intelErr
	}
	return amdErr
}

func (r *Refresher) loadPrefix(ctx context.Context, prefix string) error {
	if r.options.Cache == nil {
		return nil
	}
	// Names that come with an error are loaded too.
	names, err := r.options.Cache.Names(ctx, prefix)
	for _, name := range names {
		r.loadFromCache(ctx, name)
		// A name becomes a URL, and the cache is not trusted.
		if !isVCEK(name) && CheckName(name) == nil {
			r.markWanted(name)
		}
	}
	return err
}

// loadFromCache adds the cached version of an item, which another server may have put there.
func (r *Refresher) loadFromCache(ctx context.Context, name string) {
	if r.options.Cache == nil {
		return
	}
	data, err := r.options.Cache.Get(ctx, name)
	if err != nil && ctx.Err() == nil {
		r.options.Log.Warn("cached collateral cannot be read", "name", name, "cause", err)
	}
	r.addCached(name, data)
}

// addCached verifies and adds what the cache has for an item, unless the store has the same.
func (r *Refresher) addCached(name string, cached []byte) {
	if len(cached) == 0 || bytes.Equal(cached, r.item(name, endOfTime).PEM()) {
		return
	}
	_, rejected := r.Add(File{Name: name, Data: cached})
	if len(rejected) > 0 {
		r.options.Log.Warn("cached collateral ignored", "cause", rejected[0])
	}
}

// saveToCache caches the newest version of an item: the store's, or the one that is there already.
func (r *Refresher) saveToCache(ctx context.Context, name string) error {
	if r.options.Cache == nil {
		return nil
	}
	return r.options.Cache.Update(ctx, name, func(old []byte) []byte {
		r.addCached(name, old)
		if newest := r.item(name, endOfTime).PEM(); newest != nil {
			return newest
		}
		return []byte(neededMarker)
	})
}

func (r *Refresher) saveToCacheOrWarn(ctx context.Context, name string) {
	if err := r.saveToCache(ctx, name); err != nil {
		r.options.Log.Warn("collateral cannot be cached", "name", name, "cause", err)
	}
}
