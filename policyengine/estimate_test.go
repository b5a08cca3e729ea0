package policyengine_test

import (
	"fmt"
	"math/rand/v2"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// teamMember returns the request of a principal of "lab" for a system role.
func teamMember(id, team string) *policyengine.Input {
	in := crossing("lab", "")
	in.Boundary.Owner = "system"
	in.Principal.ID = id
	in.Principal.Attributes = map[string]any{"team": team, "note": id}
	return in
}

func TestWhetherAPrincipalCouldGetMoreThanItsPeer(t *testing.T) {
	for _, c := range cases(`
principal.attributes.team == "sre" => true
principal.attributes.team == "dev" => false
inCIDR(request.source_ip, "10.0.0.0/8") && principal.attributes.team == "sre" => true
request.audience == "x" && principal.attributes.team == "other" => false
timeBetween("01:00", "02:00") && env.debug && session.key_bound && principal.id == "new" => true
inCIDR(request.source_ip, "10.0.0.0/8") && principal.account == "lab" => false
inCIDR(request.source_ip, "10.0.0.0/8") || principal.id == "new" => true
request.context.a == 1 && principal.id != "bob" => false
request.context.team == principal.attributes.team => true
request.context.zone == principal.attributes.zone => false
let ok = principal.attributes.team == "other"; request.context.a == 1 && ok => false
let a = request.context.a; a == 1 && principal.attributes.team == "sre" => true
principal.attributes.team == "other" ? request.context.a == 1 : false => false
env.image_digest == $IMAGE && principal.attributes.team == "sre" => true
{"effect": "Allow", "not_before": "2090-01-01T00:00:00Z", "when": "principal.id == 'new'"} => true
{"effect": "Allow", "enabled": false, "when": "principal.id == 'new'"} => false
{"effect": "Allow", "accounts": ["other"], "when": "principal.id == 'new'"} => false
{"effect": "Allow", "resources": ["${request.context.r}"], "when": "principal.id == 'new'"} => true
{"effect": "Allow", "conditions": [{"operator": "stringEquals", "key": "request.ticket", "values": ["1"]}],
	"when": "principal.id == 'new'"} => true
{"effect": "Allow"}, {"effect": "Deny", "when": "principal.id == 'author'"} => true
{"effect": "Allow"}, {"effect": "Deny", "when": "principal.id == 'author' && request.context.a == 1"} => true
{"effect": "Allow"}, {"effect": "Deny", "when": "request.context.a == 1"} => false
{"effect": "Allow", "when": "principal.id == 'new'"},
	{"effect": "Deny", "when": "principal.attributes.team == 'sre'"} => false
{"effect": "Allow", "when": "principal.id == 'new'"}, {"effect": "Deny", "expires_at": "2090-01-01T00:00:00Z"}
	=> true`) {
		policy := compileFor("system", c.source, policyengine.Trust)
		got := policy.MayAllowBeyond(teamMember("new", "sre"), teamMember("author", "dev"))
		if fmt.Sprint(got) != c.want {
			t.Errorf("%s: MayAllowBeyond is %v, want %s", c.source, got, c.want)
		}
	}
}

func TestAWorkloadsRoleIsNotThePrincipals(t *testing.T) {
	for source, want := range map[string]bool{
		`env.image_digest == $IMAGE && principal.type == "runtime"`: false,
		`env.tee_type == "TDX" && principal.type == "runtime"`:      true,
	} {
		got := compileFor("system", source, policyengine.Trust).MayAllowBeyond(teamMember("new", "sre"))
		if got != want {
			t.Errorf("%s: MayAllowBeyond is %v, want %v", source, got, want)
		}
	}
}

func randomCondition(random *rand.Rand, depth int) string {
	atoms := []string{
		`request.context.a == 1`,
		`request.context.b == 1`,
		`has(request.context.a)`,
		`request.context.team == principal.attributes.team`,
		`principal.id == 'new'`,
		`principal.attributes.team == 'dev'`,
		`principal.attributes.missing == 1`,
		`principal.account == 'lab'`,
	}
	if depth == 0 {
		return atoms[random.IntN(len(atoms))]
	}
	forms := []string{
		"(%s && %s)", "(%s || %s)", "(!(%s) && %s)", "((%s) ? %s : false)", "(let v = %s; v || %s)", "((%s) == (%s))",
	}
	form := forms[random.IntN(len(forms))]
	left := randomCondition(random, random.IntN(depth))
	right := randomCondition(random, random.IntN(depth))
	return fmt.Sprintf(form, left, right)
}

// allContexts returns every request context that randomCondition can tell apart.
func allContexts() []map[string]any {
	var all []map[string]any
	values := []any{nil, int64(0), int64(1)}
	for _, team := range []any{nil, "sre", "dev"} {
		for _, b := range values {
			for _, a := range values {
				all = append(all, map[string]any{"a": a, "b": b, "team": team})
			}
		}
	}
	return all
}

func TestAnEstimateNeverMissesARequestThatGetsMore(t *testing.T) {
	Slow(t)
	random := rand.New(rand.NewPCG(13, 1))
	contexts := allContexts()
	cleared := 0
	found := 0
	for range 2000 {
		source := fmt.Sprintf(`{"effect": "Allow", "when": %q}, {"effect": "Deny", "when": %q}`,
			randomCondition(random, 3), randomCondition(random, 2))
		policy := compileFor("system", source, policyengine.Trust)
		principal := teamMember("new", "sre")
		peer := teamMember("author", "dev")
		mayGetMore := policy.MayAllowBeyond(principal, peer)
		if !mayGetMore {
			cleared++
		}
		for _, context := range contexts {
			principal.Request.Context = context
			peer.Request.Context = context
			getsMore := policy.Evaluate(principal).Allowed && !policy.Evaluate(peer).Allowed
			if !getsMore {
				continue
			}
			found++
			if !mayGetMore {
				t.Fatalf("%s allows only the principal with the context %v, and the estimate said that it could not",
					source, context)
			}
		}
	}
	if cleared < 100 || found < 100 {
		t.Errorf("only %d policies were cleared and %d requests found, so the test shows little", cleared, found)
	}
}
