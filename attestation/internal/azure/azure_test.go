package azure_test

import (
	"encoding/base64"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestEveryVersionOverEitherTEE(t *testing.T) {
	for _, tee := range []string{"snp", "tdx"} {
		for version := range 3 {
			t.Run(fmt.Sprint(tee, " version ", version), func(t *testing.T) {
				result, err := newVM(tee, version).verify(t)
				NoError(t, err)
				e := result.Env
				if e.TEEType != strings.ToUpper(tee) {
					t.Errorf("tee_type = %q, want the hardware's", e.TEEType)
				}
				if e.TPM["pcr23"] != strings.Repeat("17", 32) {
					t.Errorf("tpm.pcr23 = %q, want the quoted value", e.TPM["pcr23"])
				}
				if !slices.Equal(e.Risks, []env.Risk{env.RiskSimulated}) {
					t.Errorf("the risks are %v, want only simulated", result.Causes)
				}
			})
		}
	}
}

func TestEachLinkIsChecked(t *testing.T) {
	for says, change := range map[string]func(*vm){
		"evidence version 3 is not supported":               func(v *vm) { v.version = 3 },
		"TPM quote: the vTPM's key did not sign it":         func(v *vm) { v.signer = otherKey() },
		"TPM quote: what the vTPM signed is not a quote":    func(v *vm) { v.magic = 1 },
		"TPM quote: the PCRs are not those that it signs":   func(v *vm) { v.sentPCRs[4] = v.pcrs[5] },
		"their user-data is not the nonce of the TPM quote": func(v *vm) { v.userData = make([]byte, 64) },
		"the hardware report does not vouch for them": func(v *vm) {
			v.signer = otherKey()
			v.namedKey = otherKey()
		},
		"it must come with 24 PCRs of 32 bytes": func(v *vm) {
			v.sentPCRs[4] = slices.Concat(v.pcrs[4], v.pcrs[5])
			v.sentPCRs[5] = []byte{}
		},
		"runtime_data does not match": func(v *vm) {
			v.version = 1
			v.nonce = []byte("another nonce")
		},
	} {
		for _, tee := range []string{"snp", "tdx"} {
			v := newVM(tee, 2)
			change(v)
			_, err := v.verify(t)
			WantError(t, err, says)
		}
	}
}

// Whatever is done to the evidence, it is refused or shows the same guest.
func FuzzAzureEvidence(f *testing.F) {
	v := Must(attestation.NewVerifier(attestation.Config{Simulator: Simulator(), Now: NewClock().Now}))
	var originals [][]byte
	var want []*env.Env
	for _, vm := range []*vm{newVM("snp", 0), newVM("snp", 1), newVM("tdx", 0), newVM("tdx", 2)} {
		token := vm.token()
		originals = append(originals, Must(base64.StdEncoding.DecodeString(token)))
		want = append(want, Must(v.Verify(f.Context(), token, attestation.Caller{})).Env)
	}
	SeedEdits(f, len(originals))
	f.Fuzz(func(t *testing.T, n uint8, edits []byte) {
		n %= uint8(len(originals))
		token := base64.StdEncoding.EncodeToString(Edited(originals[n], edits))
		result, err := v.Verify(t.Context(), token, attestation.Caller{})
		if err == nil && !reflect.DeepEqual(result.Env, want[n]) {
			t.Errorf("it shows %+v, not %+v", result.Env, want[n])
		}
	})
}
