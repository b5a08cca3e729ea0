package grpcapi_test

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"math"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"

	"connectrpc.com/connect"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	health "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	reflection "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
	pb "github.com/vouchsafe-sts/vouchsafe/sts/proto/vouchsafe/v1"
	rpc "github.com/vouchsafe-sts/vouchsafe/sts/proto/vouchsafe/v1/vouchsafev1connect"
)

// dial uses grpc-go, which shares no code with the server's side.
func dial(tb testing.TB, s *Server, security credentials.TransportCredentials) *grpc.ClientConn {
	_, address, _ := strings.Cut(s.URL, "://")
	conn := Must(grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(security)))
	tb.Cleanup(func() { conn.Close() })
	return conn
}

func as(ctx context.Context, bearer string) context.Context {
	if ctx = metadata.AppendToOutgoingContext(ctx, "x-request-id", "r-1"); bearer == "" {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+bearer)
}

type method struct {
	route, procedure string
	in, out          proto.Message
}

var (
	evaluate = method{"/authz/evaluate", rpc.AuthzServiceEvaluateProcedure, new(pb.EvaluateRequest), new(pb.EvaluateResponse)}
	batch    = method{"/authz/evaluate-batch", rpc.AuthzServiceEvaluateBatchProcedure, new(pb.EvaluateBatchRequest), new(pb.EvaluateBatchResponse)}
	assume   = method{"/sts/assume-role", rpc.StsServiceAssumeRoleProcedure, new(pb.AssumeRoleRequest), new(pb.AssumeRoleResponse)}
	issue    = method{"/token", rpc.TokenServiceIssueProcedure, new(pb.IssueRequest), new(pb.IssueResponse)}
)

// call returns the answer as the HTTP API would spell it.
func (m method) call(ctx context.Context, conn *grpc.ClientConn, body Object) (answer Object, code codes.Code) {
	in, out := m.in.ProtoReflect().New().Interface(), m.out.ProtoReflect().New().Interface()
	Must(0, protojson.Unmarshal(Must(strictjson.Marshal(body)), in))
	failure := status.Convert(conn.Invoke(ctx, m.procedure, in, out))
	if failure.Code() != codes.OK {
		out = failure.Details()[0].(*pb.Refusal)
	}
	Must(0, strictjson.UnmarshalOwn(Must(protojson.MarshalOptions{UseProtoNames: true}.Marshal(out)), &answer))
	if failure.Code() != codes.OK {
		answer["error"] = failure.Message()
	}
	return answer, failure.Code()
}

// essence leaves out what differs from one call to the next, and what protobuf leaves out.
func essence(v any) any {
	switch v := v.(type) {
	case []any:
		for i := range v {
			v[i] = essence(v[i])
		}
	case Object:
		for name, member := range v {
			var decoded any
			if text, _ := member.(string); strings.HasPrefix(text, "{") && strictjson.UnmarshalOwn([]byte(text), &decoded) == nil {
				member = decoded
			}
			if v[name] = essence(member); member == false {
				delete(v, name)
			} else if slices.Contains([]string{"decision_id", "token", "access_token", "jti"}, name) {
				v[name] = "set"
			}
		}
	}
	return v
}

