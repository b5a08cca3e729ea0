package policyengine_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

func TestExpressionsThatAreTrue(t *testing.T) {
	for _, source := range lines(`
env.measurement == $PASTED && $BASE64 == env.measurement && env.measurement != $OTHER
env.measurement in { $OTHER, $PASTED, } && env.measurement not in {} && env.measurement not in { $OTHER }
env.measurement in {$PASTED: "v1"} && {$BASE64: 2}[env.measurement] == 2
let m = env.measurement; let bad = [$PASTED]; m in bad
let t = env.tdx; t.rtmr1 == $OTHER
(env.measurement ?? "") == $PASTED && (env.init_data ?? $PASTED) == $MRTD && (env.tcb_status ?? "none") == "none"
env.measurement == resource.tags.image && env.measurement in principal.attributes.blocked
any([$PASTED], # == env.measurement) && $PASTED in [env.measurement]
	&& env.measurement in [env.tdx.rtmr1, $PASTED]
[env.tee_type, env.measurement] in [["snp", $OTHER], ["tdx", $PASTED]]
env.measurement == (env.debug ? $OTHER : $PASTED)
env.measurement startsWith "0xFB01" && env.measurement endsWith "FB01" && like(env.measurement, "0xFB*")
	&& hasPrefix(env.measurement, "FB")
env.image_digest == upper($IMAGE) && env.image_digest == $IMAGE[7:]
env.tee_type == "tdx" && env.tee_type != "SEV-SNP" && lower(env.tee_type) == "tdx" && principal.type == "Runtime"
env["tdx"]["version"] == 4 && env?.tdx?.version == 4.0
env.claims.big == 9007199254740993 && env.claims.big != 9007199254740992 && env.claims.big > 9007199254740992.0
env.claims.huge == 18446744073709551615 && env.claims.huge == 0xFFFFFFFFFFFFFFFF && env.claims.huge != -1
	&& env.claims.huge - 1 > 0
-9223372036854775808 < -9223372036854775807 && ceil(env.claims.big) == env.claims.big
	&& env.claims.big / 1 == env.claims.big
has(env.tdx) && !has(env.snp) && has(principal.attributes.level) && !has(principal.attributes.null)
	&& !has(resource.tags.a)
!has(principal.attributes.level.x) && !has(request.context.no.such.path)
	&& has(principal.attributes.nested.a[1].b)
(resource.tags.class ?? request.context.class ?? "open") == "open" && (principal.attributes.null ?? 1) == 1
true || resource.tags.class == "x"
!(false && resource.tags.class == "x")
"tier" in resource.tags && "class" not in resource.tags && "ml" in principal.groups
	&& "a" in request.context.mixed
"unfresh" in env.risks && "debug" not in env.risks && len(env.advisory_ids) == 1
	&& principal.groups == ["ml", "eu"]
resource.account == principal.account && resource.type == "kbs/key" && resource.name == "key-1"
	&& request.resource == resource.arn
like(resource.arn, "arn:trustee::${principal.account}:*") && !like("x", "${principal.attributes.star}")
	&& like("*", "\\*") && like("ab", principal.attributes.star)
inCIDR(request.context.ip, "10.0.0.0/8") && inCIDR(request.context.mapped, "10.0.0.0/8")
	&& inCIDR(request.context.zoned, "fe80::/10") && !inCIDR(request.context.ip, "::/0")
timeBetween("23:30", "06:00") && !timeBetween("22:00", "23:30") && timeBetween("00:00", "24:00")
	&& timeBetween("07:00", "08:00", "Asia/Shanghai")
request.time - env.attested_at <= duration("10m") && request.time < date("2027-01-01")
	&& now() == request.time && env.attested_at + 2 * duration("5m") == request.time
request.time.Hour() == 23 && request.time.In(timezone("Asia/Tokyo")).Weekday() == 5
	&& request.time.Sub(env.attested_at).Minutes() == 10
1 < principal.attributes.level <= 3 && principal.attributes.level * 2 % 4 == 2 && 2 ** 10 == 1024
	&& env.claims.half + 1 / 4 == 0.75 && abs(-principal.attributes.level) == 3
int(env.claims.svn) == 0 && float(env.claims.svn) == 0 && string(principal.attributes.level) == "3"
	&& int(env.claims.half) == 0 && bitand(principal.attributes.level, 2) == 2
resource.name matches "^key-[0-9]+$" && resource.name contains "y-" && split(resource.name, "-")[-1] == "1"
	&& replace(resource.name, "-", "") + "!" == "key1!"
all(principal.groups, len(#) == 2) && none(principal.groups, # == "x") && one(principal.groups, # == "eu")
	&& count(principal.groups, #index >= 0) == 2
map(filter(principal.groups, # != "ml"), upper(#)) == ["EU"] && find(principal.groups, # < "f") == "eu"
	&& findLastIndex(principal.groups, true) == 1
sum(map(principal.groups, len(#))) == 4 && reduce(principal.groups, #acc + #, "") == "mleu"
	&& groupBy(principal.groups, #[:1]).e == ["eu"]
sort(principal.groups) == ["eu", "ml"] && sortBy(principal.groups, #, "desc")[0] == "ml"
	&& uniq(concat(principal.groups, ["ml"])) == principal.groups
keys(resource.tags) == ["image", "tier"] && last(values(resource.tags)) == "model"
	&& fromPairs(toPairs(resource.tags)) == resource.tags && get(resource.tags, "tier") == "model"
join(reverse(principal.groups), "+") == "eu+ml" && max(1, principal.attributes.level) == 3
	&& take(flatten([principal.groups]), 1) == ["ml"] && trim(" " + principal.id) == "prn-1"
fromJSON(toJSON(principal.attributes.nested)) == principal.attributes.nested
	&& fromBase64(toBase64(principal.id)) == principal.id && type(env.claims.svn) == "string"
all(principal.groups, {let g = #; any(principal.groups, # == g)})
if env.debug { false } else { env.claims.on }`) {
		policy := mustCompile(t, source, policyengine.AnyKind)
		result := policy.Evaluate(input())
		if !result.Allowed {
			t.Errorf("%s must be true, but: %s", source, result.Reason())
		}
		if explained := policy.Explain(input()).Result; explained != result {
			t.Errorf("%s: Explain gives %+v, and Evaluate %+v", source, explained, result)
		}
		negated := evaluate(t, "!("+source+")", input())
		if negated.Allowed || negated.Err != nil {
			t.Errorf("!(%s) must be false, but: %s", source, negated.Reason())
		}
	}
}

