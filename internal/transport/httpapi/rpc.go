package httpapi

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"io"
	"net/http"
	"strings"

	"github.com/labstack/echo/v4"

	"github.com/vouchsafe-sts/vouchsafe/internal/transport/grpcapi"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// mountRPC serves the RPC services beside the table. They decode their own bodies, and word their own refusals.
func (s *server) mountRPC(e *echo.Echo) {
	config := grpcapi.Config{Service: s.Service, SignIn: s.SignIn, Ready: s.Ready, MaxMessage: maxBody}
	for path, service := range grpcapi.Handlers(config) {
		// Health and reflection may stream, and have next to nothing to decode.
		mayStream := strings.HasPrefix(path, "/grpc.")
		for _, prefix := range prefixes {
			route := Route{
				Method: "RPC",
				Path:   strings.TrimSuffix(path, "/"),
				handle: s.rpcHandler(http.StripPrefix(prefix, service), mayStream),
				spec:   spec{isRPC: true},
			}
			e.POST(prefix+path+"*", s.serve(route))
		}
	}
}

// rpcHandler passes a request to a service, together with its caller.
func (s *server) rpcHandler(service http.Handler, mayStream bool) handler {
	return func(r *request) (any, error) {
		call := &grpcapi.Call{
			Caller:      r.caller,
			Certificate: r.certificate(),
			Refuse: func(err error) (*api.Error, int) {
				refusal := s.refusalOf(r.echo, err)
				return refusal, StatusOf(refusal.Code)
			},
		}
		return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			req = grpcapi.With(req, call)
			if !mayStream {
				req.Body = io.NopCloser(s.bufferMessage(r, req))
			}
			service.ServeHTTP(w, req)
		}), nil
	}
}

const (
	// A gRPC frame begins with one byte of flags and four of length.
	frameFlagsSize  = 1
	frameHeaderSize = frameFlagsSize + 4
	// maxRPCBody is a little over maxBody. The service refuses what lies in between, and says by how much.
	maxRPCBody = maxBody + 64
	gzipMagic  = "\x1f\x8b"
)

// bufferMessage reads a call's one message, waits as other requests of its size do, and returns the body
// for the service. A refusal reaches the service as an error in reading, which it words for its protocol.
func (s *server) bufferMessage(r *request, req *http.Request) io.Reader {
	body, err := io.ReadAll(io.LimitReader(req.Body, maxRPCBody+1))
	if len(body) > maxRPCBody {
		return failingReader{grpcapi.Exhausted(errTooLarge)}
	}
	if err != nil {
		return failingReader{err}
	}
	size := expandedSize(body, req.Header.Get("Content-Type"))
	if err := s.admission.waitToDecode(r, size, false); err != nil {
		return failingReader{grpcapi.Exhausted(err)}
	}
	return bytes.NewReader(body)
}

// expandedSize returns how many bytes the service will decode, at most.
// Otherwise a small compressed body could take a large one's memory without waiting.
func expandedSize(body []byte, contentType string) int {
	contentType = strings.ToLower(strings.TrimSpace(contentType))
	isFramed := strings.HasPrefix(contentType, "application/grpc") && len(body) >= frameHeaderSize
	if isFramed {
		messageSize := int(binary.BigEndian.Uint32(body[frameFlagsSize:]))
		body = body[frameHeaderSize:]
		if messageSize < len(body) {
			return maxBody // there is a second message
		}
	}
	size := max(len(body), gunzippedSize(body))
	return min(size, maxBody)
}

// gunzippedSize counts up to maxBody. It returns zero for what is not gzip.
func gunzippedSize(body []byte) int {
	if !bytes.HasPrefix(body, []byte(gzipMagic)) {
		return 0
	}
	reader, err := gzip.NewReader(bytes.NewReader(body))
	if err != nil {
		return 0
	}
	size, _ := io.CopyN(io.Discard, reader, maxBody) // the service reports any fault
	return int(size)
}

type failingReader struct{ err error }

func (r failingReader) Read([]byte) (int, error) { return 0, r.err }
