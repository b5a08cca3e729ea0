package sts_test

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// Most tests start from [Server.Tenant]: the account "acme", its principal "vm" and its role "reader".
// [withLab] adds a second account, for the rules between accounts.
//
// Starting a server takes about 0.1 s, so -short runs one test for each group of rules. The others call [Slow].

// defaultTokenLifetime is how long a role token is valid when its request names no duration.
const defaultTokenLifetime = 15 * time.Minute

// labKey is the key of the account "lab".
const labKey = "arn:trustee::lab:kbs/key/weights"

// healthyMeasurement is the measurement of [Healthy], which [Pin] admits.
var healthyMeasurement = strings.Repeat("12", 48)

// Request fields that replace the defaults of [Server.Assume] and [Server.Evaluate].
var (
	atLab  = Object{"resource": labKey}
	forIAM = Object{"audience": "iam"}
)

// withLab adds the account "lab", and registers its key with a policy.
func withLab(s *Server, policy any, risks ...string) *Server {
	s.Create("accounts", Object{"id": "lab"})
	s.Create("resources", Object{
		"arn":          labKey,
		"policy":       policy,
		"accept_risks": append(risks, "simulated"),
		"tags":         Object{"tier": "gold"},
	})
	return s
}

// guest returns a changed copy of [Healthy].
func guest(change func(*simulator.Spec)) simulator.Spec {
	spec := Healthy
	change(&spec)
	return spec
}

func policy(statements ...Object) Object {
	return Object{"statements": statements}
}

// allowFor returns a policy that allows the principals of some accounts.
func allowFor(accounts ...string) Object {
	return policy(Object{"effect": "Allow", "accounts": accounts})
}

// accepting returns a patch that makes a role or a resource accept exactly these risks.
func accepting(risks ...string) Object {
	return Object{"accept_risks": append([]string{}, risks...)}
}

// asRoot returns the request field that makes root the caller.
func asRoot(s *Server) Object {
	return Object{"bearer": s.AdminToken()}
}

// narrowRootToken returns a token of root whose only scope is iam:GetRole.
func narrowRootToken(s *Server) string {
	request := Object{"aud": "iam", "scopes": []string{"iam:GetRole"}}
	return s.Call("POST", "/token", request, s.RootKey).Text("access_token")
}

func tokenID(token string) string {
	return Claims(token)["jti"].(string)
}

// loggedDecision returns a decision and its explanation, as root reads them.
func loggedDecision(s *Server, decision Answer) string {
	return s.Admin("GET", fmt.Sprint("/decisions/", decision.Body["decision_id"]), nil).Raw
}

func newKey() *jose.PrivateKey {
	return Must(jose.GenerateKey(jose.ES256))
}

// attestWithKey returns the attestation token of a [Healthy] guest that binds a new nonce and a public key.
func attestWithKey(s *Server, jwk json.RawMessage) string {
	return s.AttestWith(Healthy, Object{"nonce": s.Nonce(), "tee-pubkey": jwk})
}

// proveAssume returns the request field that proves possession of a key to assume-role.
func proveAssume(s *Server, key *jose.PrivateKey) Object {
	return Object{"dpop": Must(key.Prove("POST", s.URL+"/sts/assume-role", "", s.Clock.Now()))}
}

// unattestedSession returns a role token without attestation. Its role allows only a [Healthy] guest,
// so the attestation has to come with each evaluation.
func unattestedSession(s *Server, more ...Object) string {
	s.Create("roles", Object{
		"id":            "later",
		"trust_policy":  "principal.authenticated",
		"access_policy": Pin,
		"accept_risks":  []string{"simulated"},
	})
	request := Object{"principal_id": "root", "role_id": "later", "bearer": s.AdminToken()}
	return s.Assume("", append([]Object{request}, more...)...).Text("token")
}

// systemRoleSession returns a token of a new system role whose access policy allows everything.
func systemRoleSession(s *Server) string {
	s.Create("roles", Object{
		"id":            "operator",
		"trust_policy":  Pin,
		"access_policy": "true",
		"accept_risks":  []string{"simulated"},
	})
	return s.Session(Object{"role_id": "operator"})
}

// earWithOurNonce returns a Trustee's EAT Attestation Result (EAR) that binds a new nonce of this server.
func earWithOurNonce(s *Server, trustee TokenIssuer) string {
	return trustee.Sign(EAR(s.Clock.Now(), Object{"nonce": s.Nonce()}))
}

// earFromKBS returns an EAR that binds the guest's key, and a nonce of a key broker service (KBS) instead of ours.
func earFromKBS(s *Server, trustee TokenIssuer, key *jose.PrivateKey) string {
	runtimeData := Object{"nonce": "the KBS's", "tee-pubkey": key.Public.ForEncryption().JWK()}
	return trustee.Sign(EAR(s.Clock.Now(), runtimeData))
}

func encodeBase64URL(data []byte) string {
	return base64.RawURLEncoding.EncodeToString(data)
}

func decodeBase64URL(text string) []byte {
	return Must(base64.RawURLEncoding.DecodeString(text))
}
