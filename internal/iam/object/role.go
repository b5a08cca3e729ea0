package object

import (
	"cmp"
	"encoding/json"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// Roles is the kind of [Role].
var Roles = &Kind{
	Name:              "role",
	Fields:            []string{"name", "account_id", "accept_risks"},
	listParameters:    []string{"builtin"},
	idPrefix:          "role-",
	hasQualifiedNames: true,
	inManifests:       true,
	newObject:         func() Object { return new(Role) },
}

const (
	defaultSessionSeconds = 3600
	maxSessionSeconds     = 24 * 3600
)

// LongestSession is the longest that any token lasts.
const LongestSession = maxSessionSeconds * time.Second

// A Role says who may have a session, and what the session may do.
type Role struct {
	Meta

	AccountID          string          `json:"account_id,omitzero"`
	TrustPolicy        json.RawMessage `json:"trust_policy,omitzero"`
	AccessPolicy       json.RawMessage `json:"access_policy,omitzero"`
	AcceptRisks        []env.Risk      `json:"accept_risks"`
	MaxDurationSeconds uint64          `json:"max_duration_seconds"`
	RequireProof       bool            `json:"require_proof"`
	FederatedAudiences []string        `json:"federated_audiences,omitzero"`
}

func (r *Role) owner() *string { return &r.AccountID }

// Validate implements [Object].
func (r *Role) Validate(Object, time.Time) ([]string, error) {
	r.MaxDurationSeconds = cmp.Or(r.MaxDurationSeconds, defaultSessionSeconds)
	switch {
	case IsBuiltInRole(r.ID):
		return nil, Invalid("the id %q belongs to a built-in role", r.ID)
	case r.AccountID == sts.SystemAccount:
		return nil, Invalid("%v; leave account_id out for a system role", ErrSystemAccount)
	case r.MaxDurationSeconds > maxSessionSeconds:
		return nil, Invalid("max_duration_seconds is %d, and the limit is %d", r.MaxDurationSeconds, maxSessionSeconds)
	default:
		return r.warnings(), checkRisks(r.AcceptRisks)
	}
}

func (r *Role) warnings() (warnings []string) {
	if slices.Contains(r.AcceptRisks, env.RiskPlaintext) {
		warnings = append(warnings, `only a resource can accept the risk "plaintext"; on a role it has no effect`)
	}
	if strictjson.IsNull(r.AccessPolicy) {
		warnings = append(warnings, "the role has no access_policy, so it allows nothing")
	}
	if len(r.FederatedAudiences) > 0 && !r.RequireProof {
		warnings = append(warnings, "without require_proof, whoever sees one of the role's tokens, "+
			"such as a key broker, can exchange it for its federated_audiences")
	}
	return warnings
}

// TrustField returns the trust policy as a policy field.
func (r *Role) TrustField() PolicyField {
	return PolicyField{Name: "trust_policy", Document: r.TrustPolicy, Kind: policyengine.Trust}
}

// AccessField returns the access policy as a policy field.
func (r *Role) AccessField() PolicyField {
	return PolicyField{Name: "access_policy", Document: r.AccessPolicy, Kind: policyengine.Access}
}

// Policies implements [Object].
func (r *Role) Policies() []PolicyField { return []PolicyField{r.TrustField(), r.AccessField()} }

// Compile returns the role as decisions read it, and the first error. A policy with an error allows nothing.
func (r *Role) Compile(incarnation string, names PolicyNames) (*sts.Role, error) {
	trust, trustErr := names.Compile(r.TrustField())
	if trustErr != nil {
		trust = new(policyengine.Policy) // nil would mean that the role can be bound
	}
	accessPolicy, accessErr := names.Compile(r.AccessField())
	if accessErr != nil {
		accessPolicy = DenyAll
	}
	compiled := &sts.Role{
		ID:                 r.ID,
		Account:            r.AccountID,
		Incarnation:        incarnation,
		Trust:              trust,
		Access:             accessPolicy,
		AcceptRisks:        r.AcceptRisks,
		MaxDuration:        time.Duration(r.MaxDurationSeconds) * time.Second,
		RequireProof:       r.RequireProof,
		FederatedAudiences: r.FederatedAudiences,
	}
	if trustErr != nil {
		return compiled, trustErr
	}
	return compiled, accessErr
}
