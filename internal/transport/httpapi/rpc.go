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
	for path, service := range grpcapi.Handlers(grpcapi.Config{Service: s.Service, SignIn: s.SignIn, Ready: s.Ready, MaxMessage: maxBody}) {
		streams := strings.HasPrefix(path, "/grpc.") // health and reflection, which have next to nothing to decode
		for _, prefix := range prefixes {
			handler := http.StripPrefix(prefix, service)
			e.POST(prefix+path+"*", s.serve(Route{Method: "RPC", Path: strings.TrimSuffix(path, "/"), handle: func(r *request) (any, error) {
				call := &grpcapi.Call{Caller: r.caller, Certificate: r.certificate(), Refuse: func(err error) (*api.Error, int) {
					refusal := s.refusalOf(r.echo, err)
					return refusal, StatusOf(refusal.Code)
				}}
				return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
					if req = grpcapi.With(req, call); !streams {
						defer s.readAhead(req, r)()
					}
					handler.ServeHTTP(w, req)
				}), nil
			}}, nil))
		}
	}
}

const frameHeader = 5 // of gRPC: a flag and a length

// readAhead takes in a call's one message, and waits for a turn as other requests of its size do. It returns
// what ends that turn. Any refusal reaches the service as an error in reading, which it words for its protocol.
func (s *server) readAhead(req *http.Request, r *request) (done func()) {
	const most = maxBody + 64 // the service refuses what lies in between, and says by how much
	body, err := io.ReadAll(io.LimitReader(req.Body, most+1))
	if len(body) > most {
		err = grpcapi.Exhausted(errTooLarge)
	} else if err == nil {
		if done, err = s.load.takeTurn(r, req.URL.Path, expandedSize(body, req.Header.Get("Content-Type"))); err == nil {
			req.Body = io.NopCloser(bytes.NewReader(body))
			return done
		}
		err = grpcapi.Exhausted(err)
	}
	req.Body = io.NopCloser(failedBody{err})
	return func() {}
}

// expandedSize returns how many bytes the service will decode, at most.
func expandedSize(body []byte, contentType string) int {
	if strings.HasPrefix(strings.ToLower(strings.TrimSpace(contentType)), "application/grpc") && len(body) >= frameHeader {
		if int(binary.BigEndian.Uint32(body[1:])) < len(body)-frameHeader {
			return maxBody // there is a second message
		}
		body = body[frameHeader:]
	}
	var expanded int64
	if bytes.HasPrefix(body, []byte("\x1f\x8b")) {
		if reader, err := gzip.NewReader(bytes.NewReader(body)); err == nil {
			expanded, _ = io.CopyN(io.Discard, reader, maxBody) // the service reports any fault
		}
	}
	return min(max(len(body), int(expanded)), maxBody)
}

type failedBody struct{ err error }

func (b failedBody) Read([]byte) (int, error) { return 0, b.err }
