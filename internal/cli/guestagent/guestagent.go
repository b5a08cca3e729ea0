// Package guestagent keeps a fresh role token available to programs in any language.
//
// It guarantees that the token file is complete or absent, that it never contains a
// token that is known to be invalid, and that the TEE's key stays in this process.
package guestagent

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/guestclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
)

const (
	// pollInterval is how often the client is asked for its token, which it renews when that is due.
	pollInterval      = time.Second
	maxBackOff        = time.Minute
	readHeaderTimeout = 10 * time.Second
)

// An Agent serves one client's tokens.
type Agent struct {
	Client *guestclient.Client
	// TokenFile, Socket and BrokerURL are each optional.
	TokenFile string
	Socket    string
	BrokerURL string
	Log       *slog.Logger
	// After is [time.After], unless a test has its own.
	After func(time.Duration) <-chan time.Time
}

// Run returns when ctx ends, and leaves no token or socket behind.
func (a *Agent) Run(ctx context.Context) error {
	if a.Socket != "" {
		listener, err := listen(ctx, a.Socket)
		if err != nil {
			return err
		}
		server := &http.Server{Handler: a.handler(), ReadHeaderTimeout: readHeaderTimeout}
		var serving sync.WaitGroup
		serving.Go(func() { _ = server.Serve(listener) }) // it ends only with Close
		defer serving.Wait()
		defer server.Close()
	}
	if err := a.refreshUntilDone(ctx); err != nil {
		return err
	}
	return a.removeTokenFile()
}

// refreshUntilDone keeps the token file up to date until ctx ends.
func (a *Agent) refreshUntilDone(ctx context.Context) error {
	// This differs from any token and from none, so the first round replaces what an earlier process left.
	published := "unknown"
	var backOff time.Duration
	for {
		token, err := a.Client.Token(ctx)
		select {
		case <-ctx.Done():
			return nil
		default:
		}
		wait := pollInterval
		if err != nil {
			backOff = min(max(2*backOff, pollInterval), maxBackOff)
			// The jitter keeps many guests from retrying at the same moment.
			wait = backOff/2 + rand.N(backOff/2)
			a.Log.Warn("no token", "cause", err, "retry", wait.Round(time.Millisecond))
		} else {
			backOff = 0
		}
		if token != published {
			if err := a.publish(token); err != nil {
				return err
			}
			published = token
		}
		select {
		case <-a.After(wait):
		case <-ctx.Done():
			return nil
		}
	}
}

// publish puts a token in the token file, or removes the file if token is empty.
func (a *Agent) publish(token string) error {
	if token == "" {
		return a.removeTokenFile()
	}
	if a.TokenFile != "" {
		if err := durable.WriteFile(a.TokenFile, []byte(token)); err != nil {
			return err
		}
	}
	a.Log.Info("a new token is ready")
	return nil
}

func (a *Agent) removeTokenFile() error {
	if a.TokenFile == "" {
		return nil
	}
	err := os.Remove(a.TokenFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
