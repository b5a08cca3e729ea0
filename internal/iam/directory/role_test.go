package directory

import (
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

func TestARoleWhoseSourceCannotBeReadAllowsNothing(t *testing.T) {
	damaged := &Role{ID: "r", Assumable: true, source: "{"}
	compiled := damaged.Compiled()
	everything := policyengine.Reach{Action: arn.Wildcard("*"), Resource: arn.Wildcard("*")}
	if compiled.Access.MayAllow(everything) || !compiled.Access.HasDeny() {
		t.Error("its access policy does not deny everything")
	}
	assuming := policyengine.Reach{Action: arn.Wildcard(policyengine.AssumeRole), Resource: arn.Wildcard("*")}
	if compiled.Trust == nil || compiled.Trust.MayAllow(assuming) {
		t.Error("it can be bound or assumed")
	}
}
