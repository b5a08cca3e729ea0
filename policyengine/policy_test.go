package policyengine_test

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// condition returns a statement with one condition of the original Trustee IAM. value is JSON.
func condition(effect, operator, key, value string) string {
	const format = `{"effect": %q, "conditions": [{"operator": %q, "key": %q, "values": ["no", %s]}]}`
	return fmt.Sprintf(format, effect, operator, key, value)
}

func TestWhichStatementsApply(t *testing.T) {
	const allow = `{"effect": "Allow"},`
	for _, c := range []struct {
		source  string
		allowed bool
	}{
		{source: ``, allowed: false},
		{source: allow + `{"effect": "Deny", "actions": ["kbs:Get*"]}`, allowed: false},
		{source: allow + `{"effect": "Deny", "actions": ["kbs:Put*"], "when": "env.owner == \"x\""}`, allowed: true},
		{source: allow + `{"effect": "Deny", "resources": ["${resource.tags.class}"]}`, allowed: false},
		{source: allow + `{"effect": "Deny", "enabled": false}`, allowed: true},
		{source: allow + `{"effect": "Allow", "when": "env.owner == \"x\""}`, allowed: true},
		{source: `{"effect": "Allow", "actions": []}`, allowed: false},
		{source: `{"effect": "Allow", "resources": []}`, allowed: false},
		{source: `{"effect": "Allow", "when": false}`, allowed: false},
		{source: `{"effect": "Allow", "resources": ["${resource.tags.class}", "arn:*:kbs/key/*"]}`, allowed: true},
		{source: `{"effect": "Allow", "resources": ["arn:*:kbs/key/${principal.attributes.star}"]}`, allowed: false},
		{source: `{"effect": "Allow", "not_before": "2026-03-12T23:30:00Z"}`, allowed: true},
		{source: `{"effect": "Allow", "not_before": "2026-03-12T23:30:01Z"}`, allowed: false},
		{source: `{"effect": "Allow", "expires_at": "2026-03-12T23:30:00Z"}`, allowed: false},
		{source: `{"effect": "Allow", "expires_at": "2026-03-13T00:30:01+01:00"}`, allowed: true},
		{source: condition("Allow", "StringEquals", "principal.accountId", `"acct-1"`), allowed: true},
		{source: condition("Allow", "stringEquals", "resource.resourceType", `"kbs/key"`), allowed: true},
		{source: condition("Allow", "stringEquals", "env.measurement", `$PASTED`), allowed: true},
		{source: condition("Allow", "stringLike", "env.measurement", `"0xFB*"`), allowed: true},
		{source: condition("Allow", "stringLike", "principal.id", `"${principal.id}"`), allowed: false},
		{source: condition("Allow", "stringEquals", "env.rack", `"r7"`), allowed: true},
		{source: condition("Allow", "stringEquals", "request.ip", `"10.0.0.5"`), allowed: true},
		{source: condition("Allow", "stringEquals", "principal.attributes.level", `"3"`), allowed: false},
		{source: condition("Allow", "stringEquals", "principal.groups", `"ml"`), allowed: false},
		{source: condition("Allow", "bool", "env.debug", `"false"`), allowed: true},
		{source: condition("Allow", "bool", "env.svn", `"false"`), allowed: false},
		{source: condition("Allow", "bool", "principal.attributes.nested", `"true"`), allowed: false},
		{source: allow + condition("Deny", "stringEquals", "resource.tags.class", `"x"`), allowed: true},
		{source: allow + condition("Deny", "stringEquals", "resource.tags.tier", `"model"`), allowed: false},
		{source: `{"effect": "Allow", "when": "false", "conditions": []}`, allowed: false},
	} {
		result := evaluate(t, statements(c.source), input())
		if result.Allowed != c.allowed {
			t.Errorf("%s: %s; want allowed to be %v", c.source, result.Reason(), c.allowed)
		}
	}
}

func TestAnOriginalConditionSeesOnlyARegisteredResource(t *testing.T) {
	in := input()
	in.Resource.Registered = new(false)
	source := statements(condition("Allow", "stringEquals", "resource.ownerAccountId", `"acct-1"`))
	if mustCompile(t, source, policyengine.Access).Evaluate(in).Allowed {
		t.Error("an original condition saw a resource that is not registered")
	}
}

