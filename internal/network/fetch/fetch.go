// Package fetch is how the server reads from other people's services: vendors'
// collateral and issuers' keys.
//
// It guarantees a limit on the time and size of each answer, that no redirect is
// followed, and that a host which asks for a pause gets it. An error's text names
// no address, so it may be shown to anyone. The package is a leaf.
package fetch

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"sync"
	"time"
)

const (
	defaultTimeout  = 10 * time.Second
	idleConnTimeout = 10 * time.Second
	maxBodyBytes    = 1 << 20
	maxHeaderBytes  = 64 << 10
	// maxPause keeps one excessive Retry-After from outlasting the collateral.
	maxPause = 6 * time.Hour
)

// ErrOffline is what a nil [Client] returns.
var ErrOffline = errors.New("outbound calls are off")

// An Error describes a failed request. Its text names no address; see [Detail].
type Error struct {
	reason string
	detail error
	// Status is that of the answer, if there was one.
	Status int
	// RetryAt is set if the host named a time.
	RetryAt time.Time
}

func (e *Error) Error() string { return e.reason }

// Detail returns err with the addresses and causes that only an operator should see.
func Detail(err error) string {
	failed, ok := errors.AsType[*Error](err)
	if ok && failed.detail != nil {
		return fmt.Sprintf("%v (%v)", err, failed.detail)
	}
	return err.Error()
}

// A Client is safe for concurrent use.
type Client struct {
	http *http.Client
	now  func() time.Time
	// pausedUntil maps a host to the time before which it is not called. Hosts are configured, so it stays small.
	pausedUntil sync.Map
}

// New returns a client. Nil roots are the system's, and a zero timeout is ten seconds.
func New(roots *x509.CertPool, timeout time.Duration, now func() time.Time) *Client {
	transport := &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		TLSClientConfig:        &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
		MaxResponseHeaderBytes: maxHeaderBytes,
		IdleConnTimeout:        idleConnTimeout,
	}
	client := &http.Client{
		Timeout:   cmp.Or(timeout, defaultTimeout),
		Transport: transport,
		// A redirect could send the server to an address that the operator did not configure.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	return &Client{http: client, now: now}
}

// Through returns a client that sends its requests through transport.
func Through(transport http.RoundTripper, now func() time.Time) *Client {
	c := New(nil, 0, now)
	if transport != nil {
		c.http.Transport = transport
	}
	return c
}

// Get returns the body and header of a 200 answer.
func (c *Client) Get(ctx context.Context, address string) ([]byte, http.Header, error) {
	if c == nil {
		return nil, nil, ErrOffline
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, nil, transportError(err)
	}
	if err := c.checkNotPaused(req.URL.Host); err != nil {
		return nil, nil, err
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, nil, transportError(err)
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		retryAt := c.retryAt(resp)
		if !retryAt.IsZero() {
			c.pausedUntil.Store(req.URL.Host, retryAt)
		}
		return nil, nil, &Error{
			reason:  fmt.Sprintf("the service answered %d %s", resp.StatusCode, http.StatusText(resp.StatusCode)),
			detail:  errors.New(req.URL.Redacted()),
			Status:  resp.StatusCode,
			RetryAt: retryAt,
		}
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxBodyBytes+1))
	if err != nil {
		return nil, nil, transportError(err)
	}
	if len(body) > maxBodyBytes {
		return nil, nil, &Error{
			reason: "the service's answer is larger than 1 MiB",
			detail: errors.New(req.URL.Redacted()),
		}
	}
	return body, resp.Header, nil
}

func (c *Client) checkNotPaused(host string) error {
	stored, paused := c.pausedUntil.Load(host)
	if !paused {
		return nil
	}
	until := stored.(time.Time)
	if !c.now().Before(until) {
		return nil
	}
	return fmt.Errorf("%w: the service asked for a pause until %s", ErrNotTried, until.UTC().Format(time.RFC3339))
}

func transportError(cause error) error {
	if errors.Is(cause, context.DeadlineExceeded) {
		return &Error{reason: "the service did not answer in time", detail: cause}
	}
	return &Error{reason: "the service cannot be reached", detail: cause}
}

// retryAt returns when the host wants to be called again, or zero if it did not ask for a pause.
func (c *Client) retryAt(resp *http.Response) time.Time {
	if resp.StatusCode != http.StatusTooManyRequests && resp.StatusCode != http.StatusServiceUnavailable {
		return time.Time{}
	}
	now := c.now()
	pause, ok := parseRetryAfter(resp.Header.Get("Retry-After"), now)
	if !ok {
		return time.Time{}
	}
	return now.Add(min(max(pause, time.Second), maxPause))
}

// parseRetryAfter reads either form of the header: a number of seconds, or a date.
func parseRetryAfter(text string, now time.Time) (pause time.Duration, ok bool) {
	seconds, err := strconv.ParseUint(text, 10, 32)
	if err == nil || errors.Is(err, strconv.ErrRange) { // out of range, seconds is the largest value
		return time.Duration(seconds) * time.Second, true
	}
	date, err := http.ParseTime(text)
	if err != nil {
		return 0, false
	}
	return date.Sub(now), true
}
