package httpapi

import (
	"io"
	"net/http"
	"sync/atomic"

	"github.com/vouchsafe-sts/vouchsafe/internal/grpcapi"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// These bound the memory of requests in progress. A small body is not counted, so that large ones never crowd out decisions.
const mostRequests, mostBytes, smallBody = 10_000, 32 << 20, 128 << 10

var errOverloaded = &api.Error{Code: api.RateLimited, Message: "the server has too many requests in progress; try again", RetryAfter: 1}

// A load is what the requests in progress hold.
type load struct{ requests, bytes atomic.Int64 }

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
