package iam

import (
	"cmp"
	"encoding/json"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const defaultMaxSeconds, longestMaxSeconds = 3600, 24 * 3600

// LongestSession is the most that any token lasts.
const LongestSession = longestMaxSeconds * time.Second

// A role says who may have a session, and what the session may do.
type role struct {
	Meta

	AccountID          string          `json:"account_id,omitzero"`
	TrustPolicy        json.RawMessage `json:"trust_policy,omitzero"`
	AccessPolicy       json.RawMessage `json:"access_policy,omitzero"`
	AcceptRisks        []env.Risk      `json:"accept_risks"`
	MaxDurationSeconds uint64          `json:"max_duration_seconds"`
	RequireProof       bool            `json:"require_proof"`
	FederatedAudiences []string        `json:"federated_audiences,omitzero"`
}

func (r *role) owner() *string { return &r.AccountID }

func (r *role) check(c *checker, old object) error {
	if before, replaces := old.(*role); replaces {
		c.keepIfUnchanged("trust_policy", before.TrustPolicy, r.TrustPolicy, policyengine.Trust)
		c.keepIfUnchanged("access_policy", before.AccessPolicy, r.AccessPolicy, policyengine.Access)
	}
	if slices.Contains(r.AcceptRisks, env.RiskPlaintext) {
		c.warnings = append(c.warnings, `only a resource can accept the risk "plaintext"; on a role it has no effect`)
	}
	r.MaxDurationSeconds = cmp.Or(r.MaxDurationSeconds, defaultMaxSeconds)
	switch {
	case builtIn[r.ID] != nil:
		return invalid("the id %q belongs to a built-in role", r.ID)
	case r.AccountID == sts.SystemAccount:
		return invalid("%v; leave account_id out for a system role", errSystemAccount)
	case r.MaxDurationSeconds > longestMaxSeconds:
		return invalid("max_duration_seconds is %d, and the limit is %d", r.MaxDurationSeconds, longestMaxSeconds)
	case strictjson.IsNull(r.AccessPolicy):
		c.warnings = append(c.warnings, "the role has no access_policy, so it allows nothing")
	}
	if len(r.FederatedAudiences) > 0 && !r.RequireProof {
		c.warnings = append(c.warnings, "without require_proof, whoever sees one of the role's tokens, such as a key broker, can exchange it for its federated_audiences")
	}
	return checkRisks(r.AcceptRisks)
}

func (r *role) compile(incarnation string, c *checker) (*sts.Role, error) {
	trust, errTrust := c.policy("trust_policy", r.TrustPolicy, policyengine.Trust)
	access, errAccess := c.policy("access_policy", r.AccessPolicy, policyengine.Access)
	if errTrust != nil {
		trust = new(policyengine.Policy) // nil would mean that it can be bound
	}
	if errAccess != nil {
		access = denyAll // it may have held a Deny
	}
	return &sts.Role{
		ID: r.ID, Account: r.AccountID, Incarnation: incarnation, Trust: trust, Access: access, AcceptRisks: r.AcceptRisks,
		MaxDuration: time.Duration(r.MaxDurationSeconds) * time.Second, RequireProof: r.RequireProof, FederatedAudiences: r.FederatedAudiences,
	}, cmp.Or(errTrust, errAccess)
}

func (r *role) enter(incarnation string, c *checker) (func(*view), error) {
	entry, err := r.compile(incarnation, c)
	kept := doze(entry, *r, c.sets, c.links)
	return func(v *view) { v.putRole(entry.ID, kept) }, err
}

func (r *role) permit(c *checker, old object) error {
	errBound := c.t.checkUnused(reference{Roles, r.ID})
	if errBound != nil && api.CodeOf(errBound) != api.InUse {
		return errBound
	}
	scope, until := sts.Scope{Account: r.AccountID}, time.Time{}
	if hasTrust := !strictjson.IsNull(r.TrustPolicy); hasTrust && errBound != nil && !c.deleting {
		return api.Errorf(api.InUse, "a role with a trust policy is reached only by assuming it, and %v", errBound)
	} else if !hasTrust && errBound == nil {
		until = c.t.now // it gives nothing until it is bound
	}
	// Both have compiled before.
	if before, exists := old.(*role); exists {
		was, _ := before.compile("", &checker{sets: c.old.Sets})
		if err := c.mustHold("the role", was.Access.Reach(true), scope, until); err != nil {
			return err
		}
	}
	now, _ := r.compile("", &checker{sets: c.sets})
	if err := c.mustHold("the role", now.Access.Reach(false), scope, until); err != nil || c.deleting || !now.Access.HasDeny() {
		return err
	}
	return c.t.eachUser(reference{Roles, r.ID}, Bindings, func(s *stored) (bool, error) {
		return true, c.mustOutrankDenied(s.object.(*binding))
	})
}

// loadRole returns a role, built in or not, as this transaction has it.
func (t *transaction) loadRole(id string) (*sts.Role, object, error) {
	if b := builtIn[id]; b != nil {
		return b.compiled, b.role, nil
	}
	found, err := t.load(Roles, id)
	if err != nil || found == nil {
		return nil, nil, cmp.Or(err, notFound(Roles, id))
	}
	compiled, _ := found.object.(*role).compile(found.Incarnation, &checker{sets: found.Sets, links: found.Links}) // with an error it allows nothing
	return compiled, found.object, nil
}
