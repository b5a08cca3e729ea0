package policyengine_test

import (
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

func TestEvaluateLeavesItsInputOnTheStack(t *testing.T) {
	policy := mustCompile(t, "true", policyengine.AnyKind)
	allocations := testing.AllocsPerRun(100, func() {
		var in policyengine.Input
		policy.Evaluate(&in)
	})
	if allocations != 0 {
		t.Errorf("evaluating `true` takes %v allocations, so the input or the frame is on the heap", allocations)
	}
}
