package collateral

import (
	"fmt"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/fetch"
)

// Without its VCEK, a genuine report cannot be told from a forged one, so anyone can cause a fetch.
// A fetch is wasted unless the report then verifies. Wasted fetches are limited for each sender
// and for all together, and what they return is never stored or cached. Other fetches are not limited.
const (
	peerWasteBurst     = 3
	peerWasteInterval  = 5 * time.Minute
	totalWasteBurst    = 10
	totalWasteInterval = time.Minute

	maxConcurrentVCEKFetches = 4
	maxVCEKWait              = 20 * time.Second
	maxTrackedPeers          = 4096
	maxUnconfirmedVCEKs      = 4096
)

var errTooManyWasted = fmt.Errorf("%w: too many reports have named a chip that AMD does not know, or were forged",
	fetch.ErrNotTried)

// vcekFetches limits the fetches that unverified reports cause.
type vcekFetches struct {
	semaphore   chan struct{}
	total       *rate.Limiter
	peers       *lru.Cache[string, *rate.Limiter]
	unconfirmed *lru.Cache[string, []byte] // AMD's certificates under which no report has verified, by name
}

func newVCEKFetches() *vcekFetches {
	// lru.New fails only on a size below 1.
	peers, _ := lru.New[string, *rate.Limiter](maxTrackedPeers)
	unconfirmed, _ := lru.New[string, []byte](maxUnconfirmedVCEKs)
	return &vcekFetches{
		semaphore:   make(chan struct{}, maxConcurrentVCEKFetches),
		total:       rate.NewLimiter(rate.Every(totalWasteInterval), totalWasteBurst),
		peers:       peers,
		unconfirmed: unconfirmed,
	}
}

// checkLimits returns an error if peer, or all senders together, may waste no more fetches for the present.
func (f *vcekFetches) checkLimits(peer string, now time.Time) error {
	if f.total.TokensAt(now) < 1 {
		return errTooManyWasted
	}
	limiter, known := f.peers.Peek(peer)
	if known && limiter.TokensAt(now) < 1 {
		return errTooManyWasted
	}
	return nil
}

func (f *vcekFetches) countWasted(peer string, now time.Time) {
	f.peers.ContainsOrAdd(peer, rate.NewLimiter(rate.Every(peerWasteInterval), peerWasteBurst))
	if limiter, known := f.peers.Get(peer); known {
		limiter.ReserveN(now, 1)
	}
	f.total.ReserveN(now, 1)
}

func (f *vcekFetches) acquire() error {
	select {
	case f.semaphore <- struct{}{}:
		return nil
	case <-time.After(maxVCEKWait):
		return fmt.Errorf("%w: too many are being fetched", fetch.ErrNotTried)
	}
}

func (f *vcekFetches) release() { <-f.semaphore }