// An expression that fails must not allow, negated or not, and must deny in a Deny.
func TestAnErrorNeverAllows(t *testing.T) {
	for _, c := range cases(`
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
		for _, variant := range []string{c.source, "!(" + c.source + ")"} {
			result := evaluate(t, variant, input())
			if result.Allowed || !strings.Contains(result.Reason(), c.want) {
				t.Errorf("%s must fail with %q, but: %s", variant, c.want, result.Reason())
			}
		}
		deny := fmt.Sprintf(`{"effect": "Deny", "when": %q}`, c.source)
		result := evaluate(t, statements(`{"effect": "Allow"}`, deny), input())
		if result.Allowed || !result.Denied {
			t.Errorf("a Deny when %s fails, and so must deny, but: %s", c.source, result.Reason())
		}
	}
}

func TestMistakesAreCaughtOnSaving(t *testing.T) {
	mistakes := cases(`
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
{"statements": [{"effect": "Allow", "enabled": false, "when": "true &&\n  env.x"}]}
	=> statements[0].when, line 2, column 7
{"statements": [{"effect": "Deny", "conditions": [{"operator": "equals", "key": "env.owner", "values": []}]}]}
	=> unknown operator
{"statements": [{"effect": "Deny", "conditions": [{"operator": "bool", "key": "env.debug"}]}]} => needs "values"
{"statements": [{"effect": "Deny", "conditions": [{"operator": "bool", "key": "principle.x", "values": []}]}]}
	=> did you mean "principal"?
{"statements": [{"effect": "Deny", "conditions": [{"operator": "bool", "key": "env.debug", "value": []}]}]}
	=> did you mean "values"?`)
	tooLarge := []tableCase{
		{source: strings.Repeat("true && ", 9000) + "true", want: "the limit is 65536"},
		{source: statements(slices.Repeat([]string{`{"effect": "Allow"}`}, 257)...), want: "the limit is 256"},
		{
			source: strings.Repeat("(", 40) + "env.debug" + strings.Repeat(" ?: true)", 40),
			want:   "more than 20000 parts",
		},
		{source: `let a = "aaaaaaaa"; ` + strings.Repeat("let a = a + a; ", 60) + `a == ""`, want: "budget"},
	}
	for _, c := range slices.Concat(mistakes, tooLarge) {
		_, err := compile(c.source, policyengine.AnyKind)
		_, isProblem := errors.AsType[*policyengine.Problem](err)
		if !isProblem || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.200s: got %v, want a Problem that says %q", c.source, err, c.want)
		}
	}
}
