package auditquery

import (
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A gap is why a request that a draft may affect cannot be replayed. It completes a sentence.
type gap string

const (
	gapRefusedEarly gap = "they were refused before any policy ran, for a reason that the draft may remove"
	gapRedacted     gap = "a policy reads a value that was kept out of the log"
	gapProfile      gap = "a policy reads fields of another account's principal that you may not see"
	gapRegistration gap = "a policy reads what another account has registered about its resource, which you may not see"
	gapSignIn       gap = "the draft changes how their principal signs in"
	gapCaller       gap = "the log does not have all that their caller's right rested on"
)

// An outcome is how a request goes before and after a draft. An empty code is an allow.
type outcome struct {
	before, after api.Code
	// gap, if set, says why that is not known.
	gap gap
	// skipped is set if the request cannot be replayed, and the draft has no bearing on it either.
	skipped bool
}

// flips reports whether an allow becomes a denial, or the reverse. With a gap, or if skipped, both codes are empty.
func (o outcome) flips() bool { return (o.before == "") != (o.after == "") }

func (o outcome) locksOut() bool { return o.before == "" && o.after != "" }

// supersedes reports whether o, the outcome for a record's caller, is counted in place of the record's own.
func (o outcome) supersedes(own outcome) bool {
	if o.flips() || own.skipped {
		return true
	}
	return o.gap != "" && !own.flips()
}

// A comparison decides recorded requests with and without a draft, for one reader.
type comparison struct {
	draft     *iam.Draft
	authority *sts.Authority
	// action is the one by which the reader sees records.
	action  string
	now     time.Time
	changes map[objectKey]apply.Change
	inputs  policyInputs
}

type objectKey struct{ kind, id string }

func keyOf(kind *object.Kind, id string) objectKey { return objectKey{kind: kind.Name, id: id} }

func newComparison(draft *iam.Draft, authority *sts.Authority, action string, now time.Time) *comparison {
	c := &comparison{
		draft:     draft,
		authority: authority,
		action:    action,
		now:       now,
		changes:   map[objectKey]apply.Change{},
		inputs:    policyInputs{},
	}
	for _, change := range draft.Changes {
		c.changes[objectKey{kind: change.Kind, id: change.ID}] = change
	}
	return c
}

func (c *comparison) isChanged(kind *object.Kind, id string) bool {
	_, changed := c.changes[keyOf(kind, id)]
	return changed
}

// A scenario is a request, with the objects that would decide it.
type scenario struct {
	request *sts.Record
	objects sts.Objects
}

// scenarios returns a request as things are, and under the draft.
func (c *comparison) scenarios(recorded *sts.Record) (current, drafted scenario) {
	request := *recorded
	current = scenario{request: &request}
	drafted = scenario{request: &request}
	current.objects, drafted.objects = c.draft.Lookup(request.Query())

	role := current.objects.Role
	if role != nil && role.RequireProof && recorded.Code != api.ProofRequired {
		// Earlier versions did not record proofs, but a request that got past this role had one.
		request.Proven = true
	}
	before, after, changed := c.changedTarget(recorded)
	if changed {
		current.request = withFacts(request, before)
		drafted.request = withFacts(request, after)
		current.objects, _ = c.draft.Lookup(current.request.Query())
		_, drafted.objects = c.draft.Lookup(drafted.request.Query())
	}
	return current, drafted
}

// isForeign reports whether the reader neither belongs to an account nor oversees it.
func (c *comparison) isForeign(account string) bool {
	return account != c.authority.Account() &&
		!c.authority.Oversees(c.action, account) &&
		!c.authority.Oversees(c.action, "")
}

// changedTarget returns the facts of the object that an administrative request was about, if the draft updates it.
func (c *comparison) changedTarget(r *sts.Record) (before, after *sts.Resource, changed bool) {
	if r.Kind != sts.KindAuthorize || r.Facts == nil {
		return nil, nil, false
	}
	name, _ := arn.Parse(r.Resource) // the server has built it
	key := objectKey{kind: strings.TrimPrefix(name.Type, "iam/"), id: name.Name}
	if strings.HasPrefix(name.Type, "iam/resource/") {
		key = keyOf(object.Resources, r.About)
	}
	change := c.changes[key]
	if change.Verb != "update" || key.kind == object.Bindings.Name { // a binding's facts are its scope's
		return nil, nil, false
	}
	return factsOf(change.Before, r.Facts.CreatedBy), factsOf(change.After, r.Facts.CreatedBy), true
}

func withFacts(request sts.Record, facts *sts.Resource) *sts.Record {
	request.Facts = facts
	return &request
}

// compare replays one request.
func (c *comparison) compare(recorded *sts.Record) outcome {
	current, drafted := c.scenarios(recorded)
	before, replayable := current.request.Replay(current.objects, c.now)
	if !replayable {
		if c.mayRemoveRefusal(recorded, current.objects, drafted.objects) {
			return outcome{gap: gapRefusedEarly}
		}
		return outcome{skipped: true}
	}
	after, _ := drafted.request.Replay(drafted.objects, c.now)
	hasSameFacts := current.request == drafted.request
	if hasSameFacts && !c.affects(recorded, current.objects, drafted.objects) {
		if c.readsForeignRegistration(recorded, current.objects) {
			// Nothing flips, but whether a caller's request counts as replayed depends on its code.
			return outcome{before: recorded.Code, after: recorded.Code}
		}
		return outcome{before: before, after: after}
	}
	if after == "" && c.changesSignIn(recorded) {
		return outcome{gap: gapSignIn}
	}
	// Without its principal or role, or without a proof, a request fails whatever a policy reads.
	if after != api.InvalidToken && after != api.ProofRequired {
		missing := c.missingInput(recorded, drafted)
		if missing != "" {
			return outcome{gap: missing}
		}
	}
	if c.missingInput(recorded, current) != "" {
		before = recorded.Code
	}
	return outcome{before: before, after: after}
}

// affects reports whether the draft changes any object that deciding a request reads.
func (c *comparison) affects(r *sts.Record, current, drafted sts.Objects) bool {
	if c.isChanged(object.Principals, r.Principal) || c.isChanged(object.Roles, r.Role) {
		return true
	}
	if c.isChanged(object.Resources, r.Resource) || len(current.Bindings) != len(drafted.Bindings) {
		return true
	}
	return c.changesAnyOf(current) || c.changesAnyOf(drafted)
}

// changesAnyOf reports whether the draft changes an account, a binding, a bound role or a reference set among objects.
func (c *comparison) changesAnyOf(objects sts.Objects) bool {
	for _, account := range accountsOf(objects) {
		if account != nil && c.isChanged(object.Accounts, account.ID) {
			return true
		}
	}
	for _, b := range objects.Bindings {
		if c.isChanged(object.Bindings, b.ID) || c.isChanged(object.Roles, b.Role.ID) {
			return true
		}
	}
	for _, p := range policiesOf(objects) {
		if slices.ContainsFunc(p.Sets(), func(id string) bool { return c.isChanged(object.ReferenceSets, id) }) {
			return true
		}
	}
	return false
}

// mayRemoveRefusal reports whether the draft changes what refused a request that never came to a policy.
func (c *comparison) mayRemoveRefusal(r *sts.Record, current, drafted sts.Objects) bool {
	switch r.Code {
	case api.NotFound:
		createsPrincipal := current.Principal == nil && drafted.Principal != nil
		createsRole := current.Role == nil && drafted.Role != nil
		return createsPrincipal || createsRole
	case api.ProofRequired, api.InvalidProof:
		return current.Role != nil && drafted.Role != nil && current.Role.RequireProof != drafted.Role.RequireProof
	case api.Unauthenticated, api.InvalidToken, api.AccessDenied:
		return c.isChanged(object.Principals, r.Principal)
	case api.LimitExceeded:
		return c.affects(r, current, drafted)
	default:
		return false
	}
}

// changesSignIn reports whether the record is of a login, and the draft changes what a credential is checked against.
func (c *comparison) changesSignIn(r *sts.Record) bool {
	change := c.changes[keyOf(object.Principals, r.Principal)]
	differs := func(field string) bool { return !reflect.DeepEqual(change.Before[field], change.After[field]) }
	return r.Kind == "login" && (differs("identities") || differs("principal_type"))
}
