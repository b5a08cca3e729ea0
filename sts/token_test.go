package sts_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"slices"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestARoleTokenDescribesItsSession(t *testing.T) {
	s := Start(t).Tenant()
	key := newKey().Public
	custom := Object{"n": uint64(math.MaxUint64)}
	answer := s.Assume(attestWithKey(s, key.JWK()), Object{"session_name": "first", "context": custom})
	token := answer.Text("token")

	now := s.Clock.Now().Unix()
	wantClaims := Object{
		"iss":          s.URL,
		"sub":          "vm",
		"aud":          "kbs",
		"tenant":       "acme",
		"role":         "reader",
		"session_name": "first",
		"iat":          now,
		"exp":          now + 900,
		"cnf":          Object{"jkt": key.Thumbprint()},
		"custom":       custom,
	}
	claims := Claims(token)
	for name, want := range wantClaims {
		if fmt.Sprint(claims[name]) != fmt.Sprint(want) {
			t.Errorf("the claim %s is %v, want %v", name, claims[name], want)
		}
	}
	if got := answer.Text("expires_at"); got != "2026-03-01T12:15:00Z" {
		t.Errorf("expires_at is %s, want 15 minutes from now", got)
	}

	record := s.Record(answer)
	if !record.Allowed || record.TokenID != claims["jti"] || record.Env.TEEType != "TDX" {
		t.Errorf("the audit record is %+v, want an allow that names the token and the TEE", record)
	}
	teeKey := Must(json.Marshal(s.Evaluate(token).Allowed().Body["tee_pubkey"]))
	if string(teeKey) != string(key.JWK()) {
		t.Errorf("the broker is told to encrypt to %s, want the guest's key", teeKey)
	}
}

// The signature is checked by the standard library alone, so that a mistake in our JOSE code cannot hide itself.
func TestThePublishedKeyVerifiesARoleToken(t *testing.T) {
	Slow(t)
	const (
		uncompressedPoint = 4  // the first byte of a public key in SEC 1 form
		scalarSize        = 32 // an ES256 signature is r followed by s
	)
	s := Start(t).Tenant()
	token := s.Session()

	jwk := s.Call("GET", "/.well-known/jwks.json", nil, "").Body["keys"].([]any)[0].(Object)
	x := decodeBase64URL(jwk["x"].(string))
	y := decodeBase64URL(jwk["y"].(string))
	public := Must(ecdsa.ParseUncompressedPublicKey(elliptic.P256(), slices.Concat([]byte{uncompressedPoint}, x, y)))

	lastDot := strings.LastIndex(token, ".")
	digest := sha256.Sum256([]byte(token[:lastDot]))
	signature := decodeBase64URL(token[lastDot+1:])
	signatureR := new(big.Int).SetBytes(signature[:scalarSize])
	signatureS := new(big.Int).SetBytes(signature[scalarSize:])
	if !ecdsa.Verify(public, digest[:], signatureR, signatureS) {
		t.Error("the JWKS does not verify the token")
	}
	if keyID := Must(jose.ParseJWS(token)).Header.KeyID; keyID != jwk["kid"] {
		t.Errorf("the token names the key %q, and the JWKS %q", keyID, jwk["kid"])
	}
}

func TestATokensLifetimeIsCappedByItsRole(t *testing.T) {
	s := Start(t).Tenant()
	wantLifetime := func(requested any, want int64) {
		t.Helper()
		claims := Claims(s.Session(Object{"requested_duration_seconds": requested}))
		if got := claims["exp"].(int64) - claims["iat"].(int64); got != want {
			t.Errorf("requesting %v seconds gives a lifetime of %d, want %d", requested, got, want)
		}
	}
	wantLifetime(nil, 900)
	wantLifetime(60, 60)
	wantLifetime(7200, 3600)
	wantLifetime(uint64(math.MaxUint64), 3600)

	s.Patch("/roles/reader", Object{"max_duration_seconds": 30})
	wantLifetime(nil, 30)
	wantLifetime(60, 30)
}

func TestTokensSurviveAChangeOfAlgorithmButNotOfIssuer(t *testing.T) {
	Slow(t)
	s := Start(t, func(c *config.Config) { c.Crypto.Issuer = "trustee-iam" }).Tenant()
	var tokens []string
	for _, algorithm := range []string{"ES256", "EdDSA", "RS256"} {
		s.Config.Crypto.SigningAlgorithm = algorithm
		NoError(t, s.Restart())
		s.Clock.Advance(keyring.DefaultDelay)

		newest := s.Session(Object{"requested_duration_seconds": 3600})
		if got := Must(jose.ParseJWS(newest)).Header.Algorithm; got != algorithm {
			t.Errorf("the token is signed with %s, want %s", got, algorithm)
		}
		tokens = append(tokens, newest)
		for _, token := range tokens {
			s.Evaluate(token).Allowed()
		}
	}

	s.Config.Crypto.Issuer = "other"
	NoError(t, s.Restart())
	s.Evaluate(tokens[0]).Want(401, `its issuer is "trustee-iam"`)
}

func TestForgedTokensAreRefusedAndNotLogged(t *testing.T) {
	s := Start(t).Tenant()
	token := s.Session()
	s.Evaluate(token).Allowed()

	header, rest, _ := strings.Cut(token, ".")
	payload, signature, _ := strings.Cut(rest, ".")
	replace := func(part, from, to string) string {
		return encodeBase64URL([]byte(strings.Replace(string(decodeBase64URL(part)), from, to, 1)))
	}
	laterExpiry := header + "." + replace(payload, `"exp":1`, `"exp":2`) + "." + signature
	unsigned := replace(header, "ES256", "none") + "." + payload + "."
	truncated := token[:len(token)-6]
	oversized := token + strings.Repeat("A", 9000)
	ofAnotherServer := Start(t).Tenant().Session()

	s.Evaluate("junk").Want(401, "invalid_token", "three parts")
	s.Evaluate(truncated).Want(401, "invalid_token", "does not verify")
	s.Evaluate(oversized).Want(401, "invalid_token", "longer than 8192")
	s.Evaluate(ofAnotherServer).Want(401, "invalid_token", "did not issue")
	s.Evaluate(laterExpiry).Want(401, "invalid_token", "does not verify")
	s.Evaluate(unsigned).Want(401, "invalid_token", `algorithm "none"`)
	s.Evaluate(s.RootKey).Want(401, "invalid_token", "three parts")

	wantNotLogged(t, s, token)
}

func TestATokenIsValidOnlyForItsAudience(t *testing.T) {
	s := Start(t).Tenant()
	forVault := Object{"audience": "vault"}
	token := s.Session()
	s.Evaluate(token).Allowed()

	s.Evaluate(token, forVault).Want(401, `not "vault"`)
	s.Evaluate(s.AdminToken()).Want(401, "invalid_token", `its audience is "iam", not "kbs"`)
	s.Call("GET", "/roles/reader", nil, token).Want(401, `its audience is "kbs"`)
	s.Evaluate(s.Session(forVault), forVault).Allowed()

	wantNotLogged(t, s, token)
}

// wantNotLogged fails the test if the audit log contains the token's signature or root's API key.
func wantNotLogged(t *testing.T, s *Server, token string) {
	t.Helper()
	log := AuditText(s.Path())
	signature := token[strings.LastIndex(token, ".")+1:]
	if strings.Contains(log, signature) {
		t.Error("a token's signature reached the audit log")
	}
	if strings.Contains(log, s.RootKey) {
		t.Error("an API key reached the audit log")
	}
}
