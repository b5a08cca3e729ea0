package rules

import (
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

type resourceRules struct {
	noRules
	*object.Resource
}

func (r resourceRules) check(c *Checker) error {
	r.HasSecret = c.hidden.Secret != nil
	return nil
}

// checkAuthor treats any change of the policy as giving access: a new one can let other accounts in,
// and the old one may have kept people out. So does a move into the scopes of another project.
func (r resourceRules) checkAuthor(c *Checker) error {
	before, exists := c.old.ObjectOrNil().(*object.Resource)
	if !exists {
		before = new(object.Resource)
	}
	after := r.Resource
	if c.deleting {
		after = new(object.Resource)
	}
	movesProject := exists && !c.deleting && before.Project != r.Project
	changesPolicy := !object.SameJSON(before.Policy, after.Policy)
	changesRisks := !slices.Equal(before.EffectiveRisks(), after.EffectiveRisks())
	if !movesProject && !changesPolicy && !changesRisks {
		return nil
	}
	everything := []policyengine.Reach{{Action: arn.Wildcard("*"), Resource: arn.Wildcard("*")}}
	scope := sts.Scope{Account: r.Owner, Project: r.Project, ARN: r.ARN}
	return c.requireRights("a change of the resource's policy or project", everything, scope, forever)
}
