package auditquery

import (
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// This file finds the requests that cannot be replayed, because a policy reads
// something that is not in the log, or that the reader may not see.

// missingInput says what a scenario's policies read that the replay cannot give them, or returns "".
func (c *comparison) missingInput(recorded *sts.Record, s scenario) gap {
	// This comes first, because a trial goes ahead despite the others.
	if c.readsForeignRegistration(recorded, s.objects) {
		return gapRegistration
	}
	if c.readsForeignProfile(recorded, s.objects) {
		return gapProfile
	}
	redacted := redactedNames(recorded)
	readsRedacted := slices.ContainsFunc(policiesOf(s.objects), func(p ownedPolicy) bool {
		return c.inputs.of(p.Policy, c.now).anyContext(redacted)
	})
	if readsRedacted || recorded.Resource == redactedText {
		return gapRedacted
	}
	return ""
}

// readsForeignProfile reports whether a tenant's policy could test guesses about a principal of another account.
func (c *comparison) readsForeignProfile(recorded *sts.Record, objects sts.Objects) bool {
	principal := objects.Principal
	if recorded.ProfileHidden || principal == nil || !c.isForeign(principal.Account) {
		return false
	}
	return slices.ContainsFunc(policiesOf(objects), func(p ownedPolicy) bool {
		foreign := p.belongsToTenant() && p.owner != principal.Account
		return foreign && p.ReadsHidden(policyengine.Boundary{HideProfile: true})
	})
}

// readsForeignRegistration reports whether a policy could test guesses about a resource of another account.
// It goes by the ARN alone, so that the answer does not reveal whether the resource is registered or shared.
func (c *comparison) readsForeignRegistration(recorded *sts.Record, objects sts.Objects) bool {
	if recorded.Kind != sts.KindEvaluate && recorded.Kind != sts.KindAuthorize {
		return false
	}
	name, err := arn.Parse(recorded.Resource)
	if err != nil || !c.isForeign(name.Account) {
		return false
	}
	return slices.ContainsFunc(policiesOf(objects), func(p ownedPolicy) bool {
		// A trust policy's resource is the role.
		if objects.Role != nil && p.Policy == objects.Role.Trust {
			return false
		}
		// Another account may have been given the right to edit one of the owner's roles or bindings.
		_, drafted := c.changes[p.object]
		foreign := p.belongsToTenant() && p.owner != name.Account
		return (foreign || drafted) && p.ReadsHidden(policyengine.Boundary{HideRegistration: true})
	})
}
