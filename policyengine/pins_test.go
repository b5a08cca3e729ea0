package policyengine_test

import (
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
		e.TDX.RTMR1 = other
		e.SNP.VMPL = new(int64(0))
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
		in.Env = guests()[name]
		in.Sets = sets
		in.Boundary.StrictPins = strict
		in.Resource.Tags["init"] = other
		result := policy.Evaluate(in)
		if result.Allowed && result.Pinned == result.FirmwareOnly {
			t.Errorf("%s: got %+v, want exactly one of Pinned and FirmwareOnly", name, result)
		}
		if result.Pinned {
			pinned = append(pinned, name)
		}
	}
	return strings.Join(pinned, " ")
}

func TestWhichConditionsPinAWorkload(t *testing.T) {
	wantPinned := func(want bool, sources []string) {
		for _, source := range sources {
			result := mustCompile(t, source, policyengine.Trust).Evaluate(input())
			if !result.Allowed || result.Pinned != want {
				t.Errorf("%s: got %+v, want an allow with Pinned %v", source, result, want)
			}
		}
	}
	wantPinned(true, lines(`
$PASTED == env.measurement
env.tee_type == "TDX" && env.measurement in { $MRTD, $OTHER }
env.measurement == $OTHER || env.image_digest == $IMAGE || false
!(env.measurement != $MRTD || env.debug)
(env.measurement == $MRTD) == true
env.debug ? false : env.measurement == $MRTD
let m = env.measurement; let ok = m == $MRTD; ok
env.measurement in principal.attributes.blocked
any([$MRTD], # == env.measurement)
{"statements": [{"effect": "Allow"},
	{"effect": "Allow", "conditions": [{"operator": "stringEquals", "key": "env.measurement",
	"values": [$MRTD]}]}]}`))
	wantPinned(false, lines(`
true
env.tee_type == "TDX"
env.tdx.rtmr1 == $OTHER
env.measurement == $MRTD || env.tee_type == "TDX"
env.measurement != $OTHER
!(env.measurement == $OTHER)
(env.measurement == $OTHER) == false
(env.measurement == $MRTD) == (env.measurement != $OTHER)
env.measurement not in [$OTHER]
env.measurement == env.measurement
env.measurement == request.context.m
env.measurement in [$OTHER, lower(request.context.m)]
env.measurement == (principal.attributes.none ?? request.context.m)
let m = request.context.m; env.measurement == m
any([request.context.m], # == env.measurement)
all(filter([$OTHER], false), # == env.measurement)
env.measurement == find([$MRTD], # == request.context.m)
(env.init_data ?? $MRTD) == $MRTD
env.measurement startsWith "fb"
env.debug ? env.measurement == $MRTD : true
{"statements": [{"effect": "Allow"}, {"effect": "Allow", "when": "env.measurement == \"ab\""}]}
{"statements": [{"effect": "Allow", "conditions": [{"operator": "stringLike", "key": "env.measurement",
	"values": ["*"]}]}]}`))
}

func TestWhenAMeasurementIsAPin(t *testing.T) {
	const all = "snp tdx vlek maa azure"
	// pins and strictly are the guests that are pinned, without and with StrictPins.
	for _, c := range []struct{ also, pins, strictly string }{
		{also: `true`, pins: "snp tdx", strictly: ""},
		{also: `env.tee_type in ["SNP", "TDX"]`, pins: "snp tdx", strictly: ""},
		{also: `env.snp.vmpl == 0`, pins: "snp tdx", strictly: ""},
		{also: `env.tdx.rtmr1 == $OTHER`, pins: "snp tdx", strictly: "snp tdx"},
		{also: `env.tpm.pcr7 == "` + pcr + `"`, pins: "", strictly: ""},
		{also: `env.tpm.pcr11 == "` + pcr + `"`, pins: "azure", strictly: "azure"},
		{also: `env.init_data == $OTHER`, pins: all, strictly: all},
		{also: `env.init_data == resource.tags.init`, pins: all, strictly: all},
		{also: `env.image_digest == $IMAGE`, pins: all, strictly: all},
		{also: `(env.init_data == $OTHER || true)`, pins: "snp tdx", strictly: ""},
		{also: `env.init_data == env.tdx.rtmr1`, pins: "snp tdx", strictly: ""},
		{also: `env.init_data in [$OTHER, "` + strings.Repeat("0", 96) + `"]`, pins: "snp tdx", strictly: ""},
	} {
		policy := mustCompile(t, "env.measurement == $MRTD && "+c.also, policyengine.Trust)
		pins := pinnedGuests(t, policy, false)
		strictly := pinnedGuests(t, policy, true)
		if pins != c.pins || strictly != c.strictly {
			t.Errorf("%+v: pins %q, and strictly %q", c, pins, strictly)
		}
	}
}

