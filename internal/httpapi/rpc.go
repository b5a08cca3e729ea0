package httpapi

import (
	"bytes"
	"io"
	"net/http"
	"strings"

	"github.com/labstack/echo/v4"

	"github.com/vouchsafe-sts/vouchsafe/internal/grpcapi"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// mountRPC serves the RPC services beside the table. They read their own bodies, as some are streams.
func (s *server) mountRPC(e *echo.Echo) {
	for path, service := range grpcapi.Handlers(grpcapi.Config{Service: s.Service, Desk: s.Desk, Ready: s.Ready, MaxMessage: maxBody}) {
		if !strings.HasPrefix(path, "/grpc.") { // those are streams, or have nothing to decode
			service = s.inTurn(service)
		}
		for _, prefix := range prefixes {
			handler := http.StripPrefix(prefix, service)
			e.POST(prefix+path+"*", s.serve(Route{Method: "RPC", Path: strings.TrimSuffix(path, "/"), handle: func(r *request) (any, error) {
				call := &grpcapi.Call{Caller: r.caller, Certificate: r.certificate(), Refuse: func(err error) (*api.Error, int) {
					refusal := s.refusalOf(r.echo, err)
					return refusal, StatusOf(refusal.Code)
				}}
				return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) { handler.ServeHTTP(w, grpcapi.With(req, call)) }), nil
			}}, nil))
		}
	}
}

// inTurn reads a call's one message ahead, and waits as other requests of its size do. Any error reaches the service as one of reading.
func (s *server) inTurn(service http.Handler) http.Handler {
	const framing, bestCompression = 16, 1032
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		message, err := io.ReadAll(io.LimitReader(req.Body, maxBody+framing))
		size, rest := len(message), io.Reader(req.Body)
		if encoding := req.Header.Get("Grpc-Encoding") + req.Header.Get("Content-Encoding"); encoding != "" && encoding != "identity" {
			size *= bestCompression
		}
		if err != nil {
			message, rest = nil, failedBody{err}
		} else if done, err := s.load.admit(req.Context(), min(size, maxBody)); err != nil {
			message, rest = nil, failedBody{grpcapi.Exhausted(err)}
		} else {
			defer done()
		}
		req.Body = io.NopCloser(io.MultiReader(bytes.NewReader(message), rest))
		service.ServeHTTP(w, req)
	})
}

type failedBody struct{ err error }

func (b failedBody) Read([]byte) (int, error) { return 0, b.err }
