package grpcapi_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"maps"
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

// as returns a context whose calls carry a request id and, unless it is empty, a bearer token.
func as(ctx context.Context, bearer string) context.Context {
	ctx = metadata.AppendToOutgoingContext(ctx, "x-request-id", "r-1")
	if bearer == "" {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+bearer)
}

// A method is one operation, as an HTTP route and as an RPC.
type method struct {
	route     string
	procedure string
	in        proto.Message
	out       proto.Message
}

var (
	evaluate = method{
		route:     "/authz/evaluate",
		procedure: rpc.AuthzServiceEvaluateProcedure,
		in:        new(pb.EvaluateRequest),
		out:       new(pb.EvaluateResponse),
	}
	batch = method{
		route:     "/authz/evaluate-batch",
		procedure: rpc.AuthzServiceEvaluateBatchProcedure,
		in:        new(pb.EvaluateBatchRequest),
		out:       new(pb.EvaluateBatchResponse),
	}
	assume = method{
		route:     "/sts/assume-role",
		procedure: rpc.StsServiceAssumeRoleProcedure,
		in:        new(pb.AssumeRoleRequest),
		out:       new(pb.AssumeRoleResponse),
	}
	issue = method{
		route:     "/token",
		procedure: rpc.TokenServiceIssueProcedure,
		in:        new(pb.IssueRequest),
		out:       new(pb.IssueResponse),
	}
)

