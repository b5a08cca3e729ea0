package httpapi_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestEveryPrefixServesTheTable(t *testing.T) {
	s := Start(t).Tenant()
	for _, prefix := range []string{"", "/v1", "/api/iam"} {
		s.Call("GET", prefix+"/health", nil, "").Want(200)
		s.Call("GET", prefix+"/ready", nil, "").Want(200)
		s.Admin("GET", prefix+"/roles/reader", nil).Want(200)
		s.Call("GET", prefix+"/nothing", nil, "").Want(404, "not_found")
		s.Call("GET", prefix+"/authz/evaluate", nil, "").Want(405, "method_not_allowed", "POST")
	}
}

func TestBodies(t *testing.T) {
	s := Start(t)
	for body, says := range map[string]string{
		"": "empty", "{": "cut short", "[]": "must be an object", `{"token":"a","token":"b"}`: "duplicate", `{"x":{"a":1,"a":2}}`: "duplicate",
		`{"token":1}`: "token must be a string", strings.Repeat("[", 100_000): "nesting limit", "{}{}": "invalid JSON",
	} {
		s.Call("POST", "/authz/evaluate", body, "").Want(400, "invalid_request", says)
	}
	large := strings.Repeat(" ", 2<<20+1)
	s.Call("POST", "/sts/challenge", large[1:], "").Want(200)
	s.Call("POST", "/sts/challenge", large, "").Want(413, "2 MiB")

	chunked := Must(http.NewRequestWithContext(t.Context(), http.MethodPost, s.URL+"/sts/challenge", io.MultiReader(strings.NewReader(large))))
	resp, err := s.HTTP.Do(chunked)
	NoError(t, err)
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusRequestEntityTooLarge {
		t.Errorf("a large body of unknown length got %d", resp.StatusCode)
	}
}

func TestForwardedForCountsOnlyFromTrustedProxies(t *testing.T) {
	for proxies, want := range map[string]string{"": "127.0.0.1", "10.0.0.0/8": "127.0.0.1", "127.0.0.1": "10.0.0.2", "127.0.0.1 10.0.0.2/32": "192.0.2.1"} {
		s := Start(t, func(c *config.Config) { c.Server.TrustedProxies = strings.Fields(proxies) })
		answer := s.Call("POST", "/token", Object{}, "", "X-Forwarded-For", "192.0.2.1, 10.0.0.2", "X-Real-Ip", "192.0.2.9", "X-Request-ID", "req-1").Want(401)
		if r := s.Record(answer); r.SourceIP != want || r.RequestID != "req-1" || answer.Header.Get("X-Request-Id") != "req-1" {
			t.Errorf("trusting %q: %+v", proxies, r)
		}
	}
}

func TestAnUnreadableCredentialIsNotNone(t *testing.T) {
	s := Start(t).Tenant()
	body := Object{"principal_id": "vm", "role_id": "reader", "attestation_token": s.Attest(Healthy)}
	s.Call("POST", "/sts/assume-role", body, "", "Authorization", "Basic dTpw").Want(401, "unauthenticated")
	s.Call("GET", "/roles", nil, s.AdminToken(), "Authorization", "Bearer other").Want(401, "unauthenticated")
	s.Call("GET", "/roles", nil, "", "Authorization", "bearer  "+s.AdminToken()).Want(200)
}

func TestLargeBodiesDoNotCrowdOutDecisions(t *testing.T) {
	s := Start(t).Tenant()
	large, token := Object{"padding": strings.Repeat("x", 2<<20-8<<10)}, s.Session()
	s.Evaluate(token, large).Allowed()
	var slow []net.Conn
	var refusal Answer
	Eventually(t, "a large body is refused", func() bool {
		conn := Must(new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(s.URL, "http://")))
		_, _ = fmt.Fprintf(conn, "POST /authz/evaluate HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%s", 2<<20, large["padding"]) // it may be refused too
		slow, refusal = append(slow, conn), s.Evaluate(token, large)
		return refusal.Status != 200
	})
	if refusal.Want(429, "in progress").Header.Get("Retry-After") == "" {
		t.Error("there is no Retry-After")
	}
	s.Evaluate(token).Allowed()
	for _, conn := range slow {
		NoError(t, conn.Close())
	}
	Eventually(t, "there is room again", func() bool { return s.Evaluate(token, Object{"padding": strings.Repeat("x", 250<<10)}).Status == 200 })
}