func TestHTTPAndRPCAgree(t *testing.T) {
	s, ca := Start(t).Tenant(), NewCA(t)
	s.Patch("/roles/reader", Object{"access_policy": `resource.name == "model" && (request.context.n ?? 2) % 2 == 0`})
	s.Create("roles", Object{"id": "getter", "account_id": "acme", "access_policy": "true"})
	u, debug := s.User("u", "acme", "getter account/acme"), Healthy
	debug.Debug = true
	token := s.Assume(s.AttestWith(Healthy, Object{"nonce": s.Nonce(), "tee-pubkey": NewIssuer().Key.Public.ForEncryption().JWK()})).Text("token")
	admin := s.AdminToken()
	ask := func(more Object) func() Object {
		return func() Object {
			body := Object{"token": token, "action": "kbs:GetKey", "resource": Key}
			for name, value := range more {
				body[name] = value
			}
			return body
		}
	}
	guest := func(role string, attest func() string) func() Object {
		return func() Object {
			return Object{"principal_id": "vm", "role_id": role, "attestation_token": attest(), "requested_duration_seconds": 60, "session_name": "s", "context": Object{"a": []any{1, nil}}}
		}
	}
	cases := []struct {
		method
		bearer string
		body   func() Object
		want   codes.Code
	}{
		{evaluate, "", ask(nil), codes.OK}, {evaluate, "", ask(Object{"context": Object{"n": 4}}), codes.OK}, {evaluate, "", ask(Object{"context": Object{"n": 3}}), codes.OK},
		{evaluate, admin, ask(Object{"resource": Key + "2", "explain": true}), codes.OK}, {evaluate, u.Token(), ask(Object{"explain": true}), codes.PermissionDenied},
		{evaluate, admin, ask(Object{"token": "", "principal_id": "u"}), codes.OK}, {evaluate, "", ask(Object{"token": "", "principal_id": "u"}), codes.Unauthenticated},
		{evaluate, "", ask(Object{"token": "junk"}), codes.Unauthenticated}, {evaluate, "", ask(Object{"audience": "other"}), codes.Unauthenticated},
		{evaluate, "", ask(Object{"proof": "junk"}), codes.Unauthenticated}, {evaluate, "", ask(Object{"resource": "arn:x"}), codes.InvalidArgument},
		{evaluate, "", ask(Object{"context": Object{"a": strings.Repeat("x", 70_000)}}), codes.InvalidArgument},
		{batch, "", ask(Object{"context": Object{"n": 1}, "requests": []Object{{}, {"context": Object{}}, {"resource": "opaque"}}}), codes.OK},
		{batch, "", ask(nil), codes.InvalidArgument}, {batch, "", ask(Object{"requests": slices.Repeat([]Object{{}}, 1001)}), codes.InvalidArgument},
		{assume, "", guest("reader", func() string { return s.Attest(Healthy) }), codes.OK}, {assume, "", guest("reader", func() string { return s.Attest(debug) }), codes.Unauthenticated},
		{assume, "", guest("none", func() string { return "x" }), codes.NotFound},
		{issue, u.Key, func() Object { return Object{"aud": "kbs", "scopes": []string{"kbs:GetKey"}, "ttl_seconds": 60} }, codes.OK},
		{issue, u.Key, func() Object { return Object{"aud": "kbs", "scopes": []string{"other"}} }, codes.PermissionDenied},
		{issue, "", func() Object { return Object{"aud": "kbs", "scopes": []string{"iam"}} }, codes.Unauthenticated},
	}
	compare := func(conn *grpc.ClientConn) {
		for i, c := range cases {
			overHTTP := s.Call("POST", c.route, c.body(), c.bearer, "X-Request-Id", "r-1")
			overRPC, code := c.call(as(t.Context(), c.bearer), conn, c.body())
			if overHTTP.Body["decision_id"] != nil {
				a, b := s.Record(overHTTP), s.Record(Answer{Body: overRPC})
				if a.Reason != b.Reason || a.Caller != b.Caller || a.SourceIP != b.SourceIP || b.RequestID != "r-1" || !reflect.DeepEqual(a.Context, b.Context) {
					t.Errorf("case %d is recorded as %+v, and as %+v", i, a, b)
				}
			}
			if code != c.want || !reflect.DeepEqual(essence(overHTTP.Body), essence(overRPC)) {
				t.Errorf("case %d: %v\nHTTP %v\nRPC  %v", i, code, overHTTP.Body, overRPC)
			}
		}
		conn.Close()
	}
	compare(dial(t, s, insecure.NewCredentials()))

	s.Config.Server.TLSCertFile, s.Config.Server.TLSKeyFile = ca.Issue("127.0.0.1")
	trust := &tls.Config{RootCAs: x509.NewCertPool()}
	trust.RootCAs.AddCert(ca.Cert)
	s.HTTP = &http.Client{Transport: &http.Transport{TLSClientConfig: trust}}
	NoError(t, s.Restart())
	compare(dial(t, s, credentials.NewTLS(trust.Clone())))
}

func TestATokensLifeOverEachProtocol(t *testing.T) {
	s := Start(t).Tenant()
	for _, protocol := range []connect.ClientOption{connect.WithGRPCWeb(), connect.WithProtoJSON(), connect.WithSendGzip()} {
		tokens := rpc.NewTokenServiceClient(s.HTTP, s.URL+"/api/iam", protocol)
		signedIn, call := connect.NewClientContext(t.Context())
		call.RequestHeader().Set("Authorization", "Bearer "+s.RootKey)
		first := Must(tokens.Issue(signedIn, &pb.IssueRequest{Aud: "iam", Scopes: []string{"iam"}})).GetAccessToken()
		second := Must(tokens.Renew(t.Context(), &pb.RenewRequest{Token: first})).GetAccessToken()
		if about := Must(tokens.Validate(t.Context(), &pb.ValidateRequest{Token: second})); about.GetSub() != "root" || !about.GetActive() {
			t.Errorf("the new token is %v", about)
		}
		Must(tokens.Revoke(t.Context(), &pb.RevokeRequest{Token: second}))
		for _, ended := range []string{first, second, "junk", ""} {
			if _, err := tokens.Validate(t.Context(), &pb.ValidateRequest{Token: ended}); connect.CodeOf(err) != connect.CodeUnauthenticated {
				t.Errorf("a token that has ended: %v", err)
			}
		}
		nonce := Must(rpc.NewStsServiceClient(s.HTTP, s.URL, protocol).Challenge(t.Context(), new(pb.ChallengeRequest))).GetNonce()
		s.Assume(s.AttestWith(Healthy, Object{"nonce": nonce})).Want(200)
	}
}

