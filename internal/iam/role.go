package iam

import (
	"cmp"
	"encoding/json"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

const defaultMaxSeconds, longestMaxSeconds = 3600, 24 * 3600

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

func (r *role) check(c *checker, _ object) error {
	r.MaxDurationSeconds = cmp.Or(r.MaxDurationSeconds, defaultMaxSeconds)
	switch {
	case r.ID == systemAdmin.ID:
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

func (r *role) enter(incarnation string, c *checker) (func(*view), error) {
	trust, errTrust := c.policy("trust_policy", r.TrustPolicy, policyengine.Trust)
	access, errAccess := c.policy("access_policy", r.AccessPolicy, policyengine.Access)
	entry := &sts.Role{
		ID: r.ID, Account: r.AccountID, Incarnation: incarnation, Trust: trust, Access: access,
		AcceptRisks: r.AcceptRisks, MaxDuration: time.Duration(r.MaxDurationSeconds) * time.Second, RequireProof: r.RequireProof, FederatedAudiences: r.FederatedAudiences,
	}
	return func(v *view) { v.roles[r.ID] = entry }, cmp.Or(errTrust, errAccess)
}
