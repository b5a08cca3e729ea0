// Package limit bounds how often each of many senders may do something.
//
// It guarantees a bound on its own memory: the senders seen least recently are forgotten.
package limit

import (
	"math"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const senders = 16 << 10

// A Limiter is safe for concurrent use.
type Limiter struct {
	what    string
	rate    rate.Limit
	burst   int
	buckets *lru.Cache[string, *rate.Limiter]
}

// New allows each sender a burst, and then so many a second. what is a plural, for errors.
func New(what string, perSecond float64, burst int) *Limiter {
	buckets, _ := lru.New[string, *rate.Limiter](senders) // fails only on a size below 1
	return &Limiter{what, rate.Limit(perSecond), burst, buckets}
}

// Check returns an [*api.Error] if the sender has used up its share.
func (l *Limiter) Check(sender string, now time.Time) error {
	bucket, known := l.buckets.Peek(sender)
	if !known || bucket.TokensAt(now) >= 1 {
		return nil
	}
	return l.refuse(bucket, now)
}

func (l *Limiter) refuse(bucket *rate.Limiter, now time.Time) error {
	refusal := api.Errorf(api.RateLimited, "too many %s; the limit is %v a second, after a burst of %d", l.what, float64(l.rate), l.burst)
	refusal.RetryAfter = int(math.Ceil((1 - bucket.TokensAt(now)) / float64(l.rate)))
	return refusal
}

// Take uses up one of the sender's share, or returns an [*api.Error].
func (l *Limiter) Take(sender string, now time.Time) error {
	bucket, known := l.buckets.Get(sender)
	if !known {
		fresh := rate.NewLimiter(l.rate, l.burst)
		if bucket, known, _ = l.buckets.PeekOrAdd(sender, fresh); !known {
			bucket = fresh
		}
	}
	if bucket.AllowN(now, 1) {
		return nil
	}
	return l.refuse(bucket, now)
}

// Refund undoes a [Limiter.Take].
func (l *Limiter) Refund(sender string, now time.Time) {
	if bucket, known := l.buckets.Peek(sender); known {
		bucket.AllowN(now, -1)
	}
}
