package policyengine_test

import (
	"slices"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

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
		result := evaluate(t, source, in)
		if result.Allowed || !strings.Contains(result.Reason(), "budget") {
			t.Errorf("%s must exceed its budget, but: %s", source, result.Reason())
		}
	}

	const allow = `{"effect": "Allow"}`
	const costly = `{"effect": "Allow", "when": "all(request.context.list, all(request.context.list, true))"}`
	if result := evaluate(t, statements(costly, allow), in); !result.Allowed {
		t.Errorf("one costly statement starved the next: %s", result.Reason())
	}
	manyCostly := statements(allow, strings.Repeat(costly+",", 9)+allow)
	if result := evaluate(t, manyCostly, in); result.Allowed {
		t.Errorf("many costly statements did not exceed the policy's budget: %s", result.Reason())
	}
}

func TestEvaluationsShareABudget(t *testing.T) {
	policy := mustCompile(t, `all(request.context.list, # == 0)`, policyengine.Access)
	in := input()
	in.Request.Context["list"] = slices.Repeat([]any{int64(0)}, 10_000)
	in.Budget = new(policyengine.Budget)
	allowed := 0
	for allowed < 1000 && policy.Evaluate(in).Allowed {
		allowed++
	}
	if allowed < 100 || allowed > 200 || !in.Budget.Exhausted() {
		t.Errorf("%d evaluations of 30,000 steps were allowed, want about 166", allowed)
	}
	WantError(t, mustCompile(t, "true", policyengine.Access).Evaluate(in).Err, "used up its budget")
}
