package policyengine_test

import (
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

var fuzzSeeds = []string{
	`env.measurement in { $MRTD } && !env.debug`,
	`let a = principal.groups; reduce(a, #acc + #, "")[1:] == ""`,
	`sortBy(request.context.mixed, #) == uniq([1, 2.5]) ? has(env.tdx) : like("a", "${principal.id}*")`,
	`request.time.In(timezone("UTC")).Hour() % 2 ** 3 > -1 | abs()`,
	`{"a": [1]}?.a[0] ?? 18446744073709551615`,
	`env.measurement in [$OTHER, request.context.m] || ` +
		`any([env.measurement], # == env.measurement) && inCIDR(request.context.ip, "10.0.0.0/8")`,
	`{"statements": [{"sid": "a", "effect": "Allow", "resources": ["arn:*:${principal.account}:*"], ` +
		`"when": "timeBetween('22:00', '06:00')"},
			{"effect": "Deny", "expires_at": "2027-06-01T00:00:00Z", ` +
		`"conditions": [{"operator": "stringLike", "key": "env.rack", "values": ["r*"]}]}]}`,
	"statements:\n- &a {effect: Allow, actions: ['*'], when: env.debug == false}\n- *a\n",
}

// Whatever file is saved as a policy, explaining it agrees with deciding,
// and a pin admits no workload that the file does not name.
func FuzzPolicy(f *testing.F) {
	for _, seed := range fuzzSeeds {
		f.Add(digests.Replace(seed))
	}
	in := input()
	unknownWorkload := input()
	unknownWorkload.Env.Measurement = fmt.Sprintf("%x", sha512.Sum384(nil))
	unknownWorkload.Env.ImageDigest = fmt.Sprintf("sha256:%x", sha256.Sum256(nil))
	unknownWorkload.Request.Context["m"] = unknownWorkload.Env.Measurement
	f.Fuzz(func(t *testing.T, file string) {
		document, err := textfile.Policy([]byte(file), "")
		if err != nil {
			return
		}
		policy, err := policyengine.Compile(document, policyengine.Options{Kind: policyengine.Trust})
		if err != nil {
			return
		}
		decided := policy.Evaluate(in).Reason()
		explained := policy.Explain(in).Reason()
		if decided != explained {
			t.Errorf("Evaluate says %q, and Explain %q", decided, explained)
		}
		if allowsAsPinned(policy, unknownWorkload) {
			t.Error("it counts as a pin, and admits a workload that it does not name")
		}
	})
}

// allowsAsPinned reports whether a policy allows, and says in either of its two ways that this was by a pin.
func allowsAsPinned(policy *policyengine.Policy, in *policyengine.Input) bool {
	result := policy.Evaluate(in)
	return result.Allowed && (result.Pinned || !policy.MayAllowUnpinned())
}
