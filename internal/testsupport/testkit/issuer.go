package testkit

import (
	"encoding/json"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
)

// A TokenIssuer stands in for an attestation service.
type TokenIssuer struct{ Key *jose.PrivateKey }

// NewIssuer returns one with a new key.
func NewIssuer() TokenIssuer { return TokenIssuer{Must(jose.GenerateKey(jose.ES256))} }

// KeySet returns its JWKS.
func (i TokenIssuer) KeySet() []byte { return Must(jose.KeySet([]*jose.PublicKey{i.Key.Public})) }

// Sign returns a token.
func (i TokenIssuer) Sign(claims any) string { return Must(i.Key.Sign("JWT", claims)) }

// EAR returns the claims of Trustee's affirming verdict on a TDX guest whose measurement is all 0x12.
func EAR(now time.Time, runtimeData any) map[string]any {
	var claims map[string]any
	text := `{"submods": {"cpu0": {
		"ear.status": "affirming", "ear.appraisal-policy-id": "default", "ear.trustworthiness-vector": {"hardware": 2, "executables": 3},
		"ear.veraison.annotated-evidence": {
			"runtime_data_claims": ` + string(Must(json.Marshal(runtimeData))) + `,
			"tdx": {"tcb_status": "UpToDate", "quote": {"body": {"td_attributes": "0000001000000000", "mr_td": "` + strings.Repeat("12", 48) + `"}}}}}}}`
	Must(0, json.Unmarshal([]byte(text), &claims))
	claims["iat"], claims["exp"] = now.Unix(), now.Add(time.Hour).Unix()
	return claims
}

// Set puts a value at a path of names with slashes between them, or with nil removes it. It returns object.
func Set(object map[string]any, path string, value any) map[string]any {
	switch name, rest, nested := strings.Cut(path, "/"); {
	case nested:
		below, exists := object[name].(map[string]any)
		if !exists {
			below = map[string]any{}
		}
		object[name] = Set(below, rest, value)
	case value == nil:
		delete(object, name)
	default:
		object[name] = value
	}
	return object
}
