package policyengine_test

import (
	"fmt"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// compileFor compiles an owner's policy: an expression, or statements with commas between them.
// Every id exists, in the account that it begins with, except "ghost".
func compileFor(owner, source string, kind policyengine.Kind) *policyengine.Policy {
	if strings.HasPrefix(source, "{") {
		source = statements(source)
	}
	find := func(_, id string) (string, bool) {
		account, _, _ := strings.Cut(id, "-")
		return account, id != "ghost"
	}
	return Must(policyengine.Compile(documentOf(source), policyengine.Options{Kind: kind, Account: owner, Find: find}))
}

// crossing returns a request to a policy of "lab" by a principal of one account, with a role of another.
func crossing(principalAccount, roleAccount string) *policyengine.Input {
	in := input()
	in.Principal.ID = principalAccount + "-vm"
	in.Principal.Account = principalAccount
	in.Principal.Role = roleAccount + "-reader"
	in.Principal.Authenticated = new(true)
	in.Principal.Attributes["image"] = image
	in.Resource.Account = "lab"
	in.Boundary = policyengine.Boundary{Owner: "lab", RoleAccount: roleAccount}
	return in
}

// describe puts a result in one word.
func describe(r policyengine.Result) string {
	switch {
	case r.Allowed && r.Unnamed:
		return "unnamed"
	case r.Allowed:
		return "allowed"
	case r.Closed:
		return "closed"
	default:
		return "denied"
	}
}

func TestWhichStatementsAdmitAnotherAccount(t *testing.T) {
	// A trust policy is asked about its owner's role. A resource's has a boundary only for another account's role.
	roleAccounts := map[policyengine.Kind]string{policyengine.Trust: "lab", policyengine.OnResource: "host"}
	for _, c := range cases(`
true => closed
"ml" in principal.groups => closed
principal.authenticated && principal.type == "runtime" => closed
principal.account == "host" => allowed
principal.account in ["other", "host"] && "ml" in principal.groups => allowed
principal.account in {"host": 1} => allowed
any(["other", "host"], # == principal.account) => allowed
let who = principal.id; who == "host-vm" && principal.type == "runtime" => allowed
!(principal.account != "host") => allowed
principal.account == "lab" || principal.id == "host-vm" => allowed
principal.account == "host" && env.debug => denied
principal.account == "other" => closed
principal.account != "other" => closed
principal.account == "host" || "ml" in principal.groups => closed
principal.account == "host" || env.image_digest == $IMAGE => closed
principal.account == (request.context.account ?? "host") => closed
principal.account in [principal.account] => closed
principal.id startsWith "host-" => closed
{"effect": "Allow", "conditions": [{"operator": "stringEquals", "key": "principal.accountId",
	"values": ["host"]}]} => allowed
{"effect": "Allow", "conditions": [{"operator": "stringLike", "key": "principal.accountId", "values": ["*"]}]}
	=> closed
{"effect": "Allow", "accounts": ["host"], "when": "'ml' in principal.groups"} => allowed
{"effect": "Allow", "accounts": ["other"], "when": "principal.account == 'host'"} => closed
{"effect": "Allow", "accounts": ["lab"], "when": "env.debug == false"} => closed
{"effect": "Allow", "accounts": []} => closed
{"effect": "Allow", "accounts": ["*"]} => unnamed
{"effect": "Allow", "accounts": ["*", "host"], "when": "'ml' in principal.groups"} => allowed
{"effect": "Allow", "accounts": ["*"], "when": "principal.id == principal.account + '-vm'
	&& principal.role != ''"} => unnamed
{"effect": "Allow", "accounts": ["*"], "when": "'ml' in principal.groups"} => denied
{"effect": "Allow", "accounts": ["*"], "when": "principal.authenticated"} => denied
{"effect": "Allow", "accounts": ["*"], "resources": ["*${principal.attributes.level}*",
	"*${principal.type}*"]} => denied
{"effect": "Allow", "accounts": ["*"]}, {"effect": "Allow", "accounts": ["host"]} => allowed
{"effect": "Allow", "accounts": ["*"]}, {"effect": "Deny", "when": "'ml' in principal.groups"} => denied
{"effect": "Allow", "accounts": ["*"]}, {"effect": "Deny", "when": "'sales' in principal.groups"} => unnamed
{"effect": "Allow", "accounts": ["*"]}, {"effect": "Deny", "accounts": ["host"]} => denied
{"effect": "Allow", "accounts": ["*"]}, {"effect": "Deny", "accounts": ["other"]} => unnamed
{"effect": "Allow", "accounts": ["host"], "enabled": false}, {"effect": "Deny"} => closed
{"effect": "Allow", "accounts": ["host"], "actions": ["other:Action"]} => closed
env.image_digest == $IMAGE => unnamed
env.measurement == resource.tags.image => unnamed
env.image_digest == $IMAGE && principal.type == "runtime" => denied
env.image_digest == principal.attributes.image => closed
env.image_digest == principal.attributes.image && principal.account == "host" => allowed`) {
		for kind, roleAccount := range roleAccounts {
			policy := compileFor("lab", c.source, kind)
			in := crossing("host", roleAccount)
			if got := describe(policy.Evaluate(in)); got != c.want {
				t.Errorf("%s, as kind %d: got %s, want %s", c.source, kind, got, c.want)
			}
			if got := describe(policy.Explain(in).Result); got != c.want {
				t.Errorf("%s, as kind %d: explained as %s, want %s", c.source, kind, got, c.want)
			}
		}
	}
}

func TestWhoseAccountARoleNames(t *testing.T) {
	for _, c := range []struct {
		kind   policyengine.Kind
		source string
		// principal and role are the accounts of those.
		principal, role string
		want            string
	}{
		{
			kind:      policyengine.Trust,
			source:    `principal.role == "lab-reader"`,
			principal: "host",
			role:      "lab",
			want:      "closed",
		},
		{
			kind:      policyengine.OnResource,
			source:    `principal.role == "host-reader" && "ml" in principal.groups`,
			principal: "host",
			role:      "host",
			want:      "allowed",
		},
		{
			kind:      policyengine.OnResource,
			source:    `principal.role == "host-reader"`,
			principal: "third",
			role:      "host",
			want:      "allowed",
		},
		{
			kind:      policyengine.OnResource,
			source:    `principal.role == "host-reader" && "ml" in principal.groups`,
			principal: "third",
			role:      "host",
			want:      "denied",
		},
		{
			kind:      policyengine.OnResource,
			source:    `"ml" in principal.groups`,
			principal: "lab",
			role:      "lab",
			want:      "allowed",
		},
		{
			kind:      policyengine.OnResource,
			source:    `"ml" in principal.groups`,
			principal: "host",
			role:      "lab",
			want:      "allowed",
		},
		{
			kind:      policyengine.OnResource,
			source:    `"ml" in principal.groups`,
			principal: "host",
			role:      "",
			want:      "allowed",
		},
		// Another account's role does not lead the owner's own principals to the resource, unless it is named.
		{
			kind:      policyengine.OnResource,
			source:    `principal.account == "lab"`,
			principal: "lab",
			role:      "host",
			want:      "closed",
		},
		{
			kind:      policyengine.OnResource,
			source:    `principal.account in ["lab", "host"] && "ml" in principal.groups`,
			principal: "lab",
			role:      "host",
			want:      "allowed",
		},
	} {
		got := describe(compileFor("lab", c.source, c.kind).Evaluate(crossing(c.principal, c.role)))
		if got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestAnIDThatWasFreeOnSavingNamesNobody(t *testing.T) {
	in := crossing("host", "lab")
	in.Principal.ID = "ghost"
	for source, want := range map[string]string{
		`principal.id == "ghost"`:                                "closed",
		`principal.id in ["ghost", "host-vm"]`:                   "closed",
		`principal.id == "ghost" && principal.account == "host"`: "allowed",
	} {
		if got := describe(compileFor("lab", source, policyengine.Trust).Evaluate(in)); got != want {
			t.Errorf("%s: got %s, want %s", source, got, want)
		}
	}
}

func TestAnUnnamedPrincipalStaysUnnamedInTheRolesOtherPolicies(t *testing.T) {
	in := crossing("host", "lab")
	in.Boundary.Unnamed = true
	for _, kind := range []policyengine.Kind{policyengine.Access, policyengine.OnResource} {
		for source, want := range map[string]bool{
			`true`:                     true,
			`"ml" in principal.groups`: false,
			`"ml" in principal.groups && principal.account == "host"`: true,
		} {
			if got := compileFor("lab", source, kind).Evaluate(in).Allowed; got != want {
				t.Errorf("%s, as kind %d: allowed is %v, want %v", source, kind, got, want)
			}
		}
	}
}

func TestASystemRoleSeesEveryFieldButTakesNoTenantsPin(t *testing.T) {
	in := crossing("host", "")
	in.Boundary.Owner = "system"
	for source, pinned := range map[string]bool{
		`"ml" in principal.groups && env.image_digest == $IMAGE`:                        true,
		`env.image_digest == principal.attributes.image`:                                false,
		`env.image_digest == principal.attributes.image && principal.account == "host"`: true,
	} {
		got := compileFor("system", source, policyengine.Trust).Evaluate(in)
		if !got.Allowed || got.Unnamed || got.Pinned != pinned {
			t.Errorf("%s: got %+v, want an allow with Pinned %v", source, got, pinned)
		}
	}
}

func TestAHiddenFieldIsAnErrorAndNotAbsent(t *testing.T) {
	in := crossing("lab", "lab")
	in.Boundary.HideProfile = true
	in.Boundary.HideRegistration = true
	for _, source := range []string{
		`!has(principal.attributes.blocked)`,
		`(principal.project ?? "") == ""`,
		`!has(resource.tags.secret)`,
		`resource.registered`,
		`{"effect": "Allow", "conditions": [{"operator": "stringLike", "key": "resource.arn", "values": ["*"]}]}`,
	} {
		WantError(t, compileFor("lab", source, policyengine.Access).Evaluate(in).Err, "hidden from this request")
	}
}

func TestAStatementThatReadsAHiddenFieldShowsNoOutcome(t *testing.T) {
	in := crossing("lab", "lab")
	in.Boundary.HideProfile = true
	in.Boundary.HideRegistration = true
	for _, source := range []string{
		`{"effect": "Deny", "when": "principal.project == 'ml'"}`,
		`{"effect": "Deny", "when": "any(principal.groups, # == 'ml')"}`,
		`{"effect": "Deny", "when": "int(resource.tags.tier) > 1"}`,
		`{"effect": "Deny", "resources": ["${resource.project}"]}`,
		`{"effect": "Allow", "when": "resource.registered"}`,
	} {
		e := compileFor("lab", source, policyengine.Access).Explain(in)
		trace := e.Statements[0]
		isDeny := trace.Effect == "Deny"
		if e.Allowed || e.Denied != isDeny {
			t.Errorf("%s: got %+v, want what any other error gives", source, e.Result)
		}
		if !trace.Hidden || trace.Applies {
			t.Errorf("%s: the trace %+v must be hidden, and not say that it applies", source, trace)
		}
		if !strings.HasSuffix(e.Reason(), "is not shown, because it reads another account's values") {
			t.Errorf("%s: the reason is %q", source, e.Reason())
		}
		wayOut := policyengine.WayOut(e.Statements)
		if len(wayOut) != 1 || !strings.Contains(wayOut[0], "ask its administrators") {
			t.Errorf("%s: the way out is %q", source, wayOut)
		}
	}
}

func TestWarningsAboutOtherAccounts(t *testing.T) {
	kinds := map[string]policyengine.Kind{
		"trust":     policyengine.Trust,
		"access":    policyengine.Access,
		"resource":  policyengine.OnResource,
		"guardrail": policyengine.Guardrail,
	}
	// Each source begins with the policy's owner and its kind.
	for _, c := range cases(`
lab trust env.image_digest == $IMAGE
	=> admits any account that runs the pinned workload; to admit only your own, write principal.account in
	["lab"]
lab resource {"effect": "Allow", "when": "env.image_digest == resource.tags.image"} => add "accounts": ["lab"]
lab resource {"effect": "Allow", "accounts": ["*"]} => it admits every account
lab resource {"effect": "Allow", "accounts": ["*"], "when": "principal.project == 'ml'"}
	=> it admits no other account's principals: with "*"
lab resource {"effect": "Allow", "accounts": ["*", "lab"], "when": "principal.project == 'ml'"}
	=> principals: with "*"
lab resource {"effect": "Allow", "accounts": ["*", "host"], "when": "principal.project == 'ml'"}
	=> except those of "host"
lab resource {"effect": "Allow", "accounts": ["*", "host"]} => it admits every account
system access {"effect": "Allow", "accounts": ["*"], "when": "principal.project == 'ml'"}
	=> replace "*" in its "accounts"
lab resource {"effect": "Allow", "accounts": []} => an empty list matches nothing
lab resource {"effect": "Allow", "accounts": ["host"]} => none
lab resource {"effect": "Deny", "accounts": ["*"]} => none
lab resource "ml" in principal.groups => none
lab resource principal.id == "ghost" => did not exist when this was saved
lab resource principal.id == "host-vm" => belongs to another account
lab resource principal.id == "lab-vm" => none
lab trust env.image_digest == $IMAGE && principal.account == "lab" => none
lab trust env.image_digest == $IMAGE && principal.account == resource.account => none
lab trust env.image_digest == $IMAGE && principal.type == "runtime" => none
lab access env.image_digest == $IMAGE => none
system trust principal.authenticated && principal.attributes.team == "sre" => which any tenant can write
system trust principal.authenticated && principal.id startsWith "sre-" => which any tenant can choose
system trust principal.authenticated && principal.attributes.team == "sre" && principal.account == "ops" => none
system access "admins" in principal.groups => which any tenant can write
system access resource.created_by == principal.id => none
system guardrail {"effect": "Deny", "when": "!('sre' in principal.groups)"} => a tenant can get past it
system guardrail {"effect": "Deny", "when": "has(resource.tags.locked)"} => a tenant can get past it
system guardrail {"effect": "Deny", "when": "principal.account != 'ops'"} => none`) {
		owner, rest, _ := strings.Cut(c.source, " ")
		kind, source, _ := strings.Cut(rest, " ")
		wantWarning(t, c, compileFor(owner, source, kinds[kind]).Warnings())
	}
}

func TestBadListsOfAccountsAreRefused(t *testing.T) {
	options := policyengine.Options{Find: func(_, id string) (string, bool) { return id, id == "lab" }}
	for accounts, says := range map[string]string{
		`["lab", "lba"]`: `statements[0].accounts: there is no account "lba"`,
		`["lab*"]`:       `each entry is a whole id, or "*"`,
		`[""]`:           "is not the id of an account",
		`null`:           "it is null",
		`"lab"`:          "statements[0].accounts",
		`[` + strings.Repeat(`"lab",`, 1000) + `"lab"]`: "the limit is 1000",
	} {
		_, err := policyengine.Compile([]byte(statements(`{"effect": "Deny", "accounts": `+accounts+`}`)), options)
		WantError(t, err, says)
	}
}

func TestADenialSaysWhichLineToAdd(t *testing.T) {
	for _, c := range []tableCase{
		{source: `"ml" in principal.groups`, want: `write principal.account in ["lab", "host"] && (…)`},
		{source: `{"effect": "Allow"}`, want: `add "accounts": ["lab", "host"]`},
		{source: `{"effect": "Allow", "accounts": ["lab"]}`, want: `add "host" to its "accounts"`},
		{
			source: `{"effect": "Allow", "accounts": ["*"], "when": "'ml' in principal.groups"}`,
			want:   `add "host" to its "accounts", since "*" names no account`,
		},
	} {
		e := compileFor("lab", c.source, policyengine.Trust).Explain(crossing("host", "lab"))
		got := fmt.Sprint(policyengine.WayOut(e.Statements))
		if !strings.Contains(got, c.want) {
			t.Errorf("%s: got %s, want %s", c.source, got, c.want)
		}
	}
}

func TestAGuaranteeThatDoublesOnEachLineStaysSmall(t *testing.T) {
	var source strings.Builder
	source.WriteString(`let v0 = principal.account == "host";`)
	for i := range 200 {
		fmt.Fprintf(&source, "let v%d = v%d && v%[2]d;", i+1, i)
	}
	source.WriteString("v200")
	policy := compileFor("lab", source.String(), policyengine.Trust)
	in := crossing("host", "lab")
	if !policy.Evaluate(in).Allowed || !policy.MayAllowBeyond(in) {
		t.Error("the policy names the account, and must admit it")
	}
}
