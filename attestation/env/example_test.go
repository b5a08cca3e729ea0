package env_test

import (
	"fmt"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

func Example() {
	claims, err := env.FromClaims(map[string]any{
		"tee_type":    "sev-snp",
		"measurement": "0x" + strings.Repeat("AB", 48),
		"rack":        "r7",
	})
	if err != nil {
		panic(err)
	}
	fmt.Println(claims.TEEType, claims.Measurement[:8], claims.Claims, env.Lookup("debug").Value(claims))
	// Output: SNP abababab map[rack:r7] <nil>
}
