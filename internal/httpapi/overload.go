package httpapi

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/labstack/echo/v4"
	"golang.org/x/sync/semaphore"

	"github.com/vouchsafe-sts/vouchsafe/internal/grpcapi"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// These bound the memory of requests in progress. A small body is not counted, so that large ones never crowd out decisions.
const mostRequests, mostBytes, smallBody = 10_000, 32 << 20, 128 << 10

var errOverloaded = &api.Error{Code: api.RateLimited, Message: "the server has too many requests in progress; try again", RetryAfter: 1}

// Decoded, a body may take fifty times its size. So only so many bytes of bodies above tinyBody are worked on at once.
const mostDecoded, tinyBody, mostWaiting, longestWait = maxBody, 16 << 10, 16 << 20, 5 * time.Second

// A load is what the requests in progress hold.
type load struct {
	requests, bytes, waiting atomic.Int64
	small, large             *semaphore.Weighted
}

func newLoad() *load {
	return &load{small: semaphore.NewWeighted(mostDecoded), large: semaphore.NewWeighted(mostDecoded)}
}

// weigh returns the size of a JSON body for [load.admit]. A small one that is mostly text, such as evidence, counts for less.
func weigh(body []byte) int {
	if len(body) <= tinyBody || len(body) > smallBody {
		return len(body)
	}
	const densest = len(`{"":1},`)
	return min(len(body), densest*(bytes.Count(body, []byte("{"))+bytes.Count(body, []byte("["))+bytes.Count(body, []byte(","))))
}

// takeTurn is [load.admit] for a turn that ends when the answer begins, so that a client which reads none keeps none.
func (l *load) takeTurn(ctx context.Context, response *echo.Response, size int) (done func(), err error) {
	if done, err = l.admit(ctx, size); err == nil && size > tinyBody {
		done = sync.OnceFunc(done)
		response.Before(done)
	}
	return done, err
}

// admit waits for the turn of a request whose body has arrived, and returns what ends that turn.
func (l *load) admit(ctx context.Context, size int) (done func(), err error) {
	if size <= tinyBody {
		return func() {}, nil
	}
	turns := l.large // mostBytes bounds those that wait for it
	if size <= smallBody {
		defer l.waiting.Add(-int64(size))
		if turns = l.small; l.waiting.Add(int64(size)) > mostWaiting {
			return nil, errOverloaded
		}
	}
	ctx, cancel := context.WithTimeout(ctx, longestWait)
	defer cancel()
	if turns.Acquire(ctx, int64(size)) != nil {
		return nil, errOverloaded
	}
	return func() { turns.Release(int64(size)) }, nil
}

// A countedBody adds to the load only what has arrived, so a slow client holds little.
type countedBody struct {
	io.ReadCloser
	load          *load
	read, counted int64
}

// count returns what ends the counting of a request's body.
func (l *load) count(req *http.Request) (done func()) {
	if req.ContentLength >= 0 && req.ContentLength <= smallBody {
		return func() {}
	}
	body := &countedBody{ReadCloser: req.Body, load: l}
	req.Body = body
	return func() { req.Body = body.ReadCloser; l.bytes.Add(-body.counted) }
}

func (b *countedBody) Read(into []byte) (int, error) {
	n, err := b.ReadCloser.Read(into)
	if b.read += int64(n); b.read > smallBody {
		if b.counted += int64(n); b.load.bytes.Add(int64(n)) > mostBytes {
			return 0, grpcapi.Exhausted(errOverloaded)
		}
	}
	return n, err
}
