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
	defaultTimeout = 30 * time.Second
	streamTimeout  = time.Hour
	maxAnswerBytes = 64 << 20
	// maxForwardedHeaderBytes is the longest request id that the server accepts.
	maxForwardedHeaderBytes = 128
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
	if !isServerURL(base) {
		return nil, errors.New("the server's URL must be like https://host:port, with or without a path")
	}
	return &Client{base: strings.TrimRight(base, "/"), http: Bounded(httpClient), apiKey: apiKey}, nil
}

func isServerURL(text string) bool {
	u, err := url.Parse(text)
	if err != nil {
		return false
	}
	isHTTP := u.Scheme == "http" || u.Scheme == "https"
	return isHTTP && u.Host != "" && u.RawQuery == ""
}

// Bounded returns a copy of httpClient, which may be nil, that has a time limit and follows no redirect.
func Bounded(httpClient *http.Client) *http.Client {
	var c http.Client
	if httpClient != nil {
		c = *httpClient
	}
	defaults, ok := http.DefaultTransport.(*http.Transport)
	if ok && c.Transport == nil {
		transport := defaults.Clone()
		transport.MaxIdleConnsPerHost = transport.MaxIdleConns // there is only one host
		c.Transport = transport
	}
	if c.Timeout == 0 {
		c.Timeout = defaultTimeout
	}
	// A redirect could take the credential to another server.
	c.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &c
}

// A Call is one request.
type Call struct {
	Method string
	Path   string
	Body   any // encoded as JSON unless nil
	Into   any // the answer is decoded into it unless nil
	Header map[string]string
	// Bearer, if set, is sent in place of the client's own token.
	Bearer string
	// Stream, if not nil, gets a successful answer as it comes, whatever its size, for up to an hour.
	Stream io.Writer
	// ETag, if not nil, is set to the answer's ETag.
	ETag *string
}

type originKey struct{}

// OnBehalfOf returns a request whose context makes calls carry its request id and its trace.
func OnBehalfOf(r *http.Request) *http.Request {
	return r.WithContext(context.WithValue(r.Context(), originKey{}, r.Header))
}

// URL returns the URL of a route.
func (c *Client) URL(path string) string { return c.base + path }

// Do makes a call. If the client's own token is refused, it gets a new one and tries once more.
func (c *Client) Do(ctx context.Context, call Call) error {
	if call.Bearer != "" {
		return c.send(ctx, call, call.Bearer)
	}
	bearer, err := c.Token(ctx)
	if err != nil {
		return err
	}
	err = c.send(ctx, call, bearer)
	if c.apiKey == "" || api.CodeOf(err) != api.Unauthenticated {
		return err
	}

	// The token may have been revoked, or its signing key retired.
	c.discardToken(bearer)
	bearer, err = c.Token(ctx)
	if err != nil {
		return err
	}
	return c.send(ctx, call, bearer)
}

func (c *Client) send(ctx context.Context, call Call, bearer string) error {
	req, err := c.newRequest(ctx, call, bearer)
	if err != nil {
		return err
	}
	client := c.http
	if call.Stream != nil {
		streaming := *c.http
		streaming.Timeout = streamTimeout
		client = &streaming
	}
	answer, err := exchange(client, req, call.Stream)
	if err != nil {
		return err
	}
	if call.ETag != nil {
		*call.ETag = answer.Header.Get("ETag")
	}
	if answer.Status < http.StatusOK || answer.Status >= http.StatusMultipleChoices {
		return answerError(req, answer)
	}
	if call.Into == nil {
		return nil
	}
	if err := strictjson.UnmarshalOwn(answer.Body, call.Into); err != nil {
		return fmt.Errorf("the answer of %s cannot be read: %w", req.URL.Redacted(), err)
	}
	return nil
}

func (c *Client) newRequest(ctx context.Context, call Call, bearer string) (*http.Request, error) {
	var body []byte
	if call.Body != nil {
		var err error
		body, err = strictjson.Marshal(call.Body)
		if err != nil {
			return nil, err
		}
	}
	req, err := http.NewRequestWithContext(ctx, call.Method, c.base+call.Path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	if bearer != "" {
		req.Header.Set("Authorization", "Bearer "+bearer)
	}
	copyTraceHeaders(ctx, req.Header)
	for name, value := range call.Header {
		req.Header.Set(name, value)
	}
	return req, nil
}

// copyTraceHeaders copies the request id and trace of the request that was given to [OnBehalfOf], if any.
func copyTraceHeaders(ctx context.Context, to http.Header) {
	from, ok := ctx.Value(originKey{}).(http.Header)
	if !ok {
		return
	}
	for _, name := range []string{"X-Request-Id", "Traceparent"} {
		value := from.Get(name)
		if value != "" && len(value) <= maxForwardedHeaderBytes {
			to.Set(name, value)
		}
	}
}

// answerError returns the [*api.Error] in an unsuccessful answer, or describes an answer that has none.
func answerError(req *http.Request, answer Answer) error {
	refusal := new(api.Error)
	err := strictjson.Unmarshal(answer.Body, refusal)
	if err == nil && refusal.Code != "" {
		return refusal
	}
	return fmt.Errorf("%s answered %d %s, and not as Vouchsafe does",
		req.URL.Redacted(), answer.Status, http.StatusText(answer.Status))
}

// An Answer is a response whose body has been read.
type Answer struct {
	Status int
	Header http.Header
	Body   []byte
}

// Exchange sends a request, and reads its answer up to a size limit.
func Exchange(client *http.Client, req *http.Request) (Answer, error) {
	return exchange(client, req, nil)
}

// exchange copies the body of a 200 answer to stream, if that is not nil.
func exchange(client *http.Client, req *http.Request, stream io.Writer) (Answer, error) {
	resp, err := client.Do(req)
	if err != nil {
		return Answer{}, err
	}
	defer resp.Body.Close()
	answer := Answer{Status: resp.StatusCode, Header: resp.Header}
	if stream != nil && resp.StatusCode == http.StatusOK {
		_, err := io.Copy(stream, resp.Body)
		return answer, err
	}
	answer.Body, err = io.ReadAll(io.LimitReader(resp.Body, maxAnswerBytes+1))
	if len(answer.Body) > maxAnswerBytes {
		return answer, fmt.Errorf("the answer is larger than %d MiB", maxAnswerBytes>>20)
	}
	return answer, err
}
