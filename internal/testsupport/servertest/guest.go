package servertest

import (
	"encoding/base64"
	"encoding/json"
	"maps"
	"net/http"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// Nonce takes a challenge.
func (s *Server) Nonce() string {
	return s.Call(http.MethodPost, "/sts/challenge", nil, "").Text("nonce")
}

// Attest returns the attestation token of a guest that binds a new nonce.
func (s *Server) Attest(spec simulator.Spec) string {
	return s.AttestWith(spec, Object{"nonce": s.Nonce()})
}

// AttestWith returns the attestation token of a guest that binds runtimeData, which may be nil.
func (s *Server) AttestWith(spec simulator.Spec, runtimeData Object) string {
	raw := testkit.Must(json.Marshal(runtimeData))
	guest := testkit.Must(s.Simulator.Launch(spec))
	binding := testkit.Must(envelope.Bind(raw))
	evidence := testkit.Must(guest.Attest(s.tb.Context(), binding))
	evidence.RuntimeData = raw
	return testkit.Must(evidence.Token())
}

// Bare returns bare claims as an attestation token.
func Bare(claims Object) string {
	return base64.StdEncoding.EncodeToString(testkit.Must(json.Marshal(claims)))
}

func overlay(base Object, more []Object) Object {
	for _, o := range more {
		maps.Copy(base, o)
	}
	return base
}

// Assume asks for "reader" as "vm", with no bearer token, unless more says otherwise.
func (s *Server) Assume(attestationToken string, more ...Object) Answer {
	s.tb.Helper()
	body := overlay(Object{"principal_id": "vm", "role_id": "reader", "attestation_token": attestationToken}, more)
	return s.post("/sts/assume-role", body)
}

// post sends the fields "bearer" and "dpop" as headers.
func (s *Server) post(path string, body Object) Answer {
	s.tb.Helper()
	bearer, _ := body["bearer"].(string)
	var headers []string
	if proof, given := body["dpop"].(string); given {
		headers = []string{"DPoP", proof}
	}
	delete(body, "bearer")
	delete(body, "dpop")
	return s.Call(http.MethodPost, path, body, bearer, headers...)
}

// Session returns the role token of a [Healthy] guest.
func (s *Server) Session(more ...Object) string {
	s.tb.Helper()
	return s.Assume(s.Attest(Healthy), more...).Text("token")
}

// Evaluate asks whether a token may get [Key], unless more says otherwise.
func (s *Server) Evaluate(token string, more ...Object) Answer {
	s.tb.Helper()
	body := overlay(Object{"token": token, "action": "kbs:GetKey", "resource": Key}, more)
	return s.post("/authz/evaluate", body)
}

// Claims returns a token's payload.
func Claims(token string) (claims Object) {
	payload := testkit.Must(base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[1]))
	err := strictjson.UnmarshalOwn(payload, &claims)
	return testkit.Must(claims, err)
}
