// Package grpcapi serves the core over gRPC, gRPC-Web and Connect. It makes no access decision of its own.
//
// It guarantees that a call means what the same HTTP request would: it has the same
// credentials, limits, audit records and codes.
package grpcapi

import (
	"context"
	"crypto/x509"
	"net/http"
	"slices"

	"connectrpc.com/connect"
	"connectrpc.com/grpchealth"
	"connectrpc.com/grpcreflect"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
	rpc "github.com/vouchsafe-sts/vouchsafe/sts/proto/vouchsafe/v1/vouchsafev1connect"
)

// Config holds what the services call.
type Config struct {
	Service *sts.Service
	SignIn  *signin.Service
	// Ready returns why the server should get no traffic, or nil.
	Ready func() error
	// MaxMessage is in bytes.
	MaxMessage int
}

// A Call is what the HTTP layer knows about a request.
type Call struct {
	Caller sts.Caller
	// Certificate is the client's, if TLS has verified one.
	Certificate *x509.Certificate
	// Refuse returns an error as the caller may see it, and its HTTP status.
	Refuse func(error) (*api.Error, int)
}

type callKey struct{}

// With returns a request that carries its call.
func With(r *http.Request, call *Call) *http.Request {
	return r.WithContext(context.WithValue(r.Context(), callKey{}, call))
}

func callOf(ctx context.Context) *Call { return ctx.Value(callKey{}).(*Call) }

var serviceNames = []string{
	rpc.AuthzServiceName,
	rpc.StsServiceName,
	rpc.TokenServiceName,
	grpchealth.HealthV1ServiceName,
}

// Smaller answers are not worth compressing.
const minCompressedBytes = 64 << 10

// Handlers returns the handler of each service, by the path that its methods begin with.
// Each request must have been through [With].
func Handlers(config Config) map[string]http.Handler {
	s := &services{config}
	options := connect.WithHandlerOptions(
		connect.WithReadMaxBytes(config.MaxMessage),
		connect.WithCompressMinBytes(minCompressedBytes),
		connect.WithInterceptors(connect.UnaryInterceptorFunc(translateErrors)),
		connect.WithCodec(jsonCodec("json")),
		connect.WithCodec(jsonCodec("json; charset=utf-8")),
	)
	handlers := map[string]http.Handler{}
	add := func(path string, handler http.Handler) { handlers[path] = handler }
	reflector := grpcreflect.NewStaticReflector(serviceNames...)
	add(rpc.NewAuthzServiceHandler(s, options))
	add(rpc.NewStsServiceHandler(s, options))
	add(rpc.NewTokenServiceHandler(s, options))
	add(grpchealth.NewHandler(s, options))
	add(grpcreflect.NewHandlerV1(reflector, options))
	add(grpcreflect.NewHandlerV1Alpha(reflector, options))
	return handlers
}

// Check implements [grpchealth.Checker].
func (s *services) Check(_ context.Context, req *grpchealth.CheckRequest) (*grpchealth.CheckResponse, error) {
	if req.Service != "" && !slices.Contains(serviceNames, req.Service) {
		return nil, api.Errorf(api.NotFound, "there is no such service")
	}
	status := grpchealth.StatusNotServing
	if s.Ready() == nil {
		status = grpchealth.StatusServing
	}
	return &grpchealth.CheckResponse{Status: status}, nil
}
