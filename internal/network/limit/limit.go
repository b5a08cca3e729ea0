// Package limit keeps one of many senders from using up a server. A [Limiter] bounds how often
// each may do something, and a [Pool] bounds how much each may have in use at once.
//
// It guarantees a bound on its own memory: a Limiter forgets the senders seen
// least recently, and a Pool forgets those that are idle.
package limit

import (
	"math"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// maxSenders is how many senders a [Limiter] remembers.
const maxSenders = 16 << 10

// A Limiter has a token bucket for each sender. It is safe for concurrent use.
type Limiter struct {
	what    string
	rate    rate.Limit
	burst   int
	buckets *lru.Cache[string, *rate.Limiter]
}

// New allows each sender a burst, and then perSecond a second. what names the thing counted, in the plural, for errors.
func New(what string, perSecond float64, burst int) *Limiter {
	buckets, _ := lru.New[string, *rate.Limiter](maxSenders) // fails only on a size below 1
	return &Limiter{what: what, rate: rate.Limit(perSecond), burst: burst, buckets: buckets}
}

// Check returns an [*api.Error] if the sender's bucket is empty. It takes nothing from it.
func (l *Limiter) Check(sender string, now time.Time) error {
	bucket, known := l.buckets.Peek(sender)
	if !known || bucket.TokensAt(now) >= 1 {
		return nil
	}
	return l.refuse(bucket, now)
}

func (l *Limiter) refuse(bucket *rate.Limiter, now time.Time) error {
	perSecond := float64(l.rate)
	refusal := api.Errorf(api.RateLimited,
		"too many %s; the limit is %v a second, after a burst of %d", l.what, perSecond, l.burst)
	missingTokens := 1 - bucket.TokensAt(now)
	refusal.RetryAfter = int(math.Ceil(missingTokens / perSecond))
	return refusal
}

// Take takes one token from the sender's bucket, or returns an [*api.Error].
func (l *Limiter) Take(sender string, now time.Time) error {
	bucket := l.bucketOf(sender)
	if bucket.AllowN(now, 1) {
		return nil
	}
	return l.refuse(bucket, now)
}

// bucketOf returns a sender's bucket, which for a new sender is full.
func (l *Limiter) bucketOf(sender string) *rate.Limiter {
	if bucket, known := l.buckets.Get(sender); known {
		return bucket
	}
	fresh := rate.NewLimiter(l.rate, l.burst)
	// A concurrent request may have added one meanwhile.
	if bucket, known, _ := l.buckets.PeekOrAdd(sender, fresh); known {
		return bucket
	}
	return fresh
}

// Refund undoes a [Limiter.Take].
func (l *Limiter) Refund(sender string, now time.Time) {
	if bucket, known := l.buckets.Peek(sender); known {
		bucket.AllowN(now, -1)
	}
}
