// Package grpcapi serves the core over gRPC, gRPC-Web and Connect. It has no rule of its own.
//
// It guarantees that a call means what the same HTTP request would: it has the same
// credentials, limits, audit records and codes.
package grpcapi

import (
	"context"
	"crypto/x509"
	"errors"
	"net/http"
	"slices"

	"connectrpc.com/connect"
	"connectrpc.com/grpchealth"
	"connectrpc.com/grpcreflect"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
	pb "github.com/vouchsafe-sts/vouchsafe/sts/proto/vouchsafe/v1"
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

// A Call is what the HTTP layer has made of a request.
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

var serviceNames = []string{rpc.AuthzServiceName, rpc.StsServiceName, rpc.TokenServiceName, grpchealth.HealthV1ServiceName}

// Handlers returns the handler of each service, by the path that its methods begin with. Each request must have been through [With].
func Handlers(config Config) map[string]http.Handler {
	s, all := &services{config}, map[string]http.Handler{}
	options := connect.WithHandlerOptions(
		connect.WithReadMaxBytes(config.MaxMessage), connect.WithCompressMinBytes(64<<10), connect.WithInterceptors(connect.UnaryInterceptorFunc(translate)),
		connect.WithCodec(jsonCodec("json")), connect.WithCodec(jsonCodec("json; charset=utf-8")),
	)
	add := func(path string, handler http.Handler) { all[path] = handler }
	reflector := grpcreflect.NewStaticReflector(serviceNames...)
	add(rpc.NewAuthzServiceHandler(s, options))
	add(rpc.NewStsServiceHandler(s, options))
	add(rpc.NewTokenServiceHandler(s, options))
	add(grpchealth.NewHandler(s, options))
	add(grpcreflect.NewHandlerV1(reflector, options))
	add(grpcreflect.NewHandlerV1Alpha(reflector, options))
	return all
}

// Check implements [grpchealth.Checker].
func (s *services) Check(_ context.Context, req *grpchealth.CheckRequest) (*grpchealth.CheckResponse, error) {
	if req.Service != "" && !slices.Contains(serviceNames, req.Service) {
		return nil, api.Errorf(api.NotFound, "there is no such service")
	}
	status := map[bool]grpchealth.Status{true: grpchealth.StatusServing, false: grpchealth.StatusNotServing}[s.Ready() == nil]
	return &grpchealth.CheckResponse{Status: status}, nil
}

var codes = map[int]connect.Code{
	http.StatusBadRequest: connect.CodeInvalidArgument, http.StatusUnauthorized: connect.CodeUnauthenticated, http.StatusForbidden: connect.CodePermissionDenied,
	http.StatusNotFound: connect.CodeNotFound, http.StatusConflict: connect.CodeFailedPrecondition, http.StatusTooManyRequests: connect.CodeResourceExhausted,
	http.StatusServiceUnavailable: connect.CodeUnavailable, http.StatusInternalServerError: connect.CodeInternal,
}

func translate(next connect.UnaryFunc) connect.UnaryFunc {
	return func(ctx context.Context, req connect.AnyRequest) (connect.AnyResponse, error) {
		answer, err := next(ctx, req)
		if err == nil || ctx.Err() != nil {
			return answer, err
		}
		refusal, status := callOf(ctx).Refuse(err)
		failure := connect.NewError(max(codes[status], connect.CodeUnknown), errors.New(refusal.Message))
		failure.Meta().Set("Vouchsafe-Code", string(refusal.Code))
		if detail, err := connect.NewErrorDetail(&pb.Refusal{Code: string(refusal.Code), DecisionId: refusal.DecisionID, Risks: refusal.Risks, RetryAfter: uint32(refusal.RetryAfter)}); err == nil {
			failure.AddDetail(detail)
		}
		return nil, failure
	}
}

// Exhausted wraps a refusal to read a body, so that a call ends with the code resource_exhausted.
func Exhausted(refusal error) error { return connect.NewError(connect.CodeResourceExhausted, refusal) }

// A jsonCodec spells fields as the HTTP API does, and does not leave out "allowed": false.
type jsonCodec string

func (c jsonCodec) Name() string { return string(c) }

func (jsonCodec) Marshal(message any) ([]byte, error) {
	return protojson.MarshalOptions{UseProtoNames: true, EmitDefaultValues: true}.Marshal(message.(proto.Message))
}

func (jsonCodec) Unmarshal(data []byte, message any) error {
	const deepest = 200 // each level of a context counts twice or more, and its own limit is checked later
	if (protojson.UnmarshalOptions{DiscardUnknown: true, RecursionLimit: deepest}).Unmarshal(data, message.(proto.Message)) != nil {
		return errors.New("the JSON is malformed, has a member twice, or has a value of the wrong type") // the library would quote the value, which may be a token
	}
	return nil
}
