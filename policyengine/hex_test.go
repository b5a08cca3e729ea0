package policyengine_test

import (
	"strconv"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

func TestHexClaimsAreNotReadAsDecimal(t *testing.T) {
	for _, source := range lines(`
bitand(int(env.snp.policy), 65536) == 0
float(env.tdx.td_attributes) < 1
int(env.tdx.tee_tcb_svn[0:2]) >= 5
int(trimPrefix(env.snp.policy, "0")) == 0
let p = env.snp.policy; int(p) == 0
int(env.snp.policy ?? "0") == 0
any([env.tdx.xfam], int(#) == 0)
fromJSON(env.snp.policy[11:]) == 30000`) {
		_, err := compile(source, policyengine.Trust)
		WantError(t, err, "hex digits of a claim as decimal")
	}
	for _, source := range lines(`
int(len(env.measurement)) == 96
env.snp.policy == "30000" && int(request.context.n) == 1
int(env.snp.vmpl) == 0`) {
		mustCompile(t, source, policyengine.Trust)
	}
}

func TestAStoredPolicyThatReadsHexAsDecimalLoadsAndFailsWhereReached(t *testing.T) {
	source := strconv.Quote(`!has(env.snp) || bitand(int(env.snp.policy), 65536) == 0`)
	policy := Must(policyengine.Compile([]byte(source), policyengine.Options{Kind: policyengine.Access, Stored: true}))
	if !policy.Evaluate(&policyengine.Input{}).Allowed {
		t.Error("a request that does not reach the mistake is denied")
	}
	result := policy.Evaluate(&policyengine.Input{Env: &env.Env{SNP: env.SNP{Policy: "0000000000030000"}}})
	if result.Allowed || !strings.Contains(result.Reason(), "as decimal") {
		t.Errorf("a request that reaches the mistake must fail with it, but: %s", result.Reason())
	}
}
