package httpapi

import (
	"bytes"
	"context"
	"io"
	"sync/atomic"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/limit"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/grpcapi"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file decides which requests are worked on, and so bounds their memory. A request passes up to three limits:
//
//  1. on the bytes of bodies that are in memory,
//  2. on the number of requests,
//  3. on the bytes that are being decoded. Only for this one does it wait.
//
// Each limit is a [limit.Pool], of which one sender gets only a share, so no account can crowd out another.
// An ordinary decision touches none of the pools, only one atomic counter.
//
// The figures below are from a server that may have 512 MiB. It peaks at about 300 MiB under a flood of
// 200 bodies of 2 MiB, or of 3,000 bodies of 118 KiB, all of the JSON that is most expensive to decode.

const (
	maxRequests = 10_000
	// The first maxUnattributedRequests count against no sender, because finding the sender slows a decision.
	maxUnattributedRequests = maxRequests / 2

	// A body is small up to maxSmallBody, medium up to maxMediumBody (as a batch of decisions is), and then large.
	maxSmallBody  = 16 << 10
	maxMediumBody = 128 << 10

	maxLargeBytes         = 32 << 20
	maxWaitingMediumBytes = 16 << 20

	// Decoded, a body may take fifty times its size, so only so many bytes of each class are decoded at once.
	maxDecodingPerSender = maxBody
	maxDecoding          = maxDecodingPerSender * 3 / 2
	maxDecodeWait        = 5 * time.Second
)

var errOverloaded = &api.Error{
	Code:       api.RateLimited,
	Message:    "the server has too many requests in progress; try again",
	RetryAfter: 1,
}

// admission has the limits of one server. It is safe for concurrent use.
type admission struct {
	// senderOf verifies the request's token, so it is called only for a large request or on a busy server.
	senderOf func(*request) sender

	unattributedRequests atomic.Int64
	// furtherRequests counts the requests beyond maxUnattributedRequests.
	furtherRequests *limit.Pool

	// Without either of these, one of the floods runs the server out of memory. They are
	// separate so that slow senders of large bodies cannot get batches of decisions refused.
	largeBytes         *limit.Pool
	waitingMediumBytes *limit.Pool

	// Without these, the first flood runs the server out of memory. With one pool for all three, a batch of
	// decisions takes 2.9 s beside that flood instead of 0.01 to 0.7 s, and retiring a release from a large
	// reference set waits until a manifest has been planned.
	decodingMedium    *limit.Pool
	decodingLarge     *limit.Pool
	decodingManifests *limit.Pool
}

func newAdmission(senderOf func(*request) sender) *admission {
	// One sender may have three quarters of a limit that refuses.
	newRefusingPool := func(capacity int) *limit.Pool { return limit.NewPool(capacity, capacity*3/4) }
	return &admission{
		senderOf:           senderOf,
		furtherRequests:    newRefusingPool(maxRequests - maxUnattributedRequests),
		largeBytes:         newRefusingPool(maxLargeBytes),
		waitingMediumBytes: newRefusingPool(maxWaitingMediumBytes),
		decodingMedium:     limit.NewPool(maxDecoding, maxDecodingPerSender),
		decodingLarge:      limit.NewPool(maxDecoding, maxDecodingPerSender),
		decodingManifests:  limit.NewPool(maxDecoding, maxDecodingPerSender),
	}
}

// A reservation is what one request has taken of the limits.
type reservation struct {
	// body is nil unless the body may be large.
	body *meteredBody
	// A request that has been counted is unattributed, or else has the name of its sender in countedAgainst.
	unattributed   bool
	countedAgainst string
	// endDecoding is nil unless the request has a place in one of the decoding pools.
	endDecoding func()
}

// admit reads a request's body, and returns when the request may be worked on.
// Whether or not it fails, the caller must call [admission.release].
func (a *admission) admit(r *request, route *Route) error {
	a.meterBody(r)
	if route.isRPC {
		// An RPC's refusals are worded by its protocol, so [server.bufferMessage] reads it and waits.
		return a.countRequest(r)
	}
	if err := r.readBody(); err != nil {
		return err
	}
	if err := a.countRequest(r); err != nil {
		return err
	}
	return a.waitToDecode(r, decodeCost(r.body), route.plansManifest)
}

// release gives back all that a request has taken.
func (a *admission) release(r *request) {
	taken := r.reservation
	r.reservation = reservation{}
	if taken.endDecoding != nil {
		taken.endDecoding()
	}
	if taken.unattributed {
		a.unattributedRequests.Add(-1)
	}
	if taken.countedAgainst != "" {
		a.furtherRequests.Release(taken.countedAgainst, 1)
	}
	if taken.body != nil {
		taken.body.release()
	}
}

func (a *admission) countRequest(r *request) error {
	if a.unattributedRequests.Add(1) <= maxUnattributedRequests {
		r.reservation.unattributed = true
		return nil
	}
	a.unattributedRequests.Add(-1)
	name := a.senderOf(r).String()
	if !a.furtherRequests.TryAcquire(name, 1) {
		return errOverloaded
	}
	r.reservation.countedAgainst = name
	return nil
}

// decodeCost returns the size that a JSON body counts as while it is decoded.
// A medium one that is mostly text, such as evidence, counts for less than its length.
func decodeCost(body []byte) int {
	if len(body) <= maxSmallBody || len(body) > maxMediumBody {
		return len(body)
	}
	const costPerValue = len(`{"":1},`) // the JSON that takes the most memory for its size
	values := bytes.Count(body, []byte("{")) + bytes.Count(body, []byte("[")) + bytes.Count(body, []byte(","))
	return min(len(body), costPerValue*values)
}

// waitToDecode waits until a body that counts as size bytes may be decoded.
func (a *admission) waitToDecode(r *request, size int, isManifest bool) error {
	if size <= maxSmallBody {
		return nil
	}
	from := a.senderOf(r)
	pool := a.decodingLarge // largeBytes bounds those that wait for it
	if size <= maxMediumBody {
		if !a.waitingMediumBytes.TryAcquire(from.String(), size) {
			return errOverloaded
		}
		defer a.waitingMediumBytes.Release(from.String(), size)
		pool = a.decodingMedium
	}
	// A request without a token will plan nothing, and must not delay those that will.
	if isManifest && from.account != "" {
		pool = a.decodingManifests
	}

	ctx, cancel := context.WithTimeout(r.ctx, maxDecodeWait)
	defer cancel()
	// All requests without a token have one share together, since addresses are easy to come by.
	endDecoding, err := pool.Acquire(ctx, from.account, size)
	if err != nil {
		return errOverloaded
	}
	r.reservation.endDecoding = endDecoding
	// Give the place up when the answer begins, or a client that reads no answer would keep it.
	r.echo.Response().Before(endDecoding)
	return nil
}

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

func (s *server) senderOf(r *request) sender {
	authority, err := s.Service.Authority(r.caller)
	if err != nil {
		return sender{address: r.caller.SourceIP}
	}
	return sender{account: authority.Account()}
}

// A meteredBody counts a large body against largeBytes as it arrives, so a slow client takes little of that limit.
type meteredBody struct {
	io.ReadCloser
	admission *admission
	request   *request
	// sender is set once the body has turned out to be large.
	sender   string
	read     int
	acquired int
}

// meterBody wraps the body of a request, unless its length shows that it is not large.
func (a *admission) meterBody(r *request) {
	req := r.echo.Request()
	if req.ContentLength >= 0 && req.ContentLength <= maxMediumBody {
		return
	}
	r.reservation.body = &meteredBody{ReadCloser: req.Body, admission: a, request: r}
	req.Body = r.reservation.body
}

func (b *meteredBody) Read(into []byte) (int, error) {
	n, err := b.ReadCloser.Read(into)
	b.read += n
	if n == 0 || b.read <= maxMediumBody {
		return n, err
	}
	if b.sender == "" {
		b.sender = b.admission.senderOf(b.request).String()
	}
	if !b.admission.largeBytes.TryAcquire(b.sender, n) {
		return 0, grpcapi.Exhausted(errOverloaded)
	}
	b.acquired += n
	return n, err
}

// release gives back the bytes, and unwraps the body: net/http looks at its type to see whether any is left unread.
func (b *meteredBody) release() {
	b.request.echo.Request().Body = b.ReadCloser
	if b.acquired > 0 {
		b.admission.largeBytes.Release(b.sender, b.acquired)
	}
}
