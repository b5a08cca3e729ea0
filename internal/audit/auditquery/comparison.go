package auditquery

import (
	"cmp"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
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

func (o outcome) flips() bool { return (o.before == "") != (o.after == "") }

// A comparison decides recorded requests with and without a draft, for one reader.
type comparison struct {
	draft     *iam.Draft
	authority *sts.Authority
	// action is the one by which the reader sees records.
	action  string
	now     time.Time
	changes map[objectKey]iam.Change
	inputs  policyInputs
}

type objectKey struct{ kind, id string }

func newComparison(draft *iam.Draft, authority *sts.Authority, action string, now time.Time) *comparison {
	c := &comparison{draft: draft, authority: authority, action: action, now: now, inputs: policyInputs{}}
	c.changes = map[objectKey]iam.Change{}
	for _, change := range draft.Changes {
		c.changes[objectKey{change.Kind, change.ID}] = change
	}
	return c
}

func (c *comparison) isChanged(kind *iam.Kind, id string) bool {
	_, changed := c.changes[objectKey{kind.Name, id}]
	return changed
}

// A side is a request, with the objects that would decide it.
type side struct {
	request *sts.Record
	objects sts.Objects
}

// sides returns a request as things are, and under the draft.
func (c *comparison) sides(recorded *sts.Record) (current, drafted side) {
	request := *recorded
	current = side{request: &request}
	drafted = side{request: &request}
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

// isStranger reports whether the reader neither belongs to an account nor oversees it.
func (c *comparison) isStranger(account string) bool {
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
	key := objectKey{strings.TrimPrefix(name.Type, "iam/"), name.Name}
	if strings.HasPrefix(name.Type, "iam/resource/") {
		key = objectKey{iam.Resources.Name, r.About}
	}
	change := c.changes[key]
	if change.Verb != "update" || key.kind == iam.Bindings.Name { // a binding's facts are its scope's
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
	current, drafted := c.sides(recorded)
	before, replayable := current.request.Replay(current.objects, c.now)
	if !replayable {
		if c.mayRemoveRefusal(recorded, current.objects, drafted.objects) {
			return outcome{gap: gapRefusedEarly}
		}
		return outcome{skipped: true}
	}
	after, _ := drafted.request.Replay(drafted.objects, c.now)
	if current.request == drafted.request && !c.affects(recorded, current.objects, drafted.objects) {
		if c.readsStrangersRegistration(recorded, current.objects) {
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
	if c.isChanged(iam.Principals, r.Principal) || c.isChanged(iam.Roles, r.Role) {
		return true
	}
	if c.isChanged(iam.Resources, r.Resource) || len(current.Bindings) != len(drafted.Bindings) {
		return true
	}
	for _, objects := range []sts.Objects{current, drafted} {
		for _, account := range []*sts.Account{objects.SystemAccount, objects.PrincipalAccount, objects.ResourceAccount} {
			if account != nil && c.isChanged(iam.Accounts, account.ID) {
				return true
			}
		}
		for _, b := range objects.Bindings {
			if c.isChanged(iam.Bindings, b.ID) || c.isChanged(iam.Roles, b.Role.ID) {
				return true
			}
		}
		for _, p := range policiesOf(objects) {
			if slices.ContainsFunc(p.Sets(), func(id string) bool { return c.isChanged(iam.ReferenceSets, id) }) {
				return true
			}
		}
	}
	return false
}

// mayRemoveRefusal reports whether the draft changes what refused a request that never came to a policy.
func (c *comparison) mayRemoveRefusal(r *sts.Record, current, drafted sts.Objects) bool {
	switch r.Code {
	case api.NotFound:
		return current.Principal == nil && drafted.Principal != nil || current.Role == nil && drafted.Role != nil
	case api.ProofRequired, api.InvalidProof:
		return current.Role != nil && drafted.Role != nil && current.Role.RequireProof != drafted.Role.RequireProof
	case api.Unauthenticated, api.InvalidToken, api.AccessDenied:
		return c.isChanged(iam.Principals, r.Principal)
	case api.LimitExceeded:
		return c.affects(r, current, drafted)
	default:
		return false
	}
}

// changesSignIn reports whether the record is of a login, and the draft changes what a credential is checked against.
func (c *comparison) changesSignIn(r *sts.Record) bool {
	change := c.changes[objectKey{iam.Principals.Name, r.Principal}]
	differs := func(field string) bool { return !reflect.DeepEqual(change.Before[field], change.After[field]) }
	return r.Kind == "login" && (differs("identities") || differs("principal_type"))
}

// missingInput says what a side's policies read that the replay cannot give them, or returns "".
func (c *comparison) missingInput(recorded *sts.Record, s side) gap {
	// This comes first, because a trial goes ahead despite the others.
	if c.readsStrangersRegistration(recorded, s.objects) {
		return gapRegistration
	}
	if c.readsStrangersProfile(recorded, s.objects) {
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

// readsStrangersProfile reports whether a tenant's policy could test guesses about a principal of another account.
func (c *comparison) readsStrangersProfile(recorded *sts.Record, objects sts.Objects) bool {
	principal := objects.Principal
	if recorded.ProfileHidden || principal == nil || !c.isStranger(principal.Account) {
		return false
	}
	return slices.ContainsFunc(policiesOf(objects), func(p ownedPolicy) bool {
		return p.isTenants() && p.owner != principal.Account && p.ReadsHidden(policyengine.Boundary{HideProfile: true})
	})
}

// readsStrangersRegistration reports whether a policy could test guesses about a resource of another account.
// It goes by the ARN alone, so that the answer does not tell whether the resource is registered or shared.
func (c *comparison) readsStrangersRegistration(recorded *sts.Record, objects sts.Objects) bool {
	if recorded.Kind != sts.KindEvaluate && recorded.Kind != sts.KindAuthorize {
		return false
	}
	name, err := arn.Parse(recorded.Resource)
	if err != nil || !c.isStranger(name.Account) {
		return false
	}
	return slices.ContainsFunc(policiesOf(objects), func(p ownedPolicy) bool {
		// A trust policy's resource is the role.
		if objects.Role != nil && p.Policy == objects.Role.Trust {
			return false
		}
		// A stranger may have been given the right to edit one of the owner's roles or bindings.
		_, drafted := c.changes[p.object]
		foreign := p.isTenants() && p.owner != name.Account
		return (foreign || drafted) && p.ReadsHidden(policyengine.Boundary{HideRegistration: true})
	})
}

// callersRequest returns the request for the right that a record's caller needed, if that has no record of its own.
// Those are a service's right to ask for a decision, and the right to each change in a manifest.
func (c *comparison) callersRequest(r *sts.Record, brokersSignIn bool) *sts.Record {
	if r.CallerTokenID == "" {
		return nil
	}
	request := &sts.Record{
		Time:      r.Time,
		Kind:      sts.KindAuthorize,
		SourceIP:  r.SourceIP,
		Account:   r.CallerAccount,
		Principal: r.Caller,
		Role:      r.CallerRole,
		Allowed:   true,
		Revision:  cmp.Or(r.Revision, 1),
		Session: &sts.SessionFacts{
			Audience: api.IAM, IssuedAt: r.Time, SourceIP: r.SourceIP, Authenticated: true, Unscoped: true,
		},
	}
	switch {
	case r.Kind == "change" && r.Allowed:
		object := r.Before
		if object == nil {
			object = r.After
		}
		request.Action, request.Resource, request.About = r.Action, r.Resource, r.About
		request.Facts = recordedFacts(object)
	case r.Kind == sts.KindEvaluate && r.Session != nil && r.Session.Unscoped:
		c.askAbout(request, sts.ActionEvaluatePrincipal, r.Resource)
	case r.Kind == sts.KindEvaluate && brokersSignIn:
		c.askAbout(request, sts.ActionEvaluate, r.Resource)
	default:
		return nil
	}
	return request
}

// askAbout makes request that of a service for the right to ask about a resource.
func (c *comparison) askAbout(request *sts.Record, action, resource string) {
	target := sts.Target{ARN: sts.ObjectARN("", "service", "evaluate")}
	name, err := arn.Parse(resource)
	if err == nil {
		objects, _ := c.draft.Lookup(sts.Query{Resource: resource})
		target = sts.ResourceTarget(name, objects.Resource)
	}
	request.Action, request.Resource, request.About = action, target.ARN.String(), target.About
	if target.Facts != nil {
		facts := *target.Facts
		facts.Policy = nil
		request.Facts = &facts
	}
}

// compareCaller replays what callersRequest returned.
// That was allowed, so a denial as things are shows that it lacks something.
func (c *comparison) compareCaller(request *sts.Record) outcome {
	result := c.compare(request)
	if result.gap != "" || result.before == "" {
		return result
	}
	current, drafted := c.sides(request)
	if c.affects(request, current.objects, drafted.objects) {
		return outcome{gap: gapCaller}
	}
	return outcome{skipped: true}
}
