package policyengine_test

import (
	"encoding/json"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// guests differ in what their measurement is known to cover. All their other claims are $OTHER.
func guests() map[string]*env.Env {
	guest := func(change func(*env.Env)) *env.Env {
		e := &env.Env{TEEType: env.TypeSNP, Measurement: mrtd, InitData: other, ImageDigest: image}
		e.TDX.RTMR1, e.SNP.VMPL = other, new(int64(0))
		change(e)
		return e
	}
	return map[string]*env.Env{
		"snp":   guest(func(*env.Env) {}),
		"tdx":   guest(func(e *env.Env) { e.TEEType = env.TypeTDX }),
		"vlek":  guest(func(e *env.Env) { e.SNP.Signer = "vlek" }),
		"maa":   guest(func(e *env.Env) { e.SharedFirmware = new(true) }),
		"azure": guest(func(e *env.Env) { e.TPM = map[string]string{"pcr7": pcr, "pcr11": pcr} }),
	}
}

var pcr = strings.Repeat("cd", 32)

// pinnedGuests returns the names of those for which the policy counts as a pin.
func pinnedGuests(t *testing.T, policy *policyengine.Policy, strict bool, sets ...*policyengine.ReferenceSet) string {
	t.Helper()
	var pinned []string
	for _, name := range []string{"snp", "tdx", "vlek", "maa", "azure"} {
		in := input()
		in.Env, in.Sets, in.Boundary.StrictPins = guests()[name], sets, strict
		in.Resource.Tags["init"] = other
		result := policy.Evaluate(in)
		if result.Allowed && result.Pinned == result.FirmwareOnly {
			t.Errorf("%s: got %+v, want a pin that is either whole or firmware", name, result)
		}
		if result.Pinned {
			pinned = append(pinned, name)
		}
	}
	return strings.Join(pinned, " ")
}

func TestWhenAMeasurementIsAPin(t *testing.T) {
	const all = "snp tdx vlek maa azure"
	for more, want := range map[string][2]string{
		`true`:                                                         {"snp tdx", ""},
		`env.tee_type in ["SNP", "TDX"]`:                               {"snp tdx", ""},
		`env.snp.vmpl == 0`:                                            {"snp tdx", ""},
		`env.tdx.rtmr1 == $OTHER`:                                      {"snp tdx", "snp tdx"},
		`env.tpm.pcr7 == "` + pcr + `"`:                                {"", ""},
		`env.tpm.pcr11 == "` + pcr + `"`:                               {"azure", "azure"},
		`env.init_data == $OTHER`:                                      {all, all},
		`env.init_data == resource.tags.init`:                          {all, all},
		`env.image_digest == $IMAGE`:                                   {all, all},
		`(env.init_data == $OTHER || true)`:                            {"snp tdx", ""},
		`env.init_data == env.tdx.rtmr1`:                               {"snp tdx", ""},
		`env.init_data in [$OTHER, "` + strings.Repeat("0", 96) + `"]`: {"snp tdx", ""},
	} {
		policy := mustCompile(t, "env.measurement == $MRTD && "+more, policyengine.Trust)
		got := [2]string{pinnedGuests(t, policy, false), pinnedGuests(t, policy, true)}
		if got != want {
			t.Errorf("with %s: pins %q, and strictly %q; want %q", more, got[0], got[1], want)
		}
	}
}

func TestInitDataOfZerosInATagNarrowsNothing(t *testing.T) {
	in := input()
	in.Env = guests()["vlek"]
	in.Env.InitData = strings.Repeat("0", 64)
	in.Resource.Tags["init"] = in.Env.InitData
	got := mustCompile(t, "env.measurement == $MRTD && env.init_data == resource.tags.init", policyengine.Trust).Evaluate(in)
	if !got.Allowed || got.Pinned {
		t.Errorf("got %+v, want an allow without a pin", got)
	}
}

func TestTheReleaseThatMatchesDecidesThePin(t *testing.T) {
	const (
		all     = "snp tdx vlek maa azure"
		alone   = `{"claims": {"measurement": $MRTD}}`
		kernel  = `{"claims": {"measurement": $MRTD}, "measures_kernel": true}`
		rtmr    = `{"claims": {"measurement": $MRTD, "tdx.rtmr1": $OTHER}}`
		init    = `{"claims": {"measurement": $MRTD, "init_data": $OTHER}}`
		retired = `{"claims": {"measurement": $MRTD, "init_data": $OTHER}, "revoked": true}`
		another = `{"claims": {"measurement": $MRTD, "init_data": $MRTD}}`
	)
	options := policyengine.Options{Kind: policyengine.Trust, Sets: func(name string) (string, error) { return name, nil }}
	for _, c := range []struct{ source, releases, pins, strictly string }{
		{`approved("s")`, alone, "snp tdx", ""},
		{`approved("s")`, kernel, "snp tdx vlek", "snp vlek"},
		{`approved("s")`, rtmr, "snp tdx", "snp tdx"},
		{`approved("s")`, alone + "," + init, all, all},
		{`approved("s")`, alone + "," + retired + "," + another, "snp tdx", ""},
		{`approved("s") && env.init_data == $OTHER`, alone, all, all},
		{`approved("empty") || approved("s")`, init, all, all},
		{`approved("empty") || approved("s")`, alone, "snp tdx", ""},
	} {
		set := Must(compileSet("s", digests.Replace("["+c.releases+"]")))
		empty := Must(compileSet("empty", "[]"))
		policy := Must(policyengine.Compile(Must(json.Marshal(digests.Replace(c.source))), options))
		pins, strictly := pinnedGuests(t, policy, false, set, empty), pinnedGuests(t, policy, true, set, empty)
		if pins != c.pins || strictly != c.strictly {
			t.Errorf("%+v: pins %q, and strictly %q", c, pins, strictly)
		}
	}
	if got := Must(compileSet("s", digests.Replace("["+kernel+"]"))).Warnings(); len(got) != 0 {
		t.Errorf("a release that measures the kernel gets the warnings %v", got)
	}
}

// setsOfEachDepth returns "full" and "weak", which match every guest, and "empty".
func setsOfEachDepth() []*policyengine.ReferenceSet {
	return []*policyengine.ReferenceSet{
		Must(compileSet("full", digests.Replace(`[{"claims": {"measurement": $MRTD, "init_data": $OTHER}}]`))),
		Must(compileSet("weak", digests.Replace(`[{"claims": {"measurement": $MRTD}}]`))),
		Must(compileSet("empty", "[]")),
	}
}

func compileWithSets(source string) *policyengine.Policy {
	options := policyengine.Options{Kind: policyengine.Trust, Sets: func(name string) (string, error) { return name, nil }}
	return Must(policyengine.Compile(Must(json.Marshal(source)), options))
}

func TestApprovalsJoinedByOrCountAsOneSet(t *testing.T) {
	const all = "snp tdx vlek maa azure"
	for source, want := range map[string]string{
		`approved("full") || approved("weak")`:                                   all,
		`approved("weak") || approved("empty") || approved("full")`:              all,
		`env.tee_type != "SGX" && (approved("weak") || approved("full"))`:        all,
		`let full = approved("full"); approved("weak") || full`:                  all,
		`approved("weak") || approved("empty")`:                                  "",
		`approved("full") && env.tee_type == "SGX" || approved("weak")`:          "",
		`(env.tee_type == "SGX" ? approved("full") : false) || approved("weak")`: "",
	} {
		got := pinnedGuests(t, compileWithSets(source), true, setsOfEachDepth()...)
		if got != want {
			t.Errorf("%s: pins %q, want %q", source, got, want)
		}
	}
}

// A branch is a condition, with whether it is true, and whether it is so in a way that passes through a full pin.
type branch struct {
	text          string
	holds, pinned bool
}

func drawBranch(t *rapid.T, depth int) branch {
	form := pick(t, "", "&&", "||", "||", "!")
	if depth == 0 || form == "" {
		return pick(t,
			branch{`approved("full")`, true, true},
			branch{`approved("weak")`, true, false},
			branch{`approved("empty")`, false, false},
			branch{`env.tee_type == "SNP"`, true, false},
			branch{`env.tee_type == "TDX"`, false, false},
		)
	}
	left, right := drawBranch(t, depth-1), drawBranch(t, depth-1)
	text := "(" + left.text + " " + form + " " + right.text + ")"
	switch form {
	case "&&":
		holds := left.holds && right.holds
		return branch{text, holds, holds && (left.pinned || right.pinned)}
	case "||":
		return branch{text, left.holds || right.holds, left.pinned || right.pinned}
	default:
		// Negating twice would give the pin back, which this model does not follow.
		if strings.Contains(left.text, "!") {
			return left
		}
		return branch{"!(" + left.text + ")", !left.holds, false}
	}
}

func TestAStrictPinNeedsABranchThatIsTrueAndFullyPinned(t *testing.T) {
	pins := 0
	Property(t, 3000, func(t *rapid.T) {
		b := drawBranch(t, 3)
		in := input()
		in.Env, in.Sets, in.Boundary.StrictPins = guests()["snp"], setsOfEachDepth(), true
		result := compileWithSets(b.text).Evaluate(in)
		if result.Allowed != b.holds || result.Pinned && !b.pinned {
			t.Fatalf("%+v: got %+v", b, result)
		}
		if result.Pinned {
			pins++
		}
	})
	if pins < 100 {
		t.Errorf("only %d cases had a pin", pins)
	}
}
