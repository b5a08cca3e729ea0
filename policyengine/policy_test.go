package policyengine_test

import (
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

var (
	mrtd, other = strings.Repeat("fb01", 24), strings.Repeat("ab", 48)
	image       = "sha256:" + strings.Repeat("cd", 32)
	// In the tables below, each of these names stands for a quoted digest.
	digests = strings.NewReplacer(
		"$MRTD", `"`+mrtd+`"`, "$PASTED", `"0x`+strings.ToUpper(mrtd)+`"`, "$OTHER", `"`+other+`"`, "$IMAGE", `"`+image+`"`,
		"$BASE64", `"`+base64.StdEncoding.EncodeToString([]byte(strings.Repeat("\xfb\x01", 24)))+`"`)
)

func input() *policyengine.Input {
	return Must(policyengine.ParseInput([]byte(digests.Replace(`{
	"principal": {"id": "prn-1", "account": "acct-1", "type": "runtime", "groups": ["ml", "eu"], "authenticated": false,
		"attributes": {"values": {"level": 3, "star": "*", "empty": "", "null": null, "blocked": [$PASTED], "nested": {"a": [1, {"b": true}]}}}},
	"env": {"tee_type": "TDX", "measurement": $MRTD, "image_digest": $IMAGE, "debug": false, "risks": ["unfresh"], "advisory_ids": ["SA-1"],
		"attested_at": "2026-03-12T23:20:00Z", "tdx": {"rtmr1": $OTHER, "version": 4},
		"claims": {"svn": "0", "big": 9007199254740993, "huge": 18446744073709551615, "half": 0.5, "rack": "r7", "on": true}},
	"resource": {"arn": "arn:trustee::acct-1:kbs/key/key-1", "tags": {"tier": "model", "image": $BASE64}},
	"request": {"action": "kbs:GetKey", "time": "2026-03-12T23:30:00Z",
		"context": {"ip": "10.0.0.5", "mapped": "::ffff:10.0.0.5", "zoned": "fe80::1%eth0", "mixed": ["a", 1, null], "m": $MRTD}}}`))))
}

// compile takes statements in JSON, or a bare expression.
func compile(source string, kind policyengine.Kind) (*policyengine.Policy, error) {
	document := []byte(digests.Replace(source))
	if !strings.HasPrefix(source, `{"statements"`) {
		document = Must(json.Marshal(string(document)))
	}
	return policyengine.Compile(document, policyengine.Options{Kind: kind})
}

func mustCompile(tb testing.TB, source string, kind policyengine.Kind) *policyengine.Policy {
	tb.Helper()
	policy, err := compile(source, kind)
	if err != nil {
		tb.Fatalf("%s: %v", source, err)
	}
	return policy
}

func lines(table string) []string { return strings.Split(strings.TrimSpace(table), "\n") }

func statements(s ...string) string { return `{"statements": [` + strings.Join(s, ",") + `]}` }

func TestExpressionsThatHold(t *testing.T) {
	for _, source := range lines(`
env.measurement == $PASTED && $BASE64 == env.measurement && env.measurement != $OTHER
env.measurement in { $OTHER, $PASTED, } && env.measurement not in {} && env.measurement not in { $OTHER }
env.measurement in {$PASTED: "v1"} && {$BASE64: 2}[env.measurement] == 2
let m = env.measurement; let bad = [$PASTED]; m in bad
let t = env.tdx; t.rtmr1 == $OTHER
(env.measurement ?? "") == $PASTED && (env.init_data ?? $PASTED) == $MRTD && (env.tcb_status ?? "none") == "none"
env.measurement == resource.tags.image && env.measurement in principal.attributes.blocked
any([$PASTED], # == env.measurement) && $PASTED in [env.measurement] && env.measurement in [env.tdx.rtmr1, $PASTED]
[env.tee_type, env.measurement] in [["snp", $OTHER], ["tdx", $PASTED]]
env.measurement == (env.debug ? $OTHER : $PASTED)
env.measurement startsWith "0xFB01" && env.measurement endsWith "FB01" && like(env.measurement, "0xFB*") && hasPrefix(env.measurement, "FB")
env.image_digest == upper($IMAGE) && env.image_digest == $IMAGE[7:]
env.tee_type == "tdx" && env.tee_type != "SEV-SNP" && lower(env.tee_type) == "tdx" && principal.type == "Runtime"
env["tdx"]["version"] == 4 && env?.tdx?.version == 4.0
env.claims.big == 9007199254740993 && env.claims.big != 9007199254740992 && env.claims.big > 9007199254740992.0
env.claims.huge == 18446744073709551615 && env.claims.huge == 0xFFFFFFFFFFFFFFFF && env.claims.huge != -1 && env.claims.huge - 1 > 0
-9223372036854775808 < -9223372036854775807 && ceil(env.claims.big) == env.claims.big && env.claims.big / 1 == env.claims.big
has(env.tdx) && !has(env.snp) && has(principal.attributes.level) && !has(principal.attributes.null) && !has(resource.tags.a)
!has(principal.attributes.level.x) && !has(request.context.no.such.path) && has(principal.attributes.nested.a[1].b)
(resource.tags.class ?? request.context.class ?? "open") == "open" && (principal.attributes.null ?? 1) == 1
true || resource.tags.class == "x"
!(false && resource.tags.class == "x")
"tier" in resource.tags && "class" not in resource.tags && "ml" in principal.groups && "a" in request.context.mixed
"unfresh" in env.risks && "debug" not in env.risks && len(env.advisory_ids) == 1 && principal.groups == ["ml", "eu"]
resource.account == principal.account && resource.type == "kbs/key" && resource.name == "key-1" && request.resource == resource.arn
like(resource.arn, "arn:trustee::${principal.account}:*") && !like("x", "${principal.attributes.star}") && like("*", "\\*") && like("ab", principal.attributes.star)
inCIDR(request.context.ip, "10.0.0.0/8") && inCIDR(request.context.mapped, "10.0.0.0/8") && inCIDR(request.context.zoned, "fe80::/10") && !inCIDR(request.context.ip, "::/0")
timeBetween("23:30", "06:00") && !timeBetween("22:00", "23:30") && timeBetween("00:00", "24:00") && timeBetween("07:00", "08:00", "Asia/Shanghai")
request.time - env.attested_at <= duration("10m") && request.time < date("2027-01-01") && now() == request.time && env.attested_at + 2 * duration("5m") == request.time
request.time.Hour() == 23 && request.time.In(timezone("Asia/Tokyo")).Weekday() == 5 && request.time.Sub(env.attested_at).Minutes() == 10
1 < principal.attributes.level <= 3 && principal.attributes.level * 2 % 4 == 2 && 2 ** 10 == 1024 && env.claims.half + 1 / 4 == 0.75 && abs(-principal.attributes.level) == 3
int(env.claims.svn) == 0 && float(env.claims.svn) == 0 && string(principal.attributes.level) == "3" && int(env.claims.half) == 0 && bitand(principal.attributes.level, 2) == 2
resource.name matches "^key-[0-9]+$" && resource.name contains "y-" && split(resource.name, "-")[-1] == "1" && replace(resource.name, "-", "") + "!" == "key1!"
all(principal.groups, len(#) == 2) && none(principal.groups, # == "x") && one(principal.groups, # == "eu") && count(principal.groups, #index >= 0) == 2
map(filter(principal.groups, # != "ml"), upper(#)) == ["EU"] && find(principal.groups, # < "f") == "eu" && findLastIndex(principal.groups, true) == 1
sum(map(principal.groups, len(#))) == 4 && reduce(principal.groups, #acc + #, "") == "mleu" && groupBy(principal.groups, #[:1]).e == ["eu"]
sort(principal.groups) == ["eu", "ml"] && sortBy(principal.groups, #, "desc")[0] == "ml" && uniq(concat(principal.groups, ["ml"])) == principal.groups
keys(resource.tags) == ["image", "tier"] && last(values(resource.tags)) == "model" && fromPairs(toPairs(resource.tags)) == resource.tags && get(resource.tags, "tier") == "model"
join(reverse(principal.groups), "+") == "eu+ml" && max(1, principal.attributes.level) == 3 && take(flatten([principal.groups]), 1) == ["ml"] && trim(" " + principal.id) == "prn-1"
fromJSON(toJSON(principal.attributes.nested)) == principal.attributes.nested && fromBase64(toBase64(principal.id)) == principal.id && type(env.claims.svn) == "string"
all(principal.groups, {let g = #; any(principal.groups, # == g)})
if env.debug { false } else { env.claims.on }`) {
		policy := mustCompile(t, source, policyengine.AnyKind)
		if result := policy.Evaluate(input()); !result.Allowed || policy.Explain(input()).Result != result {
			t.Errorf("%s: %s", source, result.Reason())
		}
		if negated := mustCompile(t, "!("+source+")", policyengine.AnyKind).Evaluate(input()); negated.Allowed || negated.Err != nil {
			t.Errorf("!(%s): %s", source, negated.Reason())
		}
	}
}

// What errs must not allow, negated or not, and must deny in a Deny.
func TestExpressionsThatErr(t *testing.T) {
	for _, line := range lines(`
env.snp.vmpl != 0 => env.snp.vmpl is absent
env.owner == principal.attributes.owner => env.owner is absent
env?.owner != "x" => env.owner is absent
principal.attributes.null != 1 => principal.attributes.null is absent
resource.tags["a.b"] != "x" => resource.tags.a.b is absent
principal.attributes.nested.a[5] != 1 => principal.attributes.nested.a[5] is absent
env.owner not in ["x"] => env.owner is absent
"x" not in request.context.list => request.context.list is absent
none(request.context.list, # == "x") => request.context.list is absent
len(env.devices) == 0 => env.devices is absent
resource.tags.class == "x" || true => resource.tags.class is absent
(lower(resource.tags.class) ?? "x") == "x" => resource.tags.class is absent
(request.context.a ?? request.context.b) != 1 => absent
let unused = env.owner; true => env.owner is absent
[env.owner] != ["x"] => env.owner is absent
first(filter(principal.groups, false)) != "x" => absent
find(principal.groups, # == "x") != "y" => absent
get(resource.tags, "class") != "x" => absent
string(env.owner) != "x" => env.owner is absent
env.claims.svn != 0 => env.claims.svn: cannot compare a string with a number
env.claims.on != "true" => cannot compare a boolean with a string
env.claims.svn not in [0, 1] => cannot compare a string with a number
env.claims.big not in ["a"] => cannot compare a number with a string
"b" not in request.context.mixed => cannot compare
[env.claims.svn] != [0] => cannot compare
all(request.context.mixed, has(#) ? true : # != 1) => absent
env.claims.svn > 0 => cannot compare
env.claims.rack => env.claims.rack is a string, not a boolean
any(request.context.mixed, #) => gives a string, not a boolean
"r" not in env.claims.rack => needs a list or an object
env.claims.big not contains "1" => two strings are needed
upper(env.claims.big) != "" => is a number, not a string
len(env.claims.big) != 0 => len:
int(env.claims.rack) != 0 => not a whole number
float(env.claims.rack[:0] + "NaN") != 0 => not finite
env.claims.huge + 1 != 0 => does not fit in 64 bits
max(env.claims.huge, 1) != 1 => too large
1 / int(env.claims.svn) != 0 => division by zero
!inCIDR(env.claims.rack, "10.0.0.0/8") => "r7" is not an IP address
!like("x", "${resource.tags.class}") => resource.tags.class is absent
like("x", "${principal.attributes.empty}*") => is empty
like("x", "${principal.attributes.nested}") => not text`) {
		source, want, _ := strings.Cut(line, " => ")
		for _, variant := range []string{source, "!(" + source + ")"} {
			result := mustCompile(t, variant, policyengine.AnyKind).Evaluate(input())
			if result.Allowed || !strings.Contains(result.Reason(), want) {
				t.Errorf("%s: %s; want %q", variant, result.Reason(), want)
			}
		}
		deny := fmt.Sprintf(`{"effect": "Deny", "when": %q}`, source)
		if result := mustCompile(t, statements(`{"effect": "Allow"}`, deny), policyengine.AnyKind).Evaluate(input()); result.Allowed || !result.Denied {
			t.Errorf("Deny when %s: %s", source, result.Reason())
		}
	}
}

func TestMistakesAreCaughtOnSaving(t *testing.T) {
	cases := lines(`
env.measurment == $MRTD => line 1, column 5: unknown name "env.measurment"; did you mean "env.measurement"?
env.rtmr1 == $MRTD => did you mean "env.tdx.rtmr1"?
env.rack == "r7" => did you mean "env.claims.rack"?
has(env.tpm.pcr24) => unknown name "env.tpm.pcr24"
prinicpal.id == "x" => did you mean "principal"?
$env.env.debug != true => unknown name "$env"
env.tdx == env.tdx => env.tdx is a group
env[request.action] == 1 => must be named outright
env.debug.x => has no members
inCidr("10.0.0.1", "10.0.0.0/8") => did you mean "inCIDR"?
resource.name.startsWith("k") => unknown method
has("env.debug") => without quotes
like(resource.name) => takes 2 argument(s), not 1
env.debug == "0" => env.debug: cannot compare a boolean with a string
resource.tags.tier == 1 => cannot compare a string with a number
env.tdx.version not in ["4"] => cannot compare a number with a string
env.tdx.version not in [4, "5"] => cannot compare a number with a string
principal.groups != "ml" => cannot compare a list with a string
principal.groups != [1] => cannot compare a string with a number
"k" in resource.name => needs a list
request.time > "2026-01-01" => cannot compare a time with a string
(env.debug ?? "no") == "no" => its default is a string
env.debug > false => has no order
env.debug + 1 > 0 => does not work on
env.debug ? true : "no" => one branch is
env.debug != nil => ask has(path)
env.measurement => env.measurement is a string, but a boolean is needed
env.debug && 1 => a boolean is needed
false; true => only the last
let env = 1; true => is taken
env.tee_type != "TXD" => unknown value "TXD"
env.tcb_status in { "UpToDate", "Outdated" } => did you mean "OutOfDate"?
"debugging" not in env.risks => unknown value "debugging"
principal.type != "runtme" => did you mean "runtime"?
inCIDR(request.source_ip, "10.0.0.0/33") => not a CIDR network
timeBetween("25:00", "06:00") => not a time of day
timeBetween("06:00", "06:00") => ends where it starts
timeBetween("22:00", "06:00", "Mars/Olympus") => unknown time zone
timeBetween("22:00", "06:00", "Local") => unknown time zone
resource.name matches "(" => missing closing )
resource.name matches request.action => must be written out
request.time < date("soon") => date:
like(resource.name, "${principal.acount}") => did you mean "principal.account"?
env.tdx.version in 1..5 => a range could run long
repeat("a", 9) == resource.name => repeat could run long
all(principal.groups, all(principal.groups, all(principal.groups, true))) => nested more than twice
env.measurement == 0x91eb2b44d141d4ece09f0c75 => a digest needs quotes
env.debug == => unexpected token
  => the expression is empty
{"statements": [{"effect": "Allow", "wen": "false"}]} => unknown member "statements[0].wen"; did you mean "when"?
{"statements": [{"effect": "Allow", "when": "false", "when": "true"}]} => duplicate
{"statements": [{"effect": "Deny", "Effect": "Allow"}]} => unknown member
{"statements": [], "statement": []} => unknown member "statement"
{"statements": [{}]} => statements[0].effect: it must be "Allow" or "Deny"
{"statements": [null]} => statements[0].effect
{"statements": [{"effect": "Allow", "when": null}]} => statements[0].when: it is null
{"statements": [{"effect": "Allow", "when": ""}]} => statements[0].when: the expression is empty
{"statements": [{"effect": "Allow", "actions": null}]} => statements[0].actions: it is null
{"statements": [{"effect": "Allow", "resources": "*"}]} => must be a list
{"statements": [{"effect": "Allow", "resources": ["${env.debug}"]}]} => is a boolean, not text
{"statements": [{"effect": "Allow", "expires_at": "tomorrow"}]} => must be a time such as
{"statements": [{"effect": "Allow", "expires_at": "0001-01-01T00:00:00Z"}]} => must be after not_before
{"statements": [{"effect": "Allow", "enabled": false, "when": "true &&\n  env.x"}]} => statements[0].when, line 2, column 7
{"statements": [{"effect": "Deny", "conditions": [{"operator": "equals", "key": "env.owner", "values": []}]}]} => unknown operator
{"statements": [{"effect": "Deny", "conditions": [{"operator": "bool", "key": "env.debug"}]}]} => needs "values"
{"statements": [{"effect": "Deny", "conditions": [{"operator": "bool", "key": "principle.x", "values": []}]}]} => did you mean "principal"?
{"statements": [{"effect": "Deny", "conditions": [{"operator": "bool", "key": "env.debug", "value": []}]}]} => did you mean "values"?`)
	cases = append(cases,
		strings.Repeat("true && ", 9000)+"true => the limit is 65536",
		statements(strings.Repeat(`{"effect": "Allow"},`, 256)+`{"effect": "Allow"}`)+" => the limit is 256",
		strings.Repeat("(", 40)+"env.debug"+strings.Repeat(" ?: true)", 40)+" => more than 20000 parts",
		`let a = "aaaaaaaa"; `+strings.Repeat("let a = a + a; ", 60)+`a == "" => budget`,
	)
	for _, line := range cases {
		source, want, _ := strings.Cut(line, " => ")
		_, err := compile(source, policyengine.AnyKind)
		if _, isProblem := errors.AsType[*policyengine.Problem](err); !isProblem || !strings.Contains(err.Error(), want) {
			t.Errorf("%.200s: got %v, want %q", source, err, want)
		}
	}
}

func TestEvaluationIsBounded(t *testing.T) {
	in := input()
	in.Request.Context["text"] = strings.Repeat("a", 30_000)
	var list []any
	for i := range 5000 {
		list = append(list, int64(i))
	}
	in.Request.Context["list"] = list
	for _, source := range []string{
		`all(request.context.list, all(request.context.list, true))`,
		`all(request.context.list, # in request.context.list)`,
		`len(uniq(request.context.list)) > 0`,
		`replace(request.context.text, "", request.context.text) != ""`,
		`join(map(request.context.list, ""), request.context.text) != ""`,
		`reduce(request.context.list, #acc + #acc, "a") != ""`,
		`toJSON(reduce(request.context.list, [#acc, #acc], 1)) != ""`,
		`let a = reduce(request.context.list, [#acc, #acc], 1); a == a`,
		`all(request.context.list, upper(request.context.text) != "")`,
		`request.context.text not matches "(a|aa){300}b"`,
	} {
		if result := mustCompile(t, source, policyengine.AnyKind).Evaluate(in); result.Allowed || !strings.Contains(result.Reason(), "budget") {
			t.Errorf("%s: %s", source, result.Reason())
		}
	}
	costly := `{"effect": "Allow", "when": "all(request.context.list, all(request.context.list, true))"},`
	if result := mustCompile(t, statements(costly+`{"effect": "Allow"}`), policyengine.AnyKind).Evaluate(in); !result.Allowed {
		t.Errorf("one costly statement starved the next: %s", result.Reason())
	}
	if result := mustCompile(t, statements(`{"effect": "Allow"},`+strings.Repeat(costly, 9)+`{"effect": "Allow"}`), policyengine.AnyKind).Evaluate(in); result.Allowed {
		t.Errorf("many costly statements ran on: %s", result.Reason())
	}
}

func TestStatements(t *testing.T) {
	condition := func(effect, operator, key, value string) string {
		return fmt.Sprintf(`{"effect": %q, "conditions": [{"operator": %q, "key": %q, "values": ["no", %s]}]}`, effect, operator, key, value)
	}
	const allow = `{"effect": "Allow"},`
	for source, want := range map[string]bool{
		``: false,
		allow + `{"effect": "Deny", "actions": ["kbs:Get*"]}`:                               false,
		allow + `{"effect": "Deny", "actions": ["kbs:Put*"], "when": "env.owner == \"x\""}`: true,
		allow + `{"effect": "Deny", "resources": ["${resource.tags.class}"]}`:               false,
		allow + `{"effect": "Deny", "enabled": false}`:                                      true,
		allow + `{"effect": "Allow", "when": "env.owner == \"x\""}`:                         true,
		`{"effect": "Allow", "actions": []}`:                                                false,
		`{"effect": "Allow", "resources": []}`:                                              false,
		`{"effect": "Allow", "when": false}`:                                                false,
		`{"effect": "Allow", "resources": ["${resource.tags.class}", "arn:*:kbs/key/*"]}`:   true,
		`{"effect": "Allow", "resources": ["arn:*:kbs/key/${principal.attributes.star}"]}`:  false,
		`{"effect": "Allow", "not_before": "2026-03-12T23:30:00Z"}`:                         true,
		`{"effect": "Allow", "not_before": "2026-03-12T23:30:01Z"}`:                         false,
		`{"effect": "Allow", "expires_at": "2026-03-12T23:30:00Z"}`:                         false,
		`{"effect": "Allow", "expires_at": "2026-03-13T00:30:01+01:00"}`:                    true,
		condition("Allow", "StringEquals", "principal.accountId", `"acct-1"`):               true,
		condition("Allow", "stringEquals", "resource.resourceType", `"kbs/key"`):            true,
		condition("Allow", "stringEquals", "env.measurement", `$PASTED`):                    true,
		condition("Allow", "stringLike", "env.measurement", `"0xFB*"`):                      true,
		condition("Allow", "stringLike", "principal.id", `"${principal.id}"`):               false,
		condition("Allow", "stringEquals", "env.rack", `"r7"`):                              true,
		condition("Allow", "stringEquals", "request.ip", `"10.0.0.5"`):                      true,
		condition("Allow", "stringEquals", "principal.attributes.level", `"3"`):             false,
		condition("Allow", "stringEquals", "principal.groups", `"ml"`):                      false,
		condition("Allow", "bool", "env.debug", `"false"`):                                  true,
		condition("Allow", "bool", "env.svn", `"false"`):                                    false,
		condition("Allow", "bool", "principal.attributes.nested", `"true"`):                 false,
		allow + condition("Deny", "stringEquals", "resource.tags.class", `"x"`):             true,
		allow + condition("Deny", "stringEquals", "resource.tags.tier", `"model"`):          false,
		`{"effect": "Allow", "when": "false", "conditions": []}`:                            false,
	} {
		if result := mustCompile(t, statements(source), policyengine.AnyKind).Evaluate(input()); result.Allowed != want {
			t.Errorf("%s: %s", source, result.Reason())
		}
	}

	unregistered := input()
	unregistered.Resource.Registered = new(false)
	if mustCompile(t, statements(condition("Allow", "stringEquals", "resource.ownerAccountId", `"acct-1"`)), policyengine.Access).Evaluate(unregistered).Allowed {
		t.Error("an original condition saw a resource that is not registered")
	}
	later := input()
	later.Now = later.Request.Time.Add(time.Hour)
	if mustCompile(t, statements(`{"effect": "Allow", "expires_at": "2026-03-13T00:00:00Z"}`), policyengine.Trust).Evaluate(later).Allowed {
		t.Error("a statement that has expired since the request still allows")
	}
	if result := mustCompile(t, statements(allow+`{"effect": "Deny", "actions": ["x"]}`), policyengine.AnyKind).Evaluate(&policyengine.Input{}); result.Allowed {
		t.Error("an absent action slipped past a Deny")
	}
}

func TestOnlyASpeltPrefixGrantsOurOwnActions(t *testing.T) {
	for source, want := range map[string]bool{
		"true": false, statements(`{"effect": "Allow", "actions": ["*", "i*", "*:CreateRole", "iam*", "sts:*"]}`): false,
		statements(`{"effect": "Allow", "actions": ["${request.action}"]}`):           false,
		statements(`{"effect": "Allow", "actions": ["iam:*"]}`):                       true,
		statements(`{"effect": "Allow", "actions": ["iam:*"]}`, `{"effect": "Deny"}`): false,
	} {
		in := input()
		in.Request.Action = "iam:CreateRole"
		if result := mustCompile(t, source, policyengine.Access).Evaluate(in); result.Allowed != want {
			t.Errorf("%s: %s", source, result.Reason())
		}
	}
}

func TestPins(t *testing.T) {
	check := func(want bool, sources []string) {
		for _, source := range sources {
			if result := mustCompile(t, source, policyengine.Trust).Evaluate(input()); !result.Allowed || result.Pinned != want {
				t.Errorf("%s: pinned %v (%s)", source, result.Pinned, result.Reason())
			}
		}
	}
	check(true, lines(`
$PASTED == env.measurement
env.tee_type == "TDX" && env.measurement in { $MRTD, $OTHER }
env.measurement == $OTHER || env.image_digest == $IMAGE || false
!(env.measurement != $MRTD || env.debug)
(env.measurement == $MRTD) == true
env.debug ? false : env.measurement == $MRTD
let m = env.measurement; let ok = m == $MRTD; ok
env.measurement in principal.attributes.blocked
any([$MRTD], # == env.measurement)
{"statements": [{"effect": "Allow"}, {"effect": "Allow", "conditions": [{"operator": "stringEquals", "key": "env.measurement", "values": [$MRTD]}]}]}`))
	check(false, lines(`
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
{"statements": [{"effect": "Allow", "conditions": [{"operator": "stringLike", "key": "env.measurement", "values": ["*"]}]}]}`))
}

func TestWarnings(t *testing.T) {
	for _, line := range lines(`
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
{"statements": [{"effect": "Deny", "conditions": [{"operator": "stringEquals", "key": "env.debug", "values": ["true"]}]}]} => it never holds
{"statements": [{"effect": "Deny", "conditions": [{"operator": "stringEquals", "key": "env.measurment", "values": ["a"]}]}]} => did you mean "env.measurement"?`) {
		source, want, _ := strings.Cut(line, " => ")
		got := mustCompile(t, source, policyengine.Trust).Warnings()
		if want == "none" && len(got) != 0 || want != "none" && (len(got) != 1 || !strings.Contains(got[0].Error(), want)) {
			t.Errorf("%s: got %v, want %q", source, got, want)
		}
	}
	if got := mustCompile(t, "true", policyengine.Access).Warnings(); len(got) != 0 {
		t.Errorf("an access policy need not pin, but got %v", got)
	}
}

func TestExplain(t *testing.T) {
	explanation := mustCompile(t, statements(
		`{"sid": "Keys", "effect": "Allow", "when": "env.tee_type == \"TDX\" && (env.debug || resource.tags.class == \"open\") && true"}`,
		`{"effect": "Deny", "actions": ["kbs:Put*"]}`), policyengine.Access).Explain(input())
	const want = `[{"name":"statement \"Keys\"","effect":"Allow","applies":false,"error":"resource.tags.class is absent","clauses":[` +
		`{"text":"env.tee_type == \"TDX\"","holds":true,"operator":"==","wanted":"TDX","seen":[{"path":"env.tee_type","value":"TDX"}]},` +
		`{"text":"env.debug","holds":false,"seen":[{"path":"env.debug","value":false}]},` +
		`{"text":"resource.tags.class == \"open\"","holds":false,"error":"resource.tags.class is absent","operator":"==","wanted":"open","seen":[{"path":"resource.tags.class","value":null}]},` +
		`{"text":"true","holds":true,"unneeded":true}]},` +
		`{"name":"statements[1]","effect":"Deny","applies":false,"skipped":"it does not cover the action"}]`
	if got := string(Must(json.Marshal(explanation.Statements))); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

// Whatever file is saved as a policy, explaining it agrees with deciding, and a pin admits no workload that the file does not name.
func FuzzPolicy(f *testing.F) {
	for _, seed := range []string{
		`env.measurement in { $MRTD } && !env.debug`, `let a = principal.groups; reduce(a, #acc + #, "")[1:] == ""`,
		`sortBy(request.context.mixed, #) == uniq([1, 2.5]) ? has(env.tdx) : like("a", "${principal.id}*")`,
		`request.time.In(timezone("UTC")).Hour() % 2 ** 3 > -1 | abs()`, `{"a": [1]}?.a[0] ?? 18446744073709551615`,
		`env.measurement in [$OTHER, request.context.m] || any([env.measurement], # == env.measurement) && inCIDR(request.context.ip, "10.0.0.0/8")`,
		`{"statements": [{"sid": "a", "effect": "Allow", "resources": ["arn:*:${principal.account}:*"], "when": "timeBetween('22:00', '06:00')"},
			{"effect": "Deny", "expires_at": "2027-06-01T00:00:00Z", "conditions": [{"operator": "stringLike", "key": "env.rack", "values": ["r*"]}]}]}`,
		"statements:\n- &a {effect: Allow, actions: ['*'], when: env.debug == false}\n- *a\n",
	} {
		f.Add(digests.Replace(seed))
	}
	in, stranger := input(), input()
	stranger.Env.Measurement, stranger.Env.ImageDigest = fmt.Sprintf("%x", sha512.Sum384(nil)), fmt.Sprintf("sha256:%x", sha256.Sum256(nil))
	stranger.Request.Context["m"] = stranger.Env.Measurement
	f.Fuzz(func(t *testing.T, file string) {
		document, err := textfile.Policy([]byte(file), "")
		if err != nil {
			return
		}
		policy, err := policyengine.Compile(document, policyengine.Options{Kind: policyengine.Trust})
		if err != nil {
			return
		}
		if decided, explained := policy.Evaluate(in), policy.Explain(in); decided.Reason() != explained.Reason() {
			t.Errorf("decided %q, explained %q", decided.Reason(), explained.Reason())
		}
		if result := policy.Evaluate(stranger); result.Allowed && (result.Pinned || !policy.MayAllowUnpinned()) {
			t.Error("it counts as a pin, and admits a stranger")
		}
	})
}