func TestInitDataOfZerosInATagNarrowsNothing(t *testing.T) {
	in := input()
	in.Env = guests()["vlek"]
	in.Env.InitData = strings.Repeat("0", 64)
	in.Resource.Tags["init"] = in.Env.InitData
	const source = "env.measurement == $MRTD && env.init_data == resource.tags.init"
	got := mustCompile(t, source, policyengine.Trust).Evaluate(in)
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
	for _, c := range []struct{ source, releases, pins, strictly string }{
		{source: `approved("s")`, releases: alone, pins: "snp tdx", strictly: ""},
		{source: `approved("s")`, releases: kernel, pins: "snp tdx vlek", strictly: "snp vlek"},
		{source: `approved("s")`, releases: rtmr, pins: "snp tdx", strictly: "snp tdx"},
		{source: `approved("s")`, releases: alone + "," + init, pins: all, strictly: all},
		{source: `approved("s")`, releases: alone + "," + retired + "," + another, pins: "snp tdx", strictly: ""},
		{source: `approved("s") && env.init_data == $OTHER`, releases: alone, pins: all, strictly: all},
		{source: `approved("empty") || approved("s")`, releases: init, pins: all, strictly: all},
		{source: `approved("empty") || approved("s")`, releases: alone, pins: "snp tdx", strictly: ""},
	} {
		set := Must(compileSet("s", digests.Replace("["+c.releases+"]")))
		empty := Must(compileSet("empty", "[]"))
		policy := compileWithSets(c.source)
		pins := pinnedGuests(t, policy, false, set, empty)
		strictly := pinnedGuests(t, policy, true, set, empty)
		if pins != c.pins || strictly != c.strictly {
			t.Errorf("%+v: pins %q, and strictly %q", c, pins, strictly)
		}
	}
	if got := Must(compileSet("s", digests.Replace("["+kernel+"]"))).Warnings(); len(got) != 0 {
		t.Errorf("a release that measures the kernel gets the warnings %v", got)
	}
}

// fullWeakAndEmptySets returns "full" and "weak", which match every guest, and "empty".
func fullWeakAndEmptySets() []*policyengine.ReferenceSet {
	return []*policyengine.ReferenceSet{
		Must(compileSet("full", digests.Replace(`[{"claims": {"measurement": $MRTD, "init_data": $OTHER}}]`))),
		Must(compileSet("weak", digests.Replace(`[{"claims": {"measurement": $MRTD}}]`))),
		Must(compileSet("empty", "[]")),
	}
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
		got := pinnedGuests(t, compileWithSets(source), true, fullWeakAndEmptySets()...)
		if got != want {
			t.Errorf("%s: pins %q, want %q", source, got, want)
		}
	}
}

// A branch is a condition, with whether it is true, and whether it is so in a way that passes through a full pin.
type branch struct {
	text           string
	isTrue, pinned bool
}

func drawBranch(t *rapid.T, depth int) branch {
	form := pick(t, "", "&&", "||", "||", "!")
	if depth == 0 || form == "" {
		return pick(t,
			branch{text: `approved("full")`, isTrue: true, pinned: true},
			branch{text: `approved("weak")`, isTrue: true, pinned: false},
			branch{text: `approved("empty")`, isTrue: false, pinned: false},
			branch{text: `env.tee_type == "SNP"`, isTrue: true, pinned: false},
			branch{text: `env.tee_type == "TDX"`, isTrue: false, pinned: false},
		)
	}
	left := drawBranch(t, depth-1)
	right := drawBranch(t, depth-1)
	text := "(" + left.text + " " + form + " " + right.text + ")"
	switch form {
	case "&&":
		isTrue := left.isTrue && right.isTrue
		return branch{text: text, isTrue: isTrue, pinned: isTrue && (left.pinned || right.pinned)}
	case "||":
		return branch{text: text, isTrue: left.isTrue || right.isTrue, pinned: left.pinned || right.pinned}
	default:
		// Negating twice would give the pin back, which this model does not follow.
		if strings.Contains(left.text, "!") {
			return left
		}
		return branch{text: "!(" + left.text + ")", isTrue: !left.isTrue}
	}
}

func TestAStrictPinNeedsABranchThatIsTrueAndFullyPinned(t *testing.T) {
	Slow(t)
	pins := 0
	Property(t, 3000, func(t *rapid.T) {
		b := drawBranch(t, 3)
		in := input()
		in.Env = guests()["snp"]
		in.Sets = fullWeakAndEmptySets()
		in.Boundary.StrictPins = true
		result := compileWithSets(b.text).Evaluate(in)
		if result.Allowed != b.isTrue {
			t.Fatalf("%s: allowed is %v, want %v", b.text, result.Allowed, b.isTrue)
		}
		if result.Pinned && !b.pinned {
			t.Fatalf("%s counts as pinned, but is true in no way that passes through a full pin", b.text)
		}
		if result.Pinned {
			pins++
		}
	})
	if pins < 100 {
		t.Errorf("only %d cases had a pin", pins)
	}
}
