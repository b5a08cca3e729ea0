package httpapi

import (
	"bytes"
	"errors"
	"net/http"
	"sync"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	maxBody = 2 << 20
	// maxPooledBuffer keeps one large request from leaving a large buffer in the pool.
	maxPooledBuffer = 256 << 10
	byteOrderMark   = "\uFEFF"
)

var errTooLarge = api.Errorf(api.BodyTooLarge, "the body exceeds the limit of 2 MiB")

// buffers are reused for the bodies of requests and answers.
var buffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

func getBuffer() *bytes.Buffer { return buffers.Get().(*bytes.Buffer) }

func putBuffer(buffer *bytes.Buffer) {
	buffer.Reset()
	if buffer.Cap() <= maxPooledBuffer {
		buffers.Put(buffer)
	}
}

// readBody sets r.body, without a byte-order mark or white space around it.
func (r *request) readBody() error {
	req := r.echo.Request()
	if req.ContentLength > maxBody {
		return errTooLarge
	}
	// The buffer grows only as bytes arrive, so a Content-Length alone takes no memory.
	r.buffer = getBuffer()
	_, err := r.buffer.ReadFrom(http.MaxBytesReader(r.echo.Response().Writer, req.Body, maxBody))
	if err != nil {
		return readError(err)
	}
	r.body = bytes.TrimSpace(bytes.TrimPrefix(r.buffer.Bytes(), []byte(byteOrderMark)))
	return nil
}

func readError(err error) error {
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return errTooLarge
	}
	if errors.Is(err, errOverloaded) {
		return errOverloaded
	}
	return api.Errorf(api.InvalidRequest, "the body did not arrive whole")
}

// decode reads the body as JSON, and ignores unknown fields. It returns the buffer to the pool, so r.body is then nil.
func decode[In any](r *request) (In, error) {
	var in In
	err := strictjson.Unmarshal(r.body, &in)
	putBuffer(r.buffer)
	r.body = nil
	r.buffer = nil
	if err != nil {
		return in, api.Errorf(api.InvalidRequest, "%v", err)
	}
	return in, nil
}

// decodeKnown reads the body as JSON, and refuses unknown fields. The body may be left out.
func decodeKnown[In any](r *request) (In, error) {
	var in In
	if len(r.body) == 0 {
		return in, nil
	}
	if err := strictjson.UnmarshalKnown(r.body, &in); err != nil {
		return in, api.Errorf(api.InvalidRequest, "%v", err)
	}
	return in, nil
}
