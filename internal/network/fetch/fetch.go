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
	defaultTimeout = 10 * time.Second
	maxAnswer      = 1 << 20
	// longestPause keeps one wild Retry-After from outlasting the collateral.
	longestPause = 6 * time.Hour
)

// ErrOffline is what a nil [Client] answers.
var ErrOffline = errors.New("outbound calls are off")

// An Error is a request that brought nothing.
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
	if e, ok := errors.AsType[*Error](err); ok && e.detail != nil {
		return fmt.Sprintf("%v (%v)", err, e.detail)
	}
	return err.Error()
}

// A Client is safe for concurrent use.
type Client struct {
	http   *http.Client
	now    func() time.Time
	paused sync.Map // a configured host, to the time until which it is left alone
}

// New returns a client. Nil roots are the system's, and a zero timeout is ten seconds.
func New(roots *x509.CertPool, timeout time.Duration, now func() time.Time) *Client {
	return &Client{now: now, http: &http.Client{
		Timeout: cmp.Or(timeout, defaultTimeout),
		Transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
			MaxResponseHeaderBytes: 64 << 10, IdleConnTimeout: 10 * time.Second,
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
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
		return nil, nil, unanswered(err)
	}
	if until, paused := c.paused.Load(req.URL.Host); paused && c.now().Before(until.(time.Time)) {
		return nil, nil, fmt.Errorf("%w: the service asked for a pause until %s", ErrNotTried, until.(time.Time).UTC().Format(time.RFC3339))
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, nil, unanswered(err)
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		e := &Error{reason: fmt.Sprintf("the service answered %d %s", resp.StatusCode, http.StatusText(resp.StatusCode)), detail: errors.New(req.URL.Redacted()), Status: resp.StatusCode}
		if e.RetryAt = c.retryAt(resp); !e.RetryAt.IsZero() {
			c.paused.Store(req.URL.Host, e.RetryAt)
		}
		return nil, nil, e
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxAnswer+1))
	switch {
	case err != nil:
		return nil, nil, unanswered(err)
	case len(body) > maxAnswer:
		return nil, nil, &Error{reason: "the service's answer is larger than 1 MiB", detail: errors.New(req.URL.Redacted())}
	default:
		return body, resp.Header, nil
	}
}

func unanswered(cause error) error {
	if errors.Is(cause, context.DeadlineExceeded) {
		return &Error{reason: "the service did not answer in time", detail: cause}
	}
	return &Error{reason: "the service cannot be reached", detail: cause}
}

func (c *Client) retryAt(resp *http.Response) time.Time {
	if resp.StatusCode != http.StatusTooManyRequests && resp.StatusCode != http.StatusServiceUnavailable {
		return time.Time{}
	}
	now, text := c.now(), resp.Header.Get("Retry-After")
	var pause time.Duration
	if seconds, err := strconv.ParseUint(text, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		pause = time.Duration(seconds) * time.Second
	} else if date, err := http.ParseTime(text); err == nil {
		pause = date.Sub(now)
	} else {
		return time.Time{}
	}
	return now.Add(min(max(pause, time.Second), longestPause))
}
