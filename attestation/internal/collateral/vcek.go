package collateral

import (
	"context"
	"errors"
	"fmt"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/fetch"
)

// Until its VCEK is at hand, a genuine report cannot be told from junk. So a fetch
// is a guess. One that proves its report is free; the others draw on a small budget
// of the sender's and one of everybody's, and are never written down.
const (
	peerGuesses, peerGuessEvery = 3, 5 * time.Minute
	allGuesses, allGuessEvery   = 10, time.Minute
	guessesAtOnce               = 4
	rememberedGuesses           = 4096
	longestQueue                = 20 * time.Second
)

type guesses struct {
	turns    chan struct{}
	all      *rate.Limiter
	peers    *lru.Cache[string, *rate.Limiter]
	unproven *lru.Cache[string, []byte] // AMD's certificates under which no report has verified
}

func newGuesses() *guesses {
	g := &guesses{turns: make(chan struct{}, guessesAtOnce), all: rate.NewLimiter(rate.Every(allGuessEvery), allGuesses)}
	g.peers, _ = lru.New[string, *rate.Limiter](rememberedGuesses) // fails only on a size below 1
	g.unproven, _ = lru.New[string, []byte](rememberedGuesses)
	return g
}

var errGuessedOut = fmt.Errorf("%w: too many reports have named a chip that AMD does not know, or were forged", fetch.ErrNotTried)

func (g *guesses) check(peer string, now time.Time) error {
	if own, known := g.peers.Peek(peer); g.all.TokensAt(now) < 1 || known && own.TokensAt(now) < 1 {
		return errGuessedOut
	}
	return nil
}

func (g *guesses) charge(peer string, now time.Time) {
	g.peers.ContainsOrAdd(peer, rate.NewLimiter(rate.Every(peerGuessEvery), peerGuesses))
	if own, known := g.peers.Get(peer); known {
		own.ReserveN(now, 1)
	}
	g.all.ReserveN(now, 1)
}

// A VCEKQuery asks for the certificate of a report that has not been verified.
type VCEKQuery struct {
	// Names are what the certificate may be called, and the first Likely of them are worth a fetch.
	Names  []string
	Likely int
	// Peer answers for a fetch that proves nothing.
	Peer string
	// Proves reports whether the report verifies under a certificate.
	Proves func(der []byte) bool
}

// VCEK returns a certificate that AMD issued, and a function to call once the report has verified under it.
func (k *Refresher) VCEK(ctx context.Context, q VCEKQuery, at time.Time) (der []byte, proven func(), err error) {
	if der, proven = k.heldVCEK(ctx, q.Names, at); der != nil {
		return der, proven, nil
	}
	for _, name := range q.Names {
		k.load(ctx, name)
	}
	if der, proven = k.heldVCEK(ctx, q.Names, at); der != nil {
		return der, proven, nil
	}
	if k.options.Client == nil {
		return nil, nil, fetch.ErrOffline
	}
	err = k.guesses.check(q.Peer, k.options.Now())
	if err == nil {
		err = k.gate.Do(ctx, q.Names[0], func(ctx context.Context) error { return k.guess(ctx, q, at) })
	}
	if der, proven = k.heldVCEK(ctx, q.Names, at); der != nil {
		return der, proven, nil
	}
	if err == nil {
		err = errGuessedOut // junk has pushed it out already
	}
	return nil, nil, err
}

func (k *Refresher) heldVCEK(ctx context.Context, names []string, at time.Time) (der []byte, proven func()) {
	for _, name := range names {
		// In this order, one that is being proven just now is not missed.
		if der, held := k.guesses.unproven.Get(name); held {
			return der, func() { k.prove(ctx, name, der) }
		}
		if it := k.item(name, at); it.currentAt(at) {
			return it.content, func() {}
		}
	}
	return nil, nil
}

func (k *Refresher) prove(ctx context.Context, name string, der []byte) {
	k.Add(File{name, der})
	k.guesses.unproven.Remove(name)
	if err := k.keep(context.WithoutCancel(ctx), name); err != nil {
		k.options.Log.Warn("collateral cannot be cached", "name", name, "cause", err)
	}
}

func (k *Refresher) guess(ctx context.Context, q VCEKQuery, at time.Time) error {
	if der, _ := k.heldVCEK(ctx, q.Names, at); der != nil {
		return nil
	}
	select {
	case k.guesses.turns <- struct{}{}:
		defer func() { <-k.guesses.turns }()
	case <-time.After(longestQueue):
		return fmt.Errorf("%w: too many are being fetched", fetch.ErrNotTried)
	}
	if err := k.guesses.check(q.Peer, k.options.Now()); err != nil {
		return err
	}
	name, der, err := k.askAMD(ctx, q.Names[:q.Likely], at)
	switch {
	case errors.Is(err, fetch.ErrNotTried):
		return err
	case err != nil:
		k.options.Log.Warn("collateral cannot be fetched", "name", name, "cause", fetch.Detail(err))
	case q.Proves(der):
		k.prove(ctx, name, der)
		return nil
	default:
		k.guesses.unproven.Add(name, der)
	}
	k.guesses.charge(q.Peer, k.options.Now())
	return err
}

// askAMD goes on to the next name only if AMD does not know one.
func (k *Refresher) askAMD(ctx context.Context, names []string, at time.Time) (name string, der []byte, err error) {
	for _, name = range names {
		var files []File
		files, err = k.options.Vendors.get(ctx, k.options.Client, name)
		if e, ok := errors.AsType[*fetch.Error](err); ok && (e.Status == 400 || e.Status == 404) {
			continue
		} else if err != nil {
			return name, nil, err
		}
		trial := NewStore(k.roots)
		trial.Add(files[0])
		if it := trial.item(name, at); it.currentAt(at) {
			return name, it.content, nil
		}
		return name, nil, fmt.Errorf("the answer is not this chip's VCEK, signed by AMD and valid on %s", day(at))
	}
	return name, nil, err
}
