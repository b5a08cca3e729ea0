package httpapi

import (
	"bytes"
	"context"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/limit"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/grpcapi"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file bounds the memory of requests in progress. One sender can take only a share of each bound.

const (
	mostRequests = 10_000
	// Up to quietRequests, nobody asks who sent one, as that would slow every decision.
	quietRequests = mostRequests / 2

	// mostBytes bounds the bodies above smallBody. Small ones do not count, so large ones never crowd out decisions.
	mostBytes = 32 << 20
	smallBody = 128 << 10

	// Decoded, a body may take fifty times its size. So of the bodies
	// above tinyBody, only mostDecoded bytes of one sender's are worked on at once.
	mostDecoded = maxBody
	tinyBody    = 16 << 10
	// mostWaiting bounds the small bodies that wait for that.
	mostWaiting = 16 << 20
	longestWait = 5 * time.Second
)

var errOverloaded = &api.Error{
	Code:       api.RateLimited,
	Message:    "the server has too many requests in progress; try again",
	RetryAfter: 1,
}

// manifestPaths are the routes that plan a manifest, which can take seconds.
var manifestPaths = []string{"/apply", "/replay", "/trial"}

// A sender is who a request counts against.
type sender struct {
	// account is that of a valid bearer token, or empty.
	account string
	address string
}

func (s sender) String() string {
	if s.account != "" {
		return "account " + s.account
	}
	return "address " + s.address
}

// senderOf verifies the request's token, so it is called only for a large request or on a busy server.
func (s *server) senderOf(r *request) sender {
	authority, err := s.Service.Authority(r.caller)
	if err != nil {
		return sender{address: r.caller.SourceIP}
	}
	return sender{account: authority.Account()}
}

// A load is what the requests in progress hold.
type load struct {
	requests atomic.Int64
	// crowd has the requests beyond quietRequests.
	crowd   *limit.Budget
	bytes   *limit.Budget
	waiting *limit.Budget
	// Manifests have a pool of their own, so that retiring a release of a large set waits for none.
	small, large, manifests *limit.Pool

	senderOf func(*request) sender
}

func newLoad(senderOf func(*request) sender) *load {
	newBudget := func(capacity int) *limit.Budget { return limit.NewBudget(capacity, capacity*3/4) }
	newPool := func() *limit.Pool { return limit.NewPool(mostDecoded*3/2, mostDecoded) }
	return &load{
		crowd:     newBudget(mostRequests - quietRequests),
		bytes:     newBudget(mostBytes),
		waiting:   newBudget(mostWaiting),
		small:     newPool(),
		large:     newPool(),
		manifests: newPool(),
		senderOf:  senderOf,
	}
}

// enter counts a request. What it returns must be passed to [load.leave].
func (l *load) enter(r *request) (crowding string, err error) {
	if l.requests.Add(1) <= quietRequests {
		return "", nil
	}
	l.requests.Add(-1)
	crowding = l.senderOf(r).String()
	if !l.crowd.Take(crowding, 1) {
		return "", errOverloaded
	}
	return crowding, nil
}

func (l *load) leave(crowding string) {
	if crowding == "" {
		l.requests.Add(-1)
	} else {
		l.crowd.Return(crowding, 1)
	}
}

// weigh returns the size of a JSON body for [load.takeTurn].
// A small one that is mostly text, such as evidence, counts for less.
func weigh(body []byte) int {
	if len(body) <= tinyBody || len(body) > smallBody {
		return len(body)
	}
	const densest = len(`{"":1},`)
	values := bytes.Count(body, []byte("{")) + bytes.Count(body, []byte("[")) + bytes.Count(body, []byte(","))
	return min(len(body), densest*values)
}

// takeTurn waits until a body may be decoded, and returns what ends that turn.
// The turn also ends when the answer begins, so that a client which reads none keeps none.
func (l *load) takeTurn(r *request, path string, size int) (done func(), err error) {
	if size <= tinyBody {
		return func() {}, nil
	}
	done, err = l.admit(r.ctx, l.senderOf(r), path, size)
	if err != nil {
		return nil, err
	}
	r.echo.Response().Before(done)
	return done, nil
}

func (l *load) admit(ctx context.Context, from sender, path string, size int) (done func(), err error) {
	pool := l.large // mostBytes bounds those that wait for it
	if size <= smallBody {
		if !l.waiting.Take(from.String(), size) {
			return nil, errOverloaded
		}
		defer l.waiting.Return(from.String(), size)
		pool = l.small
	}
	if from.account != "" && slices.Contains(manifestPaths, path) {
		pool = l.manifests
	}
	ctx, cancel := context.WithTimeout(ctx, longestWait)
	defer cancel()
	// All who show no token have one share together, since addresses are easy to come by.
	done, err = pool.Acquire(ctx, from.account, size)
	if err != nil {
		return nil, errOverloaded
	}
	return done, nil
}

// A countedBody adds to the load only what has arrived, so a slow client holds little.
type countedBody struct {
	io.ReadCloser
	budget *limit.Budget
	// identify gives sender, once the body has turned out to be large.
	identify func() sender
	sender   string
	read     int
	counted  int
}

// count returns what ends the counting of a request's body.
func (l *load) count(r *request) (done func()) {
	req := r.echo.Request()
	if req.ContentLength >= 0 && req.ContentLength <= smallBody {
		return func() {}
	}
	body := &countedBody{ReadCloser: req.Body, budget: l.bytes, identify: func() sender { return l.senderOf(r) }}
	req.Body = body
	return func() {
		req.Body = body.ReadCloser
		if body.counted > 0 {
			l.bytes.Return(body.sender, body.counted)
		}
	}
}

func (b *countedBody) Read(into []byte) (int, error) {
	n, err := b.ReadCloser.Read(into)
	b.read += n
	if n == 0 || b.read <= smallBody {
		return n, err
	}
	if b.sender == "" {
		b.sender = b.identify().String()
	}
	if !b.budget.Take(b.sender, n) {
		return 0, grpcapi.Exhausted(errOverloaded)
	}
	b.counted += n
	return n, err
}
