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

func TestMalformedBodiesAreRefused(t *testing.T) {
	s := Start(t)
	for body, says := range map[string]string{
		"":                           "empty",
		"{":                          "cut short",
		"[]":                         "must be an object",
		`{"token":"a","token":"b"}`:  "duplicate",
		`{"x":{"a":1,"a":2}}`:        "duplicate",
		`{"token":1}`:                "token must be a string",
		strings.Repeat("[", 100_000): "nesting limit",
		"{}{}":                       "invalid JSON",
	} {
		s.Call("POST", "/authz/evaluate", body, "").Want(400, "invalid_request", says)
	}
}

func TestABodyMayHaveTwoMiB(t *testing.T) {
	s := Start(t)
	tooLarge := strings.Repeat(" ", 2<<20+1)
	s.Call("POST", "/sts/challenge", tooLarge[1:], "").Want(200)
	s.Call("POST", "/sts/challenge", tooLarge, "").Want(413, "2 MiB")

	unknownLength := io.MultiReader(strings.NewReader(tooLarge))
	chunked := Must(http.NewRequestWithContext(t.Context(), http.MethodPost, s.URL+"/sts/challenge", unknownLength))
	resp, err := s.HTTP.Do(chunked)
	NoError(t, err)
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusRequestEntityTooLarge {
		t.Errorf("a large body of unknown length got %d", resp.StatusCode)
	}
}

func TestForwardedForCountsOnlyFromTrustedProxies(t *testing.T) {
	for proxies, want := range map[string]string{
		"":                      "127.0.0.1",
		"10.0.0.0/8":            "127.0.0.1",
		"127.0.0.1":             "10.0.0.2",
		"127.0.0.1 10.0.0.2/32": "192.0.2.1",
	} {
		s := Start(t, func(c *config.Config) { c.Server.TrustedProxies = strings.Fields(proxies) })
		answer := s.Call("POST", "/token", Object{}, "",
			"X-Forwarded-For", "192.0.2.1, 10.0.0.2",
			"X-Real-Ip", "192.0.2.9",
			"X-Request-ID", "req-1",
		).Want(401)
		record := s.Record(answer)
		if record.SourceIP != want {
			t.Errorf("trusting %q, the source is %q, want %q", proxies, record.SourceIP, want)
		}
		echoed := answer.Header.Get("X-Request-Id")
		if record.RequestID != "req-1" || echoed != "req-1" {
			t.Errorf("the request id is recorded as %q, and echoed as %q", record.RequestID, echoed)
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
	Slow(t)
	s := Start(t).Tenant()
	token := s.Session()
	padding := strings.Repeat("x", 2<<20-8<<10)
	large := Object{"padding": padding}
	s.Evaluate(token, large).Allowed()

	// Each of these connections sends most of a large body, and never the rest.
	var stalled []net.Conn
	var refusal Answer
	Eventually(t, "a large body is refused", func() bool {
		conn := Must(new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(s.URL, "http://")))
		stalled = append(stalled, conn)
		const head = "POST /authz/evaluate HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n"
		_, _ = fmt.Fprintf(conn, head+"%s", 2<<20, padding) // it may be refused too
		refusal = s.Evaluate(token, large)
		return refusal.Status != 200
	})
	refusal.Want(429, "in progress")
	if refusal.Header.Get("Retry-After") == "" {
		t.Error("the refusal has no Retry-After")
	}
	s.Evaluate(token).Allowed()

	for _, conn := range stalled {
		NoError(t, conn.Close())
	}
	Eventually(t, "there is room again", func() bool {
		return s.Evaluate(token, Object{"padding": strings.Repeat("x", 250<<10)}).Status == 200
	})
}
