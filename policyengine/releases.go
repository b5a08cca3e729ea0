package policyengine

import (
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// A Release is one version of a workload.
type Release struct {
	Name string `json:"name"`
	// Claims maps paths in env to their allowed values. A guest must match in all.
	Claims    map[string]Values `json:"claims"`
	NotBefore time.Time         `json:"not_before,omitzero"`
	ExpiresAt time.Time         `json:"expires_at,omitzero"`
	Revoked   bool              `json:"revoked"`
	// MeasuresKernel says that the measurement covers the kernel, as in an SNP direct boot.
	MeasuresKernel bool `json:"measures_kernel,omitzero"`
}

// Values are written as a list, or as just one.
type Values []any

// UnmarshalJSON reads either form.
func (v *Values) UnmarshalJSON(data []byte) error {
	var given any
	err := strictjson.UnmarshalOwn(data, &given)
	if list, isList := given.([]any); isList {
		*v = list
	} else {
		*v = Values{given}
	}
	return err
}

// workloadClaims are those of [ReleaseClaims].
var workloadClaims = []string{
	"tee_type", "measurement", "image_digest", "init_data",
	"tdx.rtmr0", "tdx.rtmr1", "tdx.rtmr2",
	"tpm.pcr4", "tpm.pcr7", "tpm.pcr8", "tpm.pcr9", "tpm.pcr11",
}

// ReleaseClaims returns the claims that say which workload a guest runs, as a
// release lists them. It leaves out the registers that change while a guest runs,
// or from one guest to the next.
func ReleaseClaims(e *env.Env) map[string]Values {
	claims := map[string]Values{}
	for _, path := range workloadClaims {
		if value := env.Lookup(path).Value(e); value != nil {
			claims[path] = Values{value}
		}
	}
	if e.TPM != nil && onlyZeros(e.InitData) { // Trustee's tokens of such a guest do not have it
		delete(claims, "init_data")
	}
	return claims
}

// ReleaseName makes a name of the date and a digest of the claims.
func ReleaseName(claims map[string]Values, now time.Time) string {
	encoded, _ := strictjson.Marshal(claims) // they were decoded from JSON
	return fmt.Sprintf("%s-%.4x", now.UTC().Format(time.DateOnly), sha256.Sum256(encoded))
}

// retiredReason says why the release does not count at a time, or returns "" if it is live.
func (r *Release) retiredReason(now time.Time) string {
	switch {
	case r.Revoked:
		return "it is revoked"
	case now.Before(r.NotBefore):
		return "it is not yet in force"
	case hasExpired(r.ExpiresAt, now):
		return "it has expired"
	default:
		return ""
	}
}

// dependsOnTime reports whether the time must be known to say if the release is live.
func (r *Release) dependsOnTime() bool {
	hasTimeLimit := !r.NotBefore.IsZero() || !r.ExpiresAt.IsZero()
	return hasTimeLimit && !r.Revoked
}

// claimGuarantee returns what is known of a guest whose claim has one of the values.
func claimGuarantee(claim string, values Values) *guarantee {
	return tie(&node{field: "env." + claim}, constant([]any(values), anyType))
}
