// Package apiclient makes the HTTP calls of the guest's client, the key
// broker's and the command line.
//
// It guarantees a time limit and a size limit on each call, and that a
// credential never follows a redirect. A refusal comes back as an [*api.Error].
package apiclient

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	timeout   = 30 * time.Second
	maxAnswer = 64 << 20
)

// A Client is safe for concurrent use.
type Client struct {
	base   string
	http   *http.Client
	apiKey string

	mu      sync.Mutex
	bearer  string
	renewAt time.Time
}

// New returns a client of the server at base. With an API key, its calls carry
// a token for Vouchsafe's own API. httpClient may be nil.
func New(base string, httpClient *http.Client, apiKey string) (*Client, error) {
	if u, err := url.Parse(base); err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Host == "" || u.RawQuery != "" {
		return nil, errors.New("the server's URL must be like https://host:port, with or without a path")
	}
	return &Client{base: strings.TrimRight(base, "/"), http: Bounded(httpClient), apiKey: apiKey}, nil
}

// Bounded returns a copy of httpClient, which may be nil, that has a time limit and follows no redirect.
func Bounded(httpClient *http.Client) *http.Client {
	var c http.Client
	if httpClient != nil {
		c = *httpClient
	}
	if defaults, ok := http.DefaultTransport.(*http.Transport); ok && c.Transport == nil {
		transport := defaults.Clone()
		transport.MaxIdleConnsPerHost = transport.MaxIdleConns // there is only one host
		c.Transport = transport
	}
	if c.Timeout == 0 {
		c.Timeout = timeout
	}
	c.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &c
}

// A Call is one request.
type Call struct {
	Method, Path string
	Body         any // encoded as JSON unless nil
	Into         any // the answer is decoded into it unless nil
	Header       map[string]string
	// Bearer, if set, is sent in place of the client's own token.
	Bearer string
	// Stream, if not nil, gets a successful answer as it comes, whatever its size, for up to an hour.
	Stream io.Writer
	// ETag, if not nil, gets that of the answer.
	ETag *string
}

type originKey struct{}

// OnBehalfOf returns a request whose context makes calls carry its request id and its trace.
func OnBehalfOf(r *http.Request) *http.Request {
	return r.WithContext(context.WithValue(r.Context(), originKey{}, r.Header))
}

// URL returns that of a route.
func (c *Client) URL(path string) string { return c.base + path }

// Do makes a call.
func (c *Client) Do(ctx context.Context, call Call) error {
	if call.Bearer != "" {
		return c.send(ctx, call, call.Bearer)
	}
	for retried := false; ; retried = true {
		bearer, err := c.Token(ctx)
		if err != nil {
			return err
		}
		if err = c.send(ctx, call, bearer); c.apiKey == "" || retried || api.CodeOf(err) != api.Unauthenticated {
			return err
		}
		c.mu.Lock() // the token may have been revoked, or its key retired
		if c.bearer == bearer {
			c.renewAt = time.Time{}
		}
		c.mu.Unlock()
	}
}

// SignIn gets the token that calls carry, if none is at hand.
func (c *Client) SignIn(ctx context.Context) error {
	_, err := c.Token(ctx)
	return err
}

// Mint exchanges the client's API key for a token.
func (c *Client) Mint(ctx context.Context, req api.TokenRequest) (*api.TokenResponse, error) {
	answer := new(api.TokenResponse)
	for tries := 1; ; tries++ {
		err := c.send(ctx, Call{Method: http.MethodPost, Path: "/token", Body: req, Into: answer}, c.apiKey)
		if api.CodeOf(err) != api.RateLimited || tries == 5 {
			return answer, err
		}
		select {
		case <-time.After(time.Duration(tries) * 200 * time.Millisecond): // a script that runs many commands meets the limit
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// Token returns the token that calls carry, or "" if the client has no API key.
func (c *Client) Token(ctx context.Context) (string, error) {
	if c.apiKey == "" {
		return "", nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if now := time.Now(); !now.Before(c.renewAt) {
		answer, err := c.Mint(ctx, api.TokenRequest{Audience: api.IAM, Scopes: []string{api.IAM}})
		if err != nil {
			return "", err
		}
		c.bearer, c.renewAt = answer.AccessToken, now.Add(time.Duration(answer.ExpiresIn)*time.Second/2)
	}
	return c.bearer, nil
}

func (c *Client) send(ctx context.Context, call Call, bearer string) error {
	var body []byte
	if call.Body != nil {
		var err error
		if body, err = strictjson.Marshal(call.Body); err != nil {
			return err
		}
	}
	req, err := http.NewRequestWithContext(ctx, call.Method, c.base+call.Path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	req.Header.Set("Content-Type", "application/json")
	if bearer != "" {
		req.Header.Set("Authorization", "Bearer "+bearer)
	}
	if origin, _ := ctx.Value(originKey{}).(http.Header); origin != nil {
		for _, name := range [...]string{"X-Request-Id", "Traceparent"} {
			if value := origin.Get(name); value != "" && len(value) <= 128 {
				req.Header.Set(name, value)
			}
		}
	}
	for name, value := range call.Header {
		req.Header.Set(name, value)
	}
	client := c.http
	if call.Stream != nil {
		client = new(*client)
		client.Timeout = time.Hour
	}
	got, err := exchange(client, req, call.Stream)
	if err != nil {
		return err
	}
	status, answer := got.Status, got.Body
	if call.ETag != nil {
		*call.ETag = got.Header.Get("ETag")
	}
	if status/100 != 2 {
		if refusal := new(api.Error); strictjson.Unmarshal(answer, refusal) == nil && refusal.Code != "" {
			return refusal
		}
		return fmt.Errorf("%s answered %d %s, and not as Vouchsafe does", req.URL.Redacted(), status, http.StatusText(status))
	}
	if call.Into != nil {
		if err := strictjson.UnmarshalOwn(answer, call.Into); err != nil {
			return fmt.Errorf("the answer of %s cannot be read: %w", req.URL.Redacted(), err)
		}
	}
	return nil
}

// An Answer has been read whole.
type Answer struct {
	Status int
	Header http.Header
	Body   []byte
}

// Exchange sends a request, and reads its whole answer up to a limit.
func Exchange(client *http.Client, req *http.Request) (Answer, error) {
	return exchange(client, req, nil)
}

func exchange(client *http.Client, req *http.Request, stream io.Writer) (Answer, error) {
	resp, err := client.Do(req)
	if err != nil {
		return Answer{}, err
	}
	defer resp.Body.Close()
	if stream != nil && resp.StatusCode == http.StatusOK {
		_, err := io.Copy(stream, resp.Body)
		return Answer{resp.StatusCode, resp.Header, nil}, err
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxAnswer+1))
	if len(body) > maxAnswer {
		err = fmt.Errorf("the answer is larger than %d MiB", maxAnswer>>20)
	}
	return Answer{resp.StatusCode, resp.Header, body}, err
}
