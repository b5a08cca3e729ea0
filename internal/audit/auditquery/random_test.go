package auditquery_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

var randomConditions = []string{
	`approved("images")`,
	"true",
	"true",
	Pin,
	"!env.debug",
	`request.context.zone == "a"`,
	`(request.context.n ?? 0) < 2`,
	`resource.tags.tier == "model"`,
	`principal.attributes.level > 1`,
	`timeBetween("12:00", "12:05")`,
	`"team" in principal.groups`,
	`has(env.owner)`,
	`resource.registered`,
	`request.source_ip == "127.0.0.1"`,
}

var mostlyAllow = []string{"Allow", "Allow", "Allow", "Allow", "Allow", "Deny"}

// A generator makes random policies and changes. A choice that is listed several times is more likely.
type generator struct{ *rand.Rand }

func (g generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

func (g generator) condition() string { return g.pick(randomConditions...) }

func (g generator) kernel() byte { return byte(1 + g.IntN(2)) }

func (g generator) policy(effects ...string) Object {
	var statements []Object
	for range 1 + g.IntN(2) {
		statements = append(statements, Object{
			"effect":  g.pick(effects...),
			"actions": []string{"kbs:*", "sts:AssumeRole"},
			"when":    g.condition() + g.pick(" && ", " || ", " || ") + g.condition(),
		})
	}
	return policy(statements...)
}

// changeSomething changes one of the objects that a decision reads.
func (g generator) changeSomething(s *Server) {
	switch g.IntN(8) {
	case 0:
		s.Patch("/roles/reader", Object{"trust_policy": g.policy(mostlyAllow...)})
	case 1:
		s.Patch("/roles/reader", Object{"trust_policy": Pin})
	case 2:
		s.Patch("/roles/"+g.pick("reader", "bound"), Object{"access_policy": g.policy(mostlyAllow...)})
	case 3:
		s.Patch("/resources/"+Key, Object{
			"policy": g.policy(mostlyAllow...),
			"tags":   Object{"tier": g.pick("model", "x")},
		})
	case 4:
		account := g.pick("acme", "system")
		mostlyNone := []any{g.policy("Deny"), nil, nil, nil}
		s.Patch("/accounts/"+account, Object{"guardrails": mostlyNone[g.IntN(len(mostlyNone))]})
	case 5:
		s.Patch("/principals/"+g.pick("u", "vm"), Object{
			"groups":     []string{g.pick("team", "team", "x")},
			"attributes": Object{"level": g.IntN(4)},
		})
	case 6:
		s.Patch("/bindings/b", Object{"when": g.condition(), "enabled": g.IntN(4) > 0})
	case 7:
		s.Patch("/reference-sets/images", imageSet(g.kernel()))
	}
}

// randomDecisions makes requests between random changes, and returns their answers.
func randomDecisions(s *Server) []Answer {
	s.Create("principals", Object{"id": "team", "account_id": "acme", "principal_type": "group"})
	s.Create("roles", Object{"id": "bound", "account_id": "acme", "access_policy": "true"})
	s.Create("bindings", Object{"id": "b", "principal_id": "team", "role_id": "bound", "scope": "account/acme"})
	s.Create("resources", Object{"arn": Key, "accept_risks": []string{"simulated"}})
	u := s.User("u", "acme")
	token := s.Assume(s.Attest(withKernel(1))).Text("token")

	g := generator{rand.New(rand.NewPCG(6, 1))}
	contextValues := []any{"a", 1, 5}
	var answers []Answer
	for range 150 {
		g.changeSomething(s)
		s.Clock.Advance(4 * time.Second)
		context := Object{"context": Object{g.pick("zone", "n"): contextValues[g.IntN(len(contextValues))]}}
		assumed := s.Assume(s.Attest(withKernel(g.kernel())), context)
		if assumed.Status == 200 {
			token = assumed.Text("token")
		}
		evaluated := s.Evaluate(token, context, Object{"resource": Key + g.pick("", "", "2")})
		answers = append(answers, assumed, evaluated, u.GetKey(Key))
	}
	return answers
}

// An explanation is made by deciding again, over the objects of that time. It has a note if the result differs.
func TestAnExplanationsVerdictIsTheDecision(t *testing.T) {
	Slow(t)
	s := startWithImageSet(t)
	seen := map[string]int{}
	for _, answer := range randomDecisions(s) {
		e := decode[auditquery.Decision](s.Admin("GET", pathOf(answer), nil)).Explanation
		allowed := answer.Status == 200 && answer.Body["allowed"] != false
		step := e.Decisive()
		seen[fmt.Sprintf("%s %v", step.Name, allowed)]++
		if e.Note != "" {
			t.Fatalf("deciding again went differently: %s is explained as %+v", answer.Raw, e)
		}
		if e.Allowed != allowed || step.Passed != allowed {
			t.Fatalf("the verdict is not the decision: %s is explained as %+v", answer.Raw, e)
		}
		if hasAdvice := e.WayOut != nil; hasAdvice == allowed {
			t.Fatalf("every denial, and no allow, must say how to fix it: %s is explained as %+v", answer.Raw, e)
		}
	}
	for _, kind := range []string{
		"trust true", "trust false", "access true", "access false",
		"resource false", "guardrail false", "bindings false", "risks false",
	} {
		if seen[kind] == 0 {
			t.Errorf("no case of %s among %v", kind, seen)
		}
	}
}
