package boundary

import (
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"connectrpc.com/connect"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	pb "github.com/vouchsafe-sts/vouchsafe/sts/proto/vouchsafe/v1"
	rpc "github.com/vouchsafe-sts/vouchsafe/sts/proto/vouchsafe/v1/vouchsafev1connect"
)

// A route is one way to use a session's token.
type route struct {
	name string
	// perAccount routes reach for a resource or a role of some account. The others are about the token alone.
	perAccount bool
	// takes is nil if the route is for every session.
	takes func(*session) bool
	// use reports whether the token worked, and what the server said.
	use func(f *fixture, s *session, account string) (bool, string)
}

func isRoleSession(s *session) bool { return s.role != "" }

func isSignedIn(s *session) bool { return s.role == "" }

// routes are all that take a token. Renewal ends the token, so it comes last.
var routes = []route{
	{name: "evaluate", perAccount: true, use: useEvaluate},
	{name: "batch", perAccount: true, use: useBatch},
	{name: "AuthZEN", perAccount: true, use: useAuthZEN},
	{name: "forward auth", perAccount: true, use: useForwardAuth},
	{name: "gRPC evaluate", perAccount: true, use: useRPCEvaluate},
	{name: "secret", perAccount: true, use: useSecret},
	{name: "admin API", perAccount: true, use: useAdminAPI},
	{name: "assume-role", perAccount: true, takes: isSignedIn, use: useAssumeRole},
	{name: "console", perAccount: true, takes: isSignedIn, use: useConsole},
	{name: "introspection", use: useIntrospection},
	{name: "gRPC validate", use: useRPCValidate},
	{name: "exchange", takes: isRoleSession, use: useExchange},
	{name: "profile", takes: isSignedIn, use: useProfile},
	{name: "gRPC renewal", takes: isSignedIn, use: useRPCRenewal},
	{name: "renewal", takes: isSignedIn, use: useRenewal},
}

func outcomeOf(a Answer) (bool, string) {
	return succeeded(a), a.Raw
}

func useEvaluate(f *fixture, s *session, account string) (bool, string) {
	return outcomeOf(f.Evaluate(s.kbs, Object{"resource": keyARN(account, "k")}))
}

// useBatch asks about every account at once, since one owner's revocation must deny only its own item.
func useBatch(f *fixture, s *session, account string) (bool, string) {
	requests := []Object{{"resource": keyARN(account, "k")}}
	for _, other := range owners {
		requests = append(requests, Object{"resource": keyARN(other, "k")})
	}
	body := Object{"token": s.kbs, "action": "kbs:GetKey", "requests": requests}
	answer := f.try(anonymous, "POST /authz/evaluate-batch", body)
	if answer.Status != http.StatusOK {
		return false, answer.Raw
	}
	first := answer.Body["results"].([]any)[0].(Object)
	return first["allowed"] == true, answer.Raw
}

func useAuthZEN(f *fixture, s *session, account string) (bool, string) {
	return outcomeOf(f.try(f.admins[system], "POST /access/v1/evaluation", Object{
		"subject":  Object{"type": "token", "id": s.kbs},
		"action":   Object{"name": "kbs:GetKey"},
		"resource": Object{"type": "key", "id": keyARN(account, "k")},
	}))
}

func useForwardAuth(f *fixture, s *session, account string) (bool, string) {
	return outcomeOf(f.try(actor{token: s.kbs}, "GET /authz/forward", nil,
		"X-Forwarded-Method", "GET", "X-Forwarded-Host", "keys.example", "X-Forwarded-Uri", "/"+account+"/k"))
}

func useSecret(f *fixture, s *session, account string) (bool, string) {
	return outcomeOf(f.try(actor{token: s.iam}, "GET /secrets/"+keyARN(account, "k"), nil))
}

func useAdminAPI(f *fixture, s *session, account string) (bool, string) {
	return outcomeOf(f.try(actor{token: s.iam}, "GET /resources/"+keyARN(account, "k"), nil))
}

