package policyengine_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// member returns the request of a principal of "lab" for a system role.
func member(id, team string) *policyengine.Input {
	in := crossing("lab", "")
	in.Boundary.Owner = "system"
	in.Principal.ID = id
	in.Principal.Attributes = map[string]any{"team": team, "note": id}
	return in
}

func TestWhetherAPrincipalCouldGetMoreThanItsPeer(t *testing.T) {
	for _, line := range lines(`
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
{"effect": "Allow", "conditions": [{"operator": "stringEquals", "key": "request.ticket", "values": ["1"]}], "when": "principal.id == 'new'"} => true
{"effect": "Allow"}, {"effect": "Deny", "when": "principal.id == 'author'"} => true
{"effect": "Allow"}, {"effect": "Deny", "when": "principal.id == 'author' && request.context.a == 1"} => true
{"effect": "Allow"}, {"effect": "Deny", "when": "request.context.a == 1"} => false
{"effect": "Allow", "when": "principal.id == 'new'"}, {"effect": "Deny", "when": "principal.attributes.team == 'sre'"} => false
{"effect": "Allow", "when": "principal.id == 'new'"}, {"effect": "Deny", "expires_at": "2090-01-01T00:00:00Z"} => true`) {
		source, want, _ := strings.Cut(line, " => ")
		got := compileFor("system", source, policyengine.Trust).MayAllowBeyond(member("new", "sre"), member("author", "dev"))
		if fmt.Sprint(got) != want {
			t.Errorf("%s: got %v", source, got)
		}
	}
}

func TestAWorkloadsRoleIsNotThePrincipals(t *testing.T) {
	for source, want := range map[string]bool{
		`env.image_digest == $IMAGE && principal.type == "runtime"`: false,
		`env.tee_type == "TDX" && principal.type == "runtime"`:      true,
	} {
		if got := compileFor("system", source, policyengine.Trust).MayAllowBeyond(member("new", "sre")); got != want {
			t.Errorf("%s: got %v", source, got)
		}
	}
}

func TestAnEstimateNeverMissesARequestThatGetsMore(t *testing.T) {
	random := rand.New(rand.NewPCG(13, 1))
	atoms := []string{
		`request.context.a == 1`, `request.context.b == 1`, `has(request.context.a)`, `request.context.team == principal.attributes.team`,
		`principal.id == 'new'`, `principal.attributes.team == 'dev'`, `principal.attributes.missing == 1`, `principal.account == 'lab'`,
	}
	var condition func(depth int) string
	condition = func(depth int) string {
		if depth == 0 {
			return atoms[random.IntN(len(atoms))]
		}
		forms := []string{"(%s && %s)", "(%s || %s)", "(!(%s) && %s)", "((%s) ? %s : false)", "(let v = %s; v || %s)", "((%s) == (%s))"}
		return fmt.Sprintf(forms[random.IntN(len(forms))], condition(random.IntN(depth)), condition(random.IntN(depth)))
	}
	values, teams := []any{nil, int64(0), int64(1)}, []any{nil, "sre", "dev"}
	cleared, found := 0, 0
	for range 2000 {
		source := fmt.Sprintf(`{"effect": "Allow", "when": %q}, {"effect": "Deny", "when": %q}`, condition(3), condition(2))
		policy := compileFor("system", source, policyengine.Trust)
		principal, peer := member("new", "sre"), member("author", "dev")
		perhaps := policy.MayAllowBeyond(principal, peer)
		if !perhaps {
			cleared++
		}
		for i := range 27 {
			context := map[string]any{"a": values[i%3], "b": values[i/3%3], "team": teams[i/9]}
			principal.Request.Context, peer.Request.Context = context, context
			if !policy.Evaluate(principal).Allowed || policy.Evaluate(peer).Allowed {
				continue
			}
			found++
			if !perhaps {
				t.Fatalf("%s allows only the principal with the context %v, and the estimate said that it could not", source, context)
			}
		}
	}
	if cleared < 100 || found < 100 {
		t.Errorf("only %d policies were cleared and %d requests found, so the test shows little", cleared, found)
	}
}
