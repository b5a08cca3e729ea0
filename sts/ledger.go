package sts

import (
	"context"
	"time"
)

// clockSlack keeps a spent nonce or proof on record although clocks differ, or step back.
const clockSlack = time.Minute

// A Ledger remembers what may be used only once.
type Ledger interface {
	// Spend reports whether this is the first use of id. It must be atomic and
	// durable, and may forget id after ttl.
	Spend(ctx context.Context, id string, ttl time.Duration) (first bool, err error)
}

// A restorableLedger is a [Ledger] whose store can be restored to an earlier state.
type restorableLedger interface {
	// SpendMadeAt is Spend, but sets forgotten for what was made before a restore, and so may have been used.
	SpendMadeAt(ctx context.Context, id string, ttl time.Duration, made time.Time) (first, forgotten bool, err error)
}

// spend uses up a nonce or proof that was made at the given time.
func (s *Service) spend(
	ctx context.Context, id string, ttl time.Duration, made time.Time,
) (first, forgotten bool, err error) {
	if ledger, ok := s.config.Ledger.(restorableLedger); ok {
		return ledger.SpendMadeAt(ctx, id, ttl, made)
	}
	first, err = s.config.Ledger.Spend(ctx, id, ttl)
	return first, false, err
}