// call returns the answer as the HTTP API would spell it.
func (m method) call(ctx context.Context, conn *grpc.ClientConn, body Object) (answer Object, code codes.Code) {
	in := m.in.ProtoReflect().New().Interface()
	out := m.out.ProtoReflect().New().Interface()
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

// normalize removes what differs from one call to the next, and what protobuf leaves out.
func normalize(v any) any {
	switch v := v.(type) {
	case []any:
		for i := range v {
			v[i] = normalize(v[i])
		}
	case Object:
		for name, field := range v {
			switch {
			case field == false:
				delete(v, name)
			case slices.Contains([]string{"decision_id", "token", "access_token", "jti"}, name):
				v[name] = "set"
			default:
				v[name] = normalize(decodeEmbeddedJSON(field))
			}
		}
	}
	return v
}

// decodeEmbeddedJSON decodes an object that protobuf carries as a string, and returns any other value as it is.
func decodeEmbeddedJSON(v any) any {
	text, isText := v.(string)
	if !isText || !strings.HasPrefix(text, "{") {
		return v
	}
	var decoded any
	if err := strictjson.UnmarshalOwn([]byte(text), &decoded); err != nil {
		return v
	}
	return decoded
}

// tokenWithKey returns a role token whose decisions carry the guest's public key.
func tokenWithKey(s *Server) string {
	runtimeData := Object{"nonce": s.Nonce(), "tee-pubkey": NewIssuer().Key.Public.ForEncryption().JWK()}
	return s.Assume(s.AttestWith(Healthy, runtimeData)).Text("token")
}

// A comparison is a request that must get the same answer over HTTP and RPC.
type comparison struct {
	name   string
	method method
	bearer string
	body   Object
	// attest, if set, makes a fresh attestation_token for each call.
	attest func() string
	want   codes.Code
}

func (c comparison) newBody() Object {
	body := maps.Clone(c.body)
	if c.attest != nil {
		body["attestation_token"] = c.attest()
	}
	return body
}

func (c comparison) run(t *testing.T, s *Server, conn *grpc.ClientConn) {
	overHTTP := s.Call("POST", c.method.route, c.newBody(), c.bearer, "X-Request-Id", "r-1")
	overRPC, code := c.method.call(as(t.Context(), c.bearer), conn, c.newBody())
	if overHTTP.Body["decision_id"] != nil {
		a := s.Record(overHTTP)
		b := s.Record(Answer{Body: overRPC})
		sameCaller := a.Caller == b.Caller && a.SourceIP == b.SourceIP && b.RequestID == "r-1"
		if !sameCaller || a.Reason != b.Reason || !reflect.DeepEqual(a.Context, b.Context) {
			t.Errorf("%s: the audit records differ:\nHTTP %+v\nRPC  %+v", c.name, a, b)
		}
	}
	if code != c.want {
		t.Errorf("%s: the code is %v, want %v", c.name, code, c.want)
	}
	if !reflect.DeepEqual(normalize(overHTTP.Body), normalize(overRPC)) {
		t.Errorf("%s: the answers differ:\nHTTP %v\nRPC  %v", c.name, overHTTP.Body, overRPC)
	}
}

// question returns a request to evaluate, with further fields.
func question(token string, more Object) Object {
	body := Object{"token": token, "action": "kbs:GetKey", "resource": Key}
	maps.Copy(body, more)
	return body
}

func evaluateComparisons(token, admin, user string) []comparison {
	ask := func(name, bearer string, more Object, want codes.Code) comparison {
		return comparison{name: name, method: evaluate, bearer: bearer, body: question(token, more), want: want}
	}
	byPrincipal := Object{"token": "", "principal_id": "u"}
	return []comparison{
		ask("an allow", "", nil, codes.OK),
		ask("an allow by context", "", Object{"context": Object{"n": 4}}, codes.OK),
		ask("a denial by context", "", Object{"context": Object{"n": 3}}, codes.OK),
		ask("an explanation", admin, Object{"resource": Key + "2", "explain": true}, codes.OK),
		ask("an explanation without permission", user, Object{"explain": true}, codes.PermissionDenied),
		ask("a principal", admin, byPrincipal, codes.OK),
		ask("a principal without a credential", "", byPrincipal, codes.Unauthenticated),
		ask("a bad token", "", Object{"token": "junk"}, codes.Unauthenticated),
		ask("another audience", "", Object{"audience": "other"}, codes.Unauthenticated),
		ask("a bad proof", "", Object{"proof": "junk"}, codes.Unauthenticated),
		ask("a bad ARN", "", Object{"resource": "arn:x"}, codes.InvalidArgument),
		ask("a large context", "", Object{"context": Object{"a": strings.Repeat("x", 70_000)}}, codes.InvalidArgument),
	}
}

func batchComparisons(token string) []comparison {
	mixed := Object{"context": Object{"n": 1}, "requests": []Object{{}, {"context": Object{}}, {"resource": "opaque"}}}
	tooMany := Object{"requests": slices.Repeat([]Object{{}}, 1001)}
	return []comparison{
		{name: "a batch", method: batch, body: question(token, mixed), want: codes.OK},
		{name: "an empty batch", method: batch, body: question(token, nil), want: codes.InvalidArgument},
		{name: "too large a batch", method: batch, body: question(token, tooMany), want: codes.InvalidArgument},
	}
}

func assumeComparisons(s *Server) []comparison {
	ask := func(name, role string, attest func() string, want codes.Code) comparison {
		body := Object{
			"principal_id":               "vm",
			"role_id":                    role,
			"requested_duration_seconds": 60,
			"session_name":               "s",
			"context":                    Object{"a": []any{1, nil}},
		}
		return comparison{name: name, method: assume, body: body, attest: attest, want: want}
	}
	debug := Healthy
	debug.Debug = true
	return []comparison{
		ask("a healthy guest", "reader", func() string { return s.Attest(Healthy) }, codes.OK),
		ask("a debug guest", "reader", func() string { return s.Attest(debug) }, codes.Unauthenticated),
		ask("an unknown role", "none", func() string { return "x" }, codes.NotFound),
	}
}

func issueComparisons(apiKey string) []comparison {
	ask := func(name, bearer string, body Object, want codes.Code) comparison {
		body["aud"] = "kbs"
		return comparison{name: name, method: issue, bearer: bearer, body: body, want: want}
	}
	return []comparison{
		ask("a token for an API key", apiKey, Object{"scopes": []string{"kbs:GetKey"}, "ttl_seconds": 60}, codes.OK),
		ask("a scope that the key lacks", apiKey, Object{"scopes": []string{"other"}}, codes.PermissionDenied),
		ask("a token for no key", "", Object{"scopes": []string{"iam"}}, codes.Unauthenticated),
	}
}

func TestHTTPAndRPCAgree(t *testing.T) {
	s := Start(t).Tenant()
	s.Patch("/roles/reader", Object{"access_policy": `resource.name == "model" && (request.context.n ?? 2) % 2 == 0`})
	s.Create("roles", Object{"id": "getter", "account_id": "acme", "access_policy": "true"})
	u := s.User("u", "acme", "getter account/acme")
	token := tokenWithKey(s)
	comparisons := slices.Concat(
		evaluateComparisons(token, s.AdminToken(), u.Token()),
		batchComparisons(token),
		assumeComparisons(s),
		issueComparisons(u.Key),
	)
	compareAll := func(security credentials.TransportCredentials) {
		conn := dial(t, s, security)
		defer conn.Close()
		for _, c := range comparisons {
			c.run(t, s, conn)
		}
	}
	compareAll(insecure.NewCredentials())

	ca := NewCA(t)
	s.Config.Server.TLSCertFile, s.Config.Server.TLSKeyFile = ca.Issue("127.0.0.1")
	trust := &tls.Config{RootCAs: x509.NewCertPool()}
	trust.RootCAs.AddCert(ca.Cert)
	s.HTTP = &http.Client{Transport: &http.Transport{TLSClientConfig: trust}}
	NoError(t, s.Restart())
	compareAll(credentials.NewTLS(trust.Clone()))
}

func TestATokensLifeOverEachProtocol(t *testing.T) {
	s := Start(t).Tenant()
	protocols := []connect.ClientOption{connect.WithGRPCWeb(), connect.WithProtoJSON(), connect.WithSendGzip()}
	for _, protocol := range protocols {
		tokens := rpc.NewTokenServiceClient(s.HTTP, s.URL+"/api/iam", protocol)
		signedIn, call := connect.NewClientContext(t.Context())
		call.RequestHeader().Set("Authorization", "Bearer "+s.RootKey)
		first := Must(tokens.Issue(signedIn, &pb.IssueRequest{Aud: "iam", Scopes: []string{"iam"}})).GetAccessToken()
		second := Must(tokens.Renew(t.Context(), &pb.RenewRequest{Token: first})).GetAccessToken()
		validated := Must(tokens.Validate(t.Context(), &pb.ValidateRequest{Token: second}))
		if validated.GetSub() != "root" || !validated.GetActive() {
			t.Errorf("the renewed token is not an active one of root's: %v", validated)
		}
		Must(tokens.Revoke(t.Context(), &pb.RevokeRequest{Token: second}))
		for name, token := range map[string]string{"replaced": first, "revoked": second, "junk": "junk", "empty": ""} {
			_, err := tokens.Validate(t.Context(), &pb.ValidateRequest{Token: token})
			if connect.CodeOf(err) != connect.CodeUnauthenticated {
				t.Errorf("a token that is %s must be unauthenticated: %v", name, err)
			}
		}
		stsClient := rpc.NewStsServiceClient(s.HTTP, s.URL, protocol)
		nonce := Must(stsClient.Challenge(t.Context(), new(pb.ChallengeRequest))).GetNonce()
		s.Assume(s.AttestWith(Healthy, Object{"nonce": nonce})).Want(200)
	}
}

func TestBadMessagesAreRefused(t *testing.T) {
	s := Start(t).Tenant()
	conn := dial(t, s, insecure.NewCredentials())
	var deep any = 1
	for range 64 {
		deep = []any{deep}
	}
	withContext := func(value any) proto.Message {
		fields := Must(structpb.NewStruct(Object{"v": value}))
		return &pb.EvaluateRequest{Token: "t", Action: "a", Resource: "r", Context: fields}
	}
	tooLarge := &pb.EvaluateRequest{Token: strings.Repeat("x", 2<<20)}
	for says, message := range map[string]proto.Message{
		"ResourceExhausted desc = message size":              tooLarge,
		"InvalidArgument desc = unmarshal":                   wrapperspb.Bytes([]byte{0xff}),
		"InvalidArgument desc = context exceeds the nesting": withContext(deep),
		"InvalidArgument desc = a number in context is not":  withContext(math.NaN()),
		"may have been rounded":                              withContext(1 << 53),
	} {
		WantError(t, conn.Invoke(t.Context(), evaluate.procedure, message, new(pb.EvaluateResponse)), says)
	}
}

func TestAMessageThatExpandsPastTheLimitIsRefused(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	client := rpc.NewAuthzServiceClient(s.HTTP, s.URL, connect.WithSendGzip())
	_, err := client.Evaluate(t.Context(), &pb.EvaluateRequest{Token: strings.Repeat("x", 64<<20)})
	WantError(t, err, "resource_exhausted")
}

func TestHealthKnowsOnlyOurServices(t *testing.T) {
	client := health.NewHealthClient(dial(t, Start(t), insecure.NewCredentials()))
	answer := Must(client.Check(t.Context(), new(health.HealthCheckRequest)))
	if answer.GetStatus() != health.HealthCheckResponse_SERVING {
		t.Errorf("a ready server is %v", answer.GetStatus())
	}
	_, err := client.Check(t.Context(), &health.HealthCheckRequest{Service: "other"})
	if status.Code(err) != codes.NotFound {
		t.Errorf("an unknown service must be not found: %v", err)
	}
}

func TestReflectionDescribesEveryService(t *testing.T) {
	conn := dial(t, Start(t), insecure.NewCredentials())
	stream := Must(reflection.NewServerReflectionClient(conn).ServerReflectionInfo(t.Context()))
	list := &reflection.ServerReflectionRequest_ListServices{}
	NoError(t, stream.Send(&reflection.ServerReflectionRequest{MessageRequest: list}))
	services := Must(stream.Recv()).GetListServicesResponse().GetService()
	if len(services) != 4 {
		t.Errorf("want 4 services, got %v", services)
	}
	for _, service := range services {
		describe := &reflection.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: service.GetName()}
		NoError(t, stream.Send(&reflection.ServerReflectionRequest{MessageRequest: describe}))
		if Must(stream.Recv()).GetFileDescriptorResponse() == nil {
			t.Errorf("%s is not described", service.GetName())
		}
	}
}

// BenchmarkBatch sends batches of 100 from eight clients, each of which decodes its answer.
func BenchmarkBatch(b *testing.B) {
	s := Start(b).Tenant()
	token := tokenWithKey(s)
	conn := dial(b, s, insecure.NewCredentials())
	overRPC := &pb.EvaluateBatchRequest{Token: token}
	overHTTP := api.BatchRequest{EvaluateRequest: api.EvaluateRequest{Token: token}}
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
		err := conn.Invoke(b.Context(), batch.procedure, overRPC, &answer)
		return err == nil && answer.GetResults()[99].GetAllowed()
	})
	run("http", func() bool {
		request := bytes.NewReader(Must(strictjson.Marshal(overHTTP)))
		req := Must(http.NewRequestWithContext(b.Context(), http.MethodPost, s.URL+batch.route, request))
		resp, err := s.HTTP.Do(req)
		if err != nil {
			return false
		}
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		if err != nil {
			return false
		}
		var answer api.BatchResponse
		err = strictjson.UnmarshalOwn(body, &answer)
		return err == nil && answer.Results[99].Allowed
	})
}