func TestBadMessages(t *testing.T) {
	s := Start(t).Tenant()
	conn, deep := dial(t, s, insecure.NewCredentials()), any(1)
	for range 64 {
		deep = []any{deep}
	}
	with := func(value any) proto.Message {
		return &pb.EvaluateRequest{Token: "t", Action: "a", Resource: "r", Context: Must(structpb.NewStruct(Object{"v": value}))}
	}
	for says, message := range map[string]proto.Message{
		"ResourceExhausted desc = message size": &pb.EvaluateRequest{Token: strings.Repeat("x", 2<<20)}, "InvalidArgument desc = unmarshal": wrapperspb.Bytes([]byte{0xff}),
		"InvalidArgument desc = context exceeds the nesting": with(deep), "InvalidArgument desc = a number in context is not": with(math.NaN()), "may have been rounded": with(1 << 53),
	} {
		WantError(t, conn.Invoke(t.Context(), evaluate.procedure, message, new(pb.EvaluateResponse)), says)
	}
	_, err := rpc.NewAuthzServiceClient(s.HTTP, s.URL, connect.WithSendGzip()).Evaluate(t.Context(), &pb.EvaluateRequest{Token: strings.Repeat("x", 64<<20)})
	WantError(t, err, "resource_exhausted")
}

func TestHealthAndReflection(t *testing.T) {
	conn := dial(t, Start(t), insecure.NewCredentials())
	_, errUnknown := health.NewHealthClient(conn).Check(t.Context(), &health.HealthCheckRequest{Service: "other"})
	if got := Must(health.NewHealthClient(conn).Check(t.Context(), new(health.HealthCheckRequest))); got.GetStatus() != health.HealthCheckResponse_SERVING || status.Code(errUnknown) != codes.NotFound {
		t.Error(got, errUnknown)
	}
	stream := Must(reflection.NewServerReflectionClient(conn).ServerReflectionInfo(t.Context()))
	NoError(t, stream.Send(&reflection.ServerReflectionRequest{MessageRequest: &reflection.ServerReflectionRequest_ListServices{}}))
	services := Must(stream.Recv()).GetListServicesResponse().GetService()
	for _, service := range services {
		NoError(t, stream.Send(&reflection.ServerReflectionRequest{MessageRequest: &reflection.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: service.GetName()}}))
		if Must(stream.Recv()).GetFileDescriptorResponse() == nil || len(services) != 4 {
			t.Errorf("%s is not described, among %v", service.GetName(), services)
		}
	}
}

// BenchmarkBatch sends batches of 100 from eight clients, each of which decodes its answer.
func BenchmarkBatch(b *testing.B) {
	s := Start(b).Tenant()
	token := s.Assume(s.AttestWith(Healthy, Object{"nonce": s.Nonce(), "tee-pubkey": NewIssuer().Key.Public.ForEncryption().JWK()})).Text("token")
	conn, overRPC, overHTTP := dial(b, s, insecure.NewCredentials()), &pb.EvaluateBatchRequest{Token: token}, api.BatchRequest{EvaluateRequest: api.EvaluateRequest{Token: token}}
	for i := range 100 {
		overRPC.Requests = append(overRPC.Requests, &pb.Access{Action: "kbs:GetKey", Resource: fmt.Sprint(Key, i)})
		overHTTP.Requests = append(overHTTP.Requests, api.Access{Action: "kbs:GetKey", Resource: fmt.Sprint(Key, i)})
	}
	run := func(name string, allowed func() bool) {
		b.Run(name, func(b *testing.B) {
			b.SetParallelism(4)
			b.RunParallel(func(turns *testing.PB) {
				for turns.Next() {
					if !allowed() {
						b.Error("denied")
					}
				}
			})
			b.ReportMetric(100*float64(b.N)/b.Elapsed().Seconds(), "decisions/s")
		})
	}
	run("grpc", func() bool {
		var answer pb.EvaluateBatchResponse
		return conn.Invoke(b.Context(), batch.procedure, overRPC, &answer) == nil && answer.GetResults()[99].GetAllowed()
	})
	run("http", func() bool {
		var answer api.BatchResponse
		resp, err := s.HTTP.Do(Must(http.NewRequestWithContext(b.Context(), http.MethodPost, s.URL+batch.route, bytes.NewReader(Must(strictjson.Marshal(overHTTP))))))
		if err != nil {
			return false
		}
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		return cmp.Or(err, strictjson.UnmarshalOwn(body, &answer)) == nil && answer.Results[99].Allowed
	})
}
