package signin

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	maxFailures     = 10
	lockOutDuration = 15 * time.Minute
)

// attempts is the stored count of a name's failures, which lapses at Until.
type attempts struct {
	Count int       `json:"count"`
	Until time.Time `json:"until"`
}

// attemptsKey returns the store key of a name's attempts.
// It hides the name, which may be a password that was typed in the wrong field.
func attemptsKey(dataKey []byte, name string) string {
	mac := hmac.New(sha256.New, dataKey)
	mac.Write([]byte("attempts " + name))
	return fmt.Sprintf("attempts/%.16x", mac.Sum(nil))
}

// countAttempt records a failure before the guess is checked, so that guessing in parallel
// gains nothing. It refuses a name that is locked. After a success, call [Unlock].
func (s *Service) countAttempt(ctx context.Context, name string) error {
	return store.Change(ctx, s.Store, attemptsKey(s.DataKey, name), s.addAttempt)
}

func (s *Service) addAttempt(stored []byte) (store.Op, error) {
	now := s.Now()
	var previous attempts
	err := strictjson.UnmarshalOwn(stored, &previous)
	if err != nil || !now.Before(previous.Until) {
		// There is no count, or it has lapsed.
		previous.Count = 0
	}
	if previous.Count >= maxFailures {
		refusal := api.Errorf(api.RateLimited,
			"after %d failures the name is locked for %v, or until an administrator resets it",
			maxFailures, lockOutDuration)
		refusal.RetryAfter = int(previous.Until.Sub(now).Seconds()) + 1
		return store.Op{}, refusal
	}
	value, err := strictjson.Marshal(attempts{Count: previous.Count + 1, Until: now.Add(lockOutDuration)})
	if err != nil {
		return store.Op{}, err
	}
	return store.Op{Value: value, TTL: lockOutDuration}, nil
}

// Unlock forgets a name's failures.
func Unlock(ctx context.Context, s store.Store, dataKey []byte, name string) error {
	forget := store.Op{Key: attemptsKey(dataKey, name), Delete: true}
	_, err := s.Commit(ctx, store.Txn{Then: []store.Op{forget}})
	return err
}
