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
	var runtimeClaims any
	Must(0, json.Unmarshal(Must(json.Marshal(runtimeData)), &runtimeClaims))
	quote := map[string]any{
		"body": map[string]any{"td_attributes": "0000001000000000", "mr_td": strings.Repeat("12", 48)},
	}
	cpu := map[string]any{
		"ear.status":              "affirming",
		"ear.appraisal-policy-id": "default",
		// The numbers are float64, as if they had been decoded from JSON.
		"ear.trustworthiness-vector": map[string]any{"hardware": 2.0, "executables": 3.0},
		"ear.veraison.annotated-evidence": map[string]any{
			"runtime_data_claims": runtimeClaims,
			"tdx":                 map[string]any{"tcb_status": "UpToDate", "quote": quote},
		},
	}
	return map[string]any{
		"submods": map[string]any{"cpu0": cpu},
		"iat":     now.Unix(),
		"exp":     now.Add(time.Hour).Unix(),
	}
}

// Set puts a value at a path of names with slashes between them, or with nil removes it. It returns object.
func Set(object map[string]any, path string, value any) map[string]any {
	name, rest, nested := strings.Cut(path, "/")
	switch {
	case nested:
		child, exists := object[name].(map[string]any)
		if !exists {
			child = map[string]any{}
		}
		object[name] = Set(child, rest, value)
	case value == nil:
		delete(object, name)
	default:
		object[name] = value
	}
	return object
}
