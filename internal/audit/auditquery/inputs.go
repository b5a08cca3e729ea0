package auditquery

import (
	"encoding/json"
	"regexp"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// This file finds what policies read that a replay does not have. It goes by the
// text of their conditions and variables, where a field is always spelled out, so it may find too much.

// redactedText is what a record has in place of a secret.
const redactedText = "[redacted]"

// An ownedPolicy is a policy with its account, which is empty for the system's, and the object that has it.
type ownedPolicy struct {
	*policyengine.Policy
	owner string
	// object is left out for a resource's policy, since whoever drafts that also supplies the registration.
	object objectKey
}

func (p ownedPolicy) belongsToTenant() bool { return p.owner != "" && p.owner != sts.SystemAccount }

func policyOfRole(role *sts.Role, policy *policyengine.Policy) ownedPolicy {
	return ownedPolicy{Policy: policy, owner: role.Account, object: keyOf(object.Roles, role.ID)}
}

// accountsOf returns the accounts whose guardrails apply. Each may be nil.
func accountsOf(objects sts.Objects) []*sts.Account {
	return []*sts.Account{objects.SystemAccount, objects.PrincipalAccount, objects.ResourceAccount}
}

// policiesOf returns every policy among some objects.
func policiesOf(objects sts.Objects) []ownedPolicy {
	var all []ownedPolicy
	role := objects.Role
	if role != nil {
		all = append(all, policyOfRole(role, role.Trust), policyOfRole(role, role.Access))
	}
	for _, b := range objects.Bindings {
		all = append(all, ownedPolicy{Policy: b.When, owner: b.Scope.Account, object: keyOf(object.Bindings, b.ID)})
		all = append(all, policyOfRole(b.Role, b.Role.Access))
	}
	if objects.Resource != nil && objects.ResourceAccount != nil {
		all = append(all, ownedPolicy{Policy: objects.Resource.Policy, owner: objects.ResourceAccount.ID})
	}
	for _, account := range accountsOf(objects) {
		if account != nil {
			key := keyOf(object.Accounts, account.ID)
			all = append(all, ownedPolicy{Policy: account.Guardrails, owner: account.ID, object: key})
		}
	}
	return slices.DeleteFunc(all, func(p ownedPolicy) bool { return p.Policy == nil })
}

// policyReads is what one policy's conditions read.
type policyReads struct {
	// context has the names of fields of a context, and "" if the policy reads one in another way.
	context []string
}

// anyContext reports whether the policy may read one of these fields of a context.
func (r policyReads) anyContext(names []string) bool {
	return len(names) > 0 && slices.ContainsFunc(r.context, func(name string) bool {
		return name == "" || slices.Contains(names, name)
	})
}

// policyInputs remembers what each policy reads.
type policyInputs map[*policyengine.Policy]policyReads

// contextField matches a use of a context, and captures the name of the field if one follows a dot.
var contextField = regexp.MustCompile(`\bcontext\b(?:\.(\w+))?`)

func (known policyInputs) of(policy *policyengine.Policy, now time.Time) policyReads {
	found, seen := known[policy]
	if seen {
		return found
	}
	for _, actions := range []string{"*", "iam:*", "sts:*"} {
		reach := policyengine.Reach{Action: arn.Wildcard(actions), Resource: arn.Wildcard("*")}
		for _, terms := range policy.Terms(reach, now) {
			for _, condition := range terms.Conditions {
				found.add(condition)
			}
		}
	}
	for _, reach := range policy.Reach(true) {
		for _, variable := range slices.Concat(reach.Action.Variables(), reach.Resource.Variables()) {
			found.add(variable)
		}
	}
	known[policy] = found
	return found
}

func (r *policyReads) add(condition string) {
	for _, match := range contextField.FindAllStringSubmatch(condition, -1) {
		if !slices.Contains(r.context, match[1]) {
			r.context = append(r.context, match[1])
		}
	}
}

// redactedNames returns the fields of a record's contexts in which something was kept out of the log.
func redactedNames(r *sts.Record) []string {
	contexts := []map[string]any{r.Context}
	if r.Session != nil {
		contexts = append(contexts, r.Session.Context)
	}
	var names []string
	for _, context := range contexts {
		for name, value := range context {
			if hasRedacted(value) {
				names = append(names, name)
			}
		}
	}
	return names
}

func hasRedacted(value any) bool {
	switch value := value.(type) {
	case string:
		return value == redactedText
	case []any:
		return slices.ContainsFunc(value, hasRedacted)
	case map[string]any:
		for _, field := range value {
			if hasRedacted(field) {
				return true
			}
		}
	}
	return false
}

// recordedFacts returns what policies see of an object, given as a change's record has it.
func recordedFacts(obj json.RawMessage) *sts.Resource {
	facts := new(sts.Resource)
	_ = strictjson.UnmarshalOwn(obj, facts) // without facts, the replay finds a gap
	facts.Attributes = policyengine.Attributes(facts.Attributes)
	return facts
}

// factsOf is recordedFacts for an object of a manifest, which does not say who created it.
func factsOf(declared map[string]any, createdBy string) *sts.Resource {
	encoded, _ := strictjson.Marshal(declared) // it was decoded from JSON
	facts := recordedFacts(encoded)
	facts.CreatedBy = createdBy
	return facts
}
