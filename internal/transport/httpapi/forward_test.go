package httpapi_test

import (
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/gateway"
)

func behindAProxy(c *config.Config) {
	c.Server.TrustedProxies = []string{"127.0.0.1"}
	c.Forward.Rules = []gateway.Rule{
		{
			Method:   "POST",
			Path:     "/v1/models/{model}:predict",
			Action:   "model:Invoke",
			Resource: "arn:trustee::acme:model/{model}",
		},
		{
			Host:     "files.example",
			Path:     "/{account}/{rest...}",
			Action:   "endpoint:Invoke",
			Resource: "arn:trustee::{account}:endpoint/{rest}",
		},
	}
}

// ask asks as a proxy does about a request such as "GET host/path".
func ask(s *Server, request, token string, headers ...string) Answer {
	method, target, _ := strings.Cut(request, " ")
	host, path, _ := strings.Cut(target, "/")
	headers = append(headers, "X-Forwarded-Method", method, "X-Forwarded-Host", host, "X-Forwarded-Uri", "/"+path)
	return s.Call("GET", "/authz/forward", nil, token, headers...)
}

const predict = "POST h/v1/models/llama:predict"

func TestForwardAuthorization(t *testing.T) {
	s := Start(t, behindAProxy).Tenant()
	const policy = `resource.name in ["llama", "c"] && request.context.caller_ip == "10.1.2.3"`
	s.Patch("/roles/reader", Object{"access_policy": policy})
	token := s.Session()
	for request, status := range map[string]int{
		predict + "?x=/../":                200,
		"GET FILES.example:443/acme/a/b/c": 200,

		// No rule covers these, or the policy denies them.
		"GET h/v1/models/llama:predict":  403,
		"POST h/v1/models/other:predict": 403,
		"GET h/acme/a/c":                 403,
		"GET files.example/other/a/c":    403,

		// These paths could be read in more than one way.
		"POST h/v1/models/x/../llama:predict": 403,
		"POST h/v1//models/llama:predict":     403,
		"POST h/v1/models/ll%61ma:predict":    403,
		"GET files.example/acme/..;/c":        403,
		`GET files.example/acme/a\b/c`:        403,
		"GET files.example/acme:x/a/c":        403,
		"GET files.example/acme/./c":          403,
	} {
		answer := ask(s, request, token, "X-Forwarded-For", "10.9.9.9, 10.1.2.3")
		if answer.Status != status {
			t.Errorf("%s: got %d, want %d: %s", request, answer.Status, status, answer.Raw)
		}
		namesPrincipal := answer.Header.Get("X-Vouchsafe-Principal") == "vm"
		if namesPrincipal != (status == 200) {
			t.Errorf("%s: an allow, and nothing else, must name the principal: %v", request, answer.Header)
		}
	}
	ask(s, predict, "").Want(401, "role token")
	ask(s, predict, "junk").Want(401, "invalid_token")
	ask(s, predict, token, "X-Forwarded-Uri", "/another").Want(403, "one X-Forwarded-Uri")
	s.Call("POST", "/authz/forward/v1/models/llama:predict", nil, token).Want(403, "forward.convention")

	s.Config.Forward.Convention = "envoy"
	NoError(t, s.Restart())
	const envoyPath = "/api/iam/authz/forward/v1/models/llama:predict?q"
	s.Call("POST", envoyPath, nil, token, "X-Forwarded-For", "10.1.2.3").Allowed()
	ask(s, predict, token, "X-Forwarded-For", "10.1.2.3").Want(403)

	s.Config.Server.TrustedProxies = nil
	NoError(t, s.Restart())
	s.Call("POST", "/authz/forward/v1/models/llama:predict", nil, token).Want(403, "trusted_proxies")
}

func TestBareClaimsCountOnlyFromAnAssertingProxy(t *testing.T) {
	s := Start(t, behindAProxy).Tenant()
	s.Create("roles", Object{
		"id":            "later",
		"trust_policy":  "principal.authenticated",
		"access_policy": Pin,
		"accept_risks":  []string{"simulated", "asserted"},
	})
	token := s.Assume("", Object{"principal_id": "root", "role_id": "later", "bearer": s.AdminToken()}).Text("token")
	const (
		header = "X-TNG-Attestation"
		key    = "X-Vouchsafe-Proxy-Key"
	)
	bare := `{"measurement": "` + strings.Repeat("12", 48) + `"}`
	evaluate := func() Answer {
		question := Object{"token": token, "action": "a", "resource": Key}
		return s.Call("POST", "/authz/evaluate", question, s.AdminToken(), header, bare)
	}
	ask(s, predict, token).Want(403, "access_denied")
	ask(s, predict, token, header, s.Attest(Healthy)).Allowed()
	ask(s, predict, token, header, bare, key, s.RootKey).Want(401, "the client's own word")
	evaluate().Want(401, "the client's own word")

	s.Config.Server.AssertingProxies = []string{"127.0.0.0/8"}
	NoError(t, s.Restart())
	ask(s, predict, token, header, bare).Want(401, "sts:AssertEnv")
	ask(s, predict, s.AdminToken(), header, bare).Want(401)
	ask(s, predict, token, header, bare, key, s.RootKey).Allowed()
	evaluate().Allowed()
}

func TestBadForwardRulesAreRefused(t *testing.T) {
	for says, rule := range map[string]gateway.Rule{
		"one action":              {Path: "/a", Resource: Key},
		"its path must be":        {Path: "a/*", Action: "a", Resource: Key},
		"only at the end":         {Path: "/{a...}/b", Action: "a", Resource: Key},
		"and its path does not":   {Path: "/{a}", Action: "a", Resource: Key + "{b}"},
		"rules[0]: its resource:": {Path: "/{a}", Action: "a", Resource: "{a}"},
	} {
		_, err := gateway.Compile(gateway.Config{Rules: []gateway.Rule{rule}})
		WantError(t, err, says)
	}
}
