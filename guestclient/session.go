package guestclient

import (
	"context"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A session is a role token with its key. It is never changed once it is shared.
// Its times are on the guest's own clock, which need not agree with the server's.
type session struct {
	token      string
	key        *jose.PrivateKey
	needsProof bool
	renewAt    time.Time
	expiresAt  time.Time
	// skew is how far the server's clock is ahead.
	skew time.Duration
}

// isUsable reports whether there is a session, and it has not expired.
func (c *Client) isUsable(s *session) bool {
	return s != nil && c.config.Now().Before(s.expiresAt)
}

// session returns the current session, and renews it first if that is due.
func (c *Client) session(ctx context.Context) (*session, error) {
	old := c.current.Load()
	if old != nil && c.config.Now().Before(old.renewAt) {
		return old, nil
	}
	if !c.attesting.tryLock() {
		// Another caller is renewing. Wait for it only if the old token has expired.
		if c.isUsable(old) {
			return old, nil
		}
		if err := c.attesting.lock(ctx); err != nil {
			return nil, err
		}
	}
	defer c.attesting.unlock()

	latest := c.current.Load()
	if latest != old && c.isUsable(latest) {
		// Another caller has renewed it meanwhile.
		return latest, nil
	}
	return c.renew(ctx, old)
}

// renew replaces the old session, which may be nil. The caller has locked [Client.attesting].
func (c *Client) renew(ctx context.Context, old *session) (*session, error) {
	fresh, err := c.assumeRole(ctx)
	if api.CodeOf(err) == api.ProofRequired && !c.roleRequiresProof {
		c.roleRequiresProof = true
		fresh, err = c.assumeRole(ctx)
	}
	if err == nil {
		c.current.Store(fresh)
		return fresh, nil
	}
	if c.isUsable(old) && isOutage(err) {
		c.postponeRenewal(old)
		return old, nil
	}
	// After a refusal the old token is not used either, even if it has not expired.
	c.current.Store(nil)
	return nil, err
}

// isOutage reports whether an error is anything else than a refusal by Vouchsafe.
func isOutage(err error) bool {
	code := api.CodeOf(err)
	return code == "" || code == api.Unavailable
}

// postponeRenewal sets the next try for when a quarter of the session's remaining life has passed.
func (c *Client) postponeRenewal(old *session) {
	now := c.config.Now()
	postponed := *old
	postponed.renewAt = now.Add(old.expiresAt.Sub(now) / 4)
	c.current.CompareAndSwap(old, &postponed)
}

// forget drops a token that was refused, unless it has been replaced meanwhile.
func (c *Client) forget(token string) {
	s := c.current.Load()
	if s != nil && s.token == token {
		c.current.CompareAndSwap(s, nil)
	}
}

// A contextMutex is a mutex for which a caller can give up waiting. It is locked while the channel is full.
type contextMutex chan struct{}

func newContextMutex() contextMutex { return make(contextMutex, 1) }

func (m contextMutex) tryLock() bool {
	select {
	case m <- struct{}{}:
		return true
	default:
		return false
	}
}

func (m contextMutex) lock(ctx context.Context) error {
	select {
	case m <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (m contextMutex) unlock() { <-m }
