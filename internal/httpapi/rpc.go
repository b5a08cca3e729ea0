package httpapi

import (
	"net/http"
	"strings"

	"github.com/labstack/echo/v4"

	"github.com/vouchsafe-sts/vouchsafe/internal/grpcapi"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// mountRPC serves the RPC services beside the table. They read their own bodies, as some are streams.
func (s *server) mountRPC(e *echo.Echo) {
	for path, service := range grpcapi.Handlers(grpcapi.Config{Service: s.Service, Desk: s.Desk, Ready: s.Ready, MaxMessage: maxBody}) {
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
