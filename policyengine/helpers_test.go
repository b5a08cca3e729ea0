package policyengine_test

import (
	"encoding/base64"
	"encoding/json"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

var (
	mrtd  = strings.Repeat("fb01", 24)
	other = strings.Repeat("ab", 48)
	image = "sha256:" + strings.Repeat("cd", 32)

	// In the tables of tests, each of these names stands for a quoted digest. $PASTED and $BASE64 spell $MRTD.
	digests = strings.NewReplacer(
		"$MRTD", `"`+mrtd+`"`,
		"$PASTED", `"0x`+strings.ToUpper(mrtd)+`"`,
		"$BASE64", `"`+base64.StdEncoding.EncodeToString([]byte(strings.Repeat("\xfb\x01", 24)))+`"`,
		"$OTHER", `"`+other+`"`,
		"$IMAGE", `"`+image+`"`,
	)
)

const inputJSON = `{
	"principal": {
		"id": "prn-1", "account": "acct-1", "type": "runtime", "groups": ["ml", "eu"], "authenticated": false,
		"attributes": {"values": {
			"level": 3, "star": "*", "empty": "", "null": null, "blocked": [$PASTED], "nested": {"a": [1, {"b": true}]}
		}}
	},
	"env": {
		"tee_type": "TDX", "measurement": $MRTD, "image_digest": $IMAGE, "debug": false,
		"risks": ["unfresh"], "advisory_ids": ["SA-1"], "attested_at": "2026-03-12T23:20:00Z",
		"tdx": {"rtmr1": $OTHER, "version": 4},
		"claims": {
			"svn": "0", "big": 9007199254740993, "huge": 18446744073709551615, "half": 0.5, "rack": "r7", "on": true
		}
	},
	"resource": {"arn": "arn:trustee::acct-1:kbs/key/key-1", "tags": {"tier": "model", "image": $BASE64}},
	"request": {
		"action": "kbs:GetKey", "time": "2026-03-12T23:30:00Z",
		"context": {
			"ip": "10.0.0.5", "mapped": "::ffff:10.0.0.5", "zoned": "fe80::1%eth0", "mixed": ["a", 1, null], "m": $MRTD
		}
	}
}`

// input returns a new copy of the input that most tests use.
func input() *policyengine.Input {
	return Must(policyengine.ParseInput([]byte(digests.Replace(inputJSON))))
}

// documentOf takes a policy with statements, in JSON, or a bare expression.
func documentOf(source string) []byte {
	expanded := digests.Replace(source)
	if strings.HasPrefix(source, `{"statements"`) {
		return []byte(expanded)
	}
	return Must(json.Marshal(expanded))
}

func compile(source string, kind policyengine.Kind) (*policyengine.Policy, error) {
	return policyengine.Compile(documentOf(source), policyengine.Options{Kind: kind})
}

func mustCompile(tb testing.TB, source string, kind policyengine.Kind) *policyengine.Policy {
	tb.Helper()
	policy, err := compile(source, kind)
	if err != nil {
		tb.Fatalf("%s does not compile: %v", source, err)
	}
	return policy
}

// evaluate compiles a policy of no particular kind, and evaluates it.
func evaluate(tb testing.TB, source string, in *policyengine.Input) policyengine.Result {
	tb.Helper()
	return mustCompile(tb, source, policyengine.AnyKind).Evaluate(in)
}

// compileWithSets compiles a trust policy in which every reference set exists.
func compileWithSets(source string) *policyengine.Policy {
	options := policyengine.Options{Kind: policyengine.Trust, Sets: nameAsID}
	return Must(policyengine.Compile(documentOf(source), options))
}

func nameAsID(name string) (string, error) { return name, nil }

func statements(s ...string) string { return `{"statements": [` + strings.Join(s, ",") + `]}` }

// lines splits a table into its entries. A line that begins with a tab continues the one before it.
func lines(table string) []string {
	return strings.Split(strings.ReplaceAll(strings.TrimSpace(table), "\n\t", " "), "\n")
}

type tableCase struct{ source, want string }

// cases reads a table whose entries are "source => want".
func cases(table string) []tableCase {
	var all []tableCase
	for _, line := range lines(table) {
		source, want, found := strings.Cut(line, " => ")
		if !found {
			panic("a case lacks its =>: " + line)
		}
		all = append(all, tableCase{source: source, want: want})
	}
	return all
}

// wantWarning checks that there is exactly one warning, which contains c.want, or none if that is "none".
func wantWarning(t *testing.T, c tableCase, got []policyengine.Problem) {
	t.Helper()
	if c.want == "none" {
		if len(got) != 0 {
			t.Errorf("%s: got the warnings %v, want none", c.source, got)
		}
		return
	}
	if len(got) != 1 || !strings.Contains(got[0].Error(), c.want) {
		t.Errorf("%s: got the warnings %v, want one that says %q", c.source, got, c.want)
	}
}
