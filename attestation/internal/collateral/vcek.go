package collateral

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/fetch"
)

// A VCEKQuery asks for the certificate of a report that has not been verified.
type VCEKQuery struct {
	// Names are what the certificate may be called. Only the first Likely of them are fetched.
	Names  []string
	Likely int
	// Peer is the sender, whose rate limit a fetch counts against unless the report then verifies.
	Peer string
	// Verifies reports whether the report verifies under a certificate.
	Verifies func(der []byte) bool
}

// VCEK returns a certificate that AMD issued: from memory, else from the cache, else from AMD.
// Call confirm once the report has verified under it.
func (r *Refresher) VCEK(ctx context.Context, q VCEKQuery, at time.Time) (der []byte, confirm func(), err error) {
	der, confirm = r.vcekInMemory(ctx, q.Names, at)
	if der != nil {
		return der, confirm, nil
	}

	for _, name := range q.Names {
		r.loadFromCache(ctx, name)
	}
	der, confirm = r.vcekInMemory(ctx, q.Names, at)
	if der != nil {
		return der, confirm, nil
	}

	if r.options.Client == nil {
		return nil, nil, fetch.ErrOffline
	}
	// Even if this fails, another request may have fetched the certificate meanwhile.
	fetchErr := r.fetchVCEKOnce(ctx, q, at)
	der, confirm = r.vcekInMemory(ctx, q.Names, at)
	if der != nil {
		return der, confirm, nil
	}
	if fetchErr != nil {
		return nil, nil, fetchErr
	}
	// It was fetched, but those for other unverified reports have evicted it already.
	return nil, nil, errTooManyWasted
}

func (r *Refresher) vcekInMemory(ctx context.Context, names []string, at time.Time) (der []byte, confirm func()) {
	for _, name := range names {
		// In this order, one that [Refresher.confirmVCEK] is moving to the store is not missed.
		if der, held := r.vcekFetches.unconfirmed.Get(name); held {
			return der, func() { r.confirmVCEK(ctx, name, der) }
		}
		if item := r.item(name, at); item.currentAt(at) {
			return item.content, func() {}
		}
	}
	return nil, nil
}

// confirmVCEK stores and caches a certificate under which a report has verified.
func (r *Refresher) confirmVCEK(ctx context.Context, name string, der []byte) {
	r.Add(File{Name: name, Data: der})
	r.vcekFetches.unconfirmed.Remove(name)
	r.saveToCacheOrWarn(context.WithoutCancel(ctx), name)
}

// fetchVCEKOnce lets concurrent requests for one certificate share a fetch.
func (r *Refresher) fetchVCEKOnce(ctx context.Context, q VCEKQuery, at time.Time) error {
	if err := r.vcekFetches.checkLimits(q.Peer, r.options.Now()); err != nil {
		return err
	}
	return r.gate.Do(ctx, q.Names[0], func(ctx context.Context) error { return r.fetchVCEK(ctx, q, at) })
}

func (r *Refresher) fetchVCEK(ctx context.Context, q VCEKQuery, at time.Time) error {
	if der, _ := r.vcekInMemory(ctx, q.Names, at); der != nil {
		return nil
	}
	if err := r.vcekFetches.acquire(); err != nil {
		return err
	}
	defer r.vcekFetches.release()
	// A limit may have been reached during the wait.
	if err := r.vcekFetches.checkLimits(q.Peer, r.options.Now()); err != nil {
		return err
	}
	name, der, err := r.downloadVCEK(ctx, q.Names[:q.Likely], at)
	if errors.Is(err, fetch.ErrNotTried) {
		return err
	}
	if err != nil {
		r.options.Log.Warn("collateral cannot be fetched", "name", name, "cause", fetch.Detail(err))
		r.vcekFetches.countWasted(q.Peer, r.options.Now())
		return err
	}
	if !q.Verifies(der) {
		r.vcekFetches.unconfirmed.Add(name, der)
		r.vcekFetches.countWasted(q.Peer, r.options.Now())
		return nil
	}
	r.confirmVCEK(ctx, name, der)
	return nil
}

// downloadVCEK goes on to the next name only if AMD does not know one. It returns the last name that it tried.
func (r *Refresher) downloadVCEK(ctx context.Context, names []string, at time.Time) (string, []byte, error) {
	var lastName string
	var lastErr error
	for _, name := range names {
		files, err := r.options.Vendors.get(ctx, r.options.Client, name)
		if isUnknownChip(err) {
			lastName = name
			lastErr = err
			continue
		}
		if err != nil {
			return name, nil, err
		}
		trial := NewStore(r.roots)
		trial.Add(files[0])
		item := trial.item(name, at)
		if !item.currentAt(at) {
			return name, nil, fmt.Errorf("the answer is not this chip's VCEK, signed by AMD and valid on %s",
				formatDate(at))
		}
		return name, item.content, nil
	}
	return lastName, nil, lastErr
}

func isUnknownChip(err error) bool {
	failure, ok := errors.AsType[*fetch.Error](err)
	return ok && (failure.Status == http.StatusBadRequest || failure.Status == http.StatusNotFound)
}