func TestExpiryGoesByNowRatherThanTheRequestsTime(t *testing.T) {
	in := input()
	in.Now = in.Request.Time.Add(time.Hour)
	source := statements(`{"effect": "Allow", "expires_at": "2026-03-13T00:00:00Z"}`)
	if mustCompile(t, source, policyengine.Trust).Evaluate(in).Allowed {
		t.Error("a statement that has expired since the request still allows")
	}
}

func TestAnAbsentActionDoesNotGetPastADeny(t *testing.T) {
	source := statements(`{"effect": "Allow"}`, `{"effect": "Deny", "actions": ["x"]}`)
	if evaluate(t, source, &policyengine.Input{}).Allowed {
		t.Error("an absent action slipped past a Deny")
	}
}

func TestOnlyASpelledOutPrefixGrantsOurOwnActions(t *testing.T) {
	for _, c := range []struct {
		source  string
		allowed bool
	}{
		{source: "true", allowed: false},
		{
			source:  statements(`{"effect": "Allow", "actions": ["*", "i*", "*:CreateRole", "iam*", "sts:*"]}`),
			allowed: false,
		},
		{source: statements(`{"effect": "Allow", "actions": ["${request.action}"]}`), allowed: false},
		{source: statements(`{"effect": "Allow", "actions": ["iam:*"]}`), allowed: true},
		{source: statements(`{"effect": "Allow", "actions": ["iam:*"]}`, `{"effect": "Deny"}`), allowed: false},
	} {
		in := input()
		in.Request.Action = "iam:CreateRole"
		result := mustCompile(t, c.source, policyengine.Access).Evaluate(in)
		if result.Allowed != c.allowed {
			t.Errorf("%s: %s; want allowed to be %v", c.source, result.Reason(), c.allowed)
		}
	}
}

func TestWarnings(t *testing.T) {
	for _, c := range cases(`
env.tee_type == "TDX" => does not pin
env.measurement == $MRTD => covers only the firmware
env.measurement == $MRTD && env.tdx.rtmr0 == $OTHER => covers only the firmware
env.measurement == $MRTD && env.tdx.rtmr1 == $OTHER => none
env.measurement == $MRTD && env.tee_type == "sev-snp" => covers only the firmware
env.image_digest == $IMAGE => none
principal.authenticated && principal.id == "x" => none
env.image_digest == "sha256:abcd" => impossible length: 4 hex digits, not 64
env.image_digest == $IMAGE && env.tdx.rtmr1 != "latest" => not a digest
{"statements": [{"effect": "Allow", "actions": ["kbs:GetKey"]}]} => it never applies
{"statements": [{"effect": "Deny", "resources": ["arn:trustee:acct:kbs/k"]}]} => can never match
{"statements": [{"effect": "Deny", "conditions": [{"operator": "stringEquals", "key": "env.debug",
	"values": ["true"]}]}]} => it never holds
{"statements": [{"effect": "Deny", "conditions": [{"operator": "stringEquals", "key": "env.measurment",
	"values": ["a"]}]}]} => did you mean "env.measurement"?`) {
		wantWarning(t, c, mustCompile(t, c.source, policyengine.Trust).Warnings())
	}
	if got := mustCompile(t, "true", policyengine.Access).Warnings(); len(got) != 0 {
		t.Errorf("an access policy need not pin, but got %v", got)
	}
}

func TestAnExplanationShowsEachClauseAndWhatItRead(t *testing.T) {
	source := statements(
		`{"sid": "Keys", "effect": "Allow",
			"when": "env.tee_type == \"TDX\" && (env.debug || resource.tags.class == \"open\") && true"}`,
		`{"effect": "Deny", "actions": ["kbs:Put*"]}`,
	)
	explanation := mustCompile(t, source, policyengine.Access).Explain(input())
	const want = `[{"name":"statement \"Keys\"","effect":"Allow","applies":false,` +
		`"error":"resource.tags.class is absent","clauses":[` +
		`{"text":"env.tee_type == \"TDX\"","holds":true,"operator":"==","wanted":"TDX",` +
		`"seen":[{"path":"env.tee_type","value":"TDX"}]},` +
		`{"text":"env.debug","holds":false,"seen":[{"path":"env.debug","value":false}]},` +
		`{"text":"resource.tags.class == \"open\"","holds":false,"error":"resource.tags.class is absent",` +
		`"operator":"==","wanted":"open","seen":[{"path":"resource.tags.class","value":null}]},` +
		`{"text":"true","holds":true,"unneeded":true}]},` +
		`{"name":"statements[1]","effect":"Deny","applies":false,"skipped":"it does not cover the action"}]`
	if got := string(Must(json.Marshal(explanation.Statements))); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}
