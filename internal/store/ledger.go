package store

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// restoredKey holds the restore mark: for a while after a restore, the time from which the ledger is complete.
const restoredKey = "restored"

// restoreMarkTTL is longer than any nonce, proof or one-time code is valid.
const restoreMarkTTL = 10 * time.Minute

// A Ledger remembers, in a store, what may be used only once, so that it cannot be replayed.
type Ledger struct{ Store Store }

func spentKey(id string) string { return "spent/" + id }

// Spend reports whether this is the first use of id within ttl, as far as the store remembers.
func (l Ledger) Spend(ctx context.Context, id string, ttl time.Duration) (bool, error) {
	return l.spendIf(ctx, id, ttl, map[string]int64{})
}

// SpendMadeAt is [Ledger.Spend] for something that was made at a known time. If that was before a
// restore, which may have undone its first use, it is not spent, and forgotten is set.
func (l Ledger) SpendMadeAt(
	ctx context.Context, id string, ttl time.Duration, made time.Time,
) (first, forgotten bool, err error) {
	// There is nearly always no restore mark, so the first attempt assumes that, and saves a read.
	var mark Item
	for {
		first, err := l.spendIf(ctx, id, ttl, map[string]int64{restoredKey: mark.Revision})
		if first || err != nil {
			return first, false, err
		}
		spent, err := l.Store.Get(ctx, spentKey(id))
		if spent.Revision != 0 || err != nil {
			return false, false, err
		}
		mark, err = l.Store.Get(ctx, restoredKey)
		if err != nil {
			return false, false, err
		}
		completeFrom, err := parseMark(mark.Value)
		if err != nil {
			return false, false, err
		}
		if made.Before(completeFrom) {
			return false, true, nil
		}
	}
}

// spendIf spends id if it is unspent and the conditions are true. It reports whether it did.
func (l Ledger) spendIf(ctx context.Context, id string, ttl time.Duration, conditions map[string]int64) (bool, error) {
	conditions[spentKey(id)] = 0
	_, err := l.Store.Commit(ctx, Txn{If: conditions, Then: []Op{{Key: spentKey(id), TTL: ttl}}})
	if errors.Is(err, ErrConflict) {
		return false, nil
	}
	return err == nil, err
}

// NoteRestore records that uses before now may be forgotten, and returns the time from which the ledger is
// complete. It keeps a note made since lastSeen, the time when this node last knew the store to be intact,
// since another node made that one about the same restore.
func (l Ledger) NoteRestore(ctx context.Context, lastSeen, now time.Time) (completeFrom time.Time, err error) {
	err = Change(ctx, l.Store, restoredKey, func(old []byte) (Op, error) {
		noted, err := parseMark(old)
		if err == nil && noted.After(lastSeen) {
			completeFrom = noted
			return Op{Value: old}, nil
		}
		// Nonces and proofs give their time in whole seconds.
		completeFrom = now.Truncate(time.Second).Add(time.Second)
		return Op{Value: []byte(completeFrom.UTC().Format(time.RFC3339)), TTL: restoreMarkTTL}, nil
	})
	return completeFrom, err
}

// parseMark returns the zero time if there is no mark.
func parseMark(value []byte) (time.Time, error) {
	if value == nil {
		return time.Time{}, nil
	}
	at, err := time.Parse(time.RFC3339, string(value))
	if err != nil {
		return at, fmt.Errorf("the stored time of the last restore: %w", err)
	}
	return at, nil
}