func useAssumeRole(f *fixture, s *session, account string) (bool, string) {
	return outcomeOf(f.try(actor{token: s.iam}, "POST /sts/assume-role", Object{"role_id": account + "-door"}))
}

func useProfile(f *fixture, s *session, _ string) (bool, string) {
	return outcomeOf(f.try(actor{token: s.iam}, "GET /auth/me", nil))
}

func useRenewal(f *fixture, s *session, _ string) (bool, string) {
	return outcomeOf(f.try(actor{token: s.iam}, "POST /auth/renew", nil))
}

func useIntrospection(f *fixture, s *session, _ string) (bool, string) {
	answer := f.try(f.admins[system], "POST /oauth/introspect", "token="+s.kbs)
	return answer.Body["active"] == true, answer.Raw
}

func useExchange(f *fixture, s *session, _ string) (bool, string) {
	form := url.Values{
		"grant_type":         {"urn:ietf:params:oauth:grant-type:token-exchange"},
		"subject_token_type": {"urn:ietf:params:oauth:token-type:access_token"},
		"subject_token":      {s.kbs},
		"audience":           {cloudAudience},
	}
	return outcomeOf(f.try(anonymous, "POST /oauth/token", form.Encode()))
}

func useRPCEvaluate(f *fixture, s *session, account string) (bool, string) {
	client := rpc.NewAuthzServiceClient(f.HTTP, f.URL, connect.WithGRPCWeb())
	request := &pb.EvaluateRequest{Token: s.kbs, Action: "kbs:GetKey", Resource: keyARN(account, "k")}
	answer, err := client.Evaluate(f.t.Context(), request)
	if err != nil {
		return false, err.Error()
	}
	return answer.GetAllowed(), answer.GetCode()
}

func useRPCValidate(f *fixture, s *session, _ string) (bool, string) {
	client := rpc.NewTokenServiceClient(f.HTTP, f.URL, connect.WithGRPCWeb())
	ctx, call := connect.NewClientContext(f.t.Context())
	call.RequestHeader().Set("Authorization", "Bearer "+f.admins[system].token)
	answer, err := client.Validate(ctx, &pb.ValidateRequest{Token: s.kbs})
	if err != nil {
		return false, err.Error()
	}
	return answer.GetActive(), answer.String()
}

func useRPCRenewal(f *fixture, s *session, _ string) (bool, string) {
	client := rpc.NewTokenServiceClient(f.HTTP, f.URL, connect.WithGRPCWeb())
	_, err := client.Renew(f.t.Context(), &pb.RenewRequest{Token: s.kbs})
	if err != nil {
		return false, err.Error()
	}
	return true, "renewed"
}

func useConsole(f *fixture, s *session, account string) (bool, string) {
	query := url.Values{"kind": {"resource"}, "id": {keyARN(account, "k")}}
	answer := f.try(anonymous, "GET /console/object?"+query.Encode(), nil, "Cookie", s.cookie)
	if answer.Status == http.StatusSeeOther {
		return false, answer.Header.Get("Location")
	}
	return answer.Status == http.StatusOK, http.StatusText(answer.Status)
}

var csrfField = regexp.MustCompile(`name="csrf" value="(\w+)"`)

// consoleCookie signs in to the console with a form's fields.
func (w *world) consoleCookie(form url.Values) string {
	cookieOf := func(a Answer) string {
		cookie, _, _ := strings.Cut(a.Header.Get("Set-Cookie"), ";")
		return cookie
	}
	page := w.try(anonymous, "GET /console/sign-in", nil)
	form.Set("csrf", csrfField.FindStringSubmatch(page.Raw)[1])
	answer := w.try(anonymous, "POST /console/sign-in", form.Encode(), "Cookie", cookieOf(page))
	return cookieOf(answer.Want(http.StatusSeeOther))
}
