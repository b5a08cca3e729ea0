package config

import (
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestAnIssuersProductReachesTheVerifier(t *testing.T) {
	c, err := load(t, "[[issuers]]\nname = 'as'\nprofile = 'trustee-ear'\nproduct = 'Genoa'", nil, nil)
	NoError(t, err)
	verifier, err := c.Verifier()
	NoError(t, err)
	if product := verifier.Issuers[0].Product; product != "Genoa" {
		t.Errorf("the product is %q", product)
	}
}
