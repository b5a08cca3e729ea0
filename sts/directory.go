package sts

import (
	"cmp"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// A Directory holds the objects that decisions are about.
type Directory interface {
	// Lookup returns the named objects as they all were at one moment, from
	// memory. What it returns must never be changed afterwards. An error means
	// that it cannot vouch for its view.
	Lookup(Query) (Objects, error)
}

// A Query names objects by id or ARN. Any of them may be empty.
type Query struct {
	Principal, Role, Resource string
	// APIKey is an [APIKey.Version].
	APIKey string
	// Place is where the resource lies. Its Project is left out for a resource that may be registered.
	Place Scope
	// AllBindings asks also for those whose scope does not contain Place.
	AllBindings bool
}

// Objects answers a [Query]. What does not exist is nil.
type Objects struct {
	// Revision names the state that they are from. It rises with each change.
	Revision  int64
	Principal *Principal
	Role      *Role
	Resource  *Resource
	APIKey    *APIKey
	// The accounts of the system, the principal and the Place.
	SystemAccount, PrincipalAccount, ResourceAccount *Account
	// RoleAccount is the account of Role, which is the system's for a system role.
	RoleAccount *Account
	// Groups are the ids of the groups that the principal has joined. [Principal.Groups] may have other words too.
	Groups []string
	// Bindings are the principal's own, and those of its groups, in a stable order.
	Bindings []Binding
	// Sets are the reference sets that the policies of all these ask about.
	Sets []*policyengine.ReferenceSet
	// Revocations, unlike the rest, may go on changing. Nil means that there are none.
	Revocations *Revocations
}

// roleAccountID returns the account of the role. It is empty for a system role, and without a role.
func (o *Objects) roleAccountID() string {
	if o.Role == nil {
		return ""
	}
	return o.Role.Account
}

// isOutsider reports whether the role belongs to another tenant than the principal does.
func (o *Objects) isOutsider() bool {
	return o.roleAccountID() != "" && o.roleAccountID() != o.Principal.Account
}

// An Account is the boundary of a tenant.
type Account struct {
	ID string
	// Guardrails may be nil.
	Guardrails *policyengine.Policy
	// StrictPins makes a pin on a measurement alone count as none, in the account's roles and resources.
	StrictPins bool
}

func (a *Account) hasGuardrails() bool { return a != nil && a.Guardrails != nil }

func (a *Account) hasStrictPins() bool { return a != nil && a.StrictPins }

// A Binding gives a role that has no trust policy to a principal.
type Binding struct {
	ID    string
	Role  *Role
	Scope Scope
	// When, if not nil, must allow the request too.
	When *policyengine.Policy
	// ExpiresAt may be zero.
	ExpiresAt time.Time
}

// appliesAt reports whether the binding gives its role. One whose role has a trust policy never does,
// or a binding would be a way around that policy.
func (b *Binding) appliesAt(now time.Time) bool {
	return b.Role.Trust == nil && !hasExpired(b.ExpiresAt, now)
}

// hasExpired takes a zero expiry for none.
func hasExpired(expiry, now time.Time) bool {
	return !expiry.IsZero() && !now.Before(expiry)
}

// A Scope is the system if it is zero; or else an account, a project in it, or one ARN of it.
type Scope struct{ Account, Project, ARN string }

// Contains reports whether other lies in s. Where other is an ARN, it also has that resource's project.
func (s Scope) Contains(other Scope) bool {
	switch {
	case s.ARN != "":
		return s.ARN == other.ARN
	case s.Project != "":
		return s.Account == other.Account && s.Project == other.Project
	default:
		return s.Account == "" || s.Account == other.Account
	}
}

func (s Scope) String() string {
	switch {
	case s.ARN != "":
		return s.ARN
	case s.Project != "":
		return "account/" + s.Account + "/project/" + s.Project
	case s.Account != "":
		return "account/" + s.Account
	default:
		return SystemAccount
	}
}

// typeRuntime is the [Principal.Type] of a guest, which has no credential but its attestation.
const typeRuntime = "runtime"

// A Principal is an identity in an account.
type Principal struct {
	ID, Account, Name, Type, Project string
	// Incarnation differs each time that the id is created, so that old tokens stay invalid.
	Incarnation string
	Groups      []string
	Attributes  map[string]any
	Enabled     bool
}

// A Role is what a session may do, and who may have one.
type Role struct {
	ID string
	// Account is empty for a system role, which reaches into every account.
	Account     string
	Incarnation string
	// Trust and Access allow nothing if nil.
	Trust, Access *policyengine.Policy
	AcceptRisks   []env.Risk
	// MaxDuration is one hour if zero.
	MaxDuration time.Duration
	// RequireProof makes a DPoP proof compulsory, to assume the role and to use its tokens.
	RequireProof bool
	// FederatedAudiences are those for which its tokens may be exchanged.
	FederatedAudiences []string
	// Public is set if anyone may read its policies.
	Public bool
}

// A Resource is a registered ARN.
type Resource struct {
	Project    string            `json:"project,omitzero"`
	CreatedBy  string            `json:"created_by,omitzero"`
	Tags       map[string]string `json:"tags,omitzero"`
	Attributes map[string]any    `json:"attributes,omitzero"`
	// Policy is nil if the resource has none. Of AcceptRisks, only "plaintext" counts without one.
	Policy      *policyengine.Policy `json:"-"`
	AcceptRisks []env.Risk           `json:"-"`
}

// An APIKey is one that is enabled. It can be exchanged for tokens of its principal.
type APIKey struct {
	ID, Principal string
	// Scopes are the most that those tokens can have.
	Scopes []string
	// Version differs for each secret that the key has had. A token is valid only while its version is.
	Version string
	// ExpiresAt may be zero.
	ExpiresAt time.Time
}

// isValidAt is false for nil, which is what the directory has for a key that was deleted, disabled or rotated.
func (k *APIKey) isValidAt(now time.Time) bool {
	return k != nil && !hasExpired(k.ExpiresAt, now)
}

// SystemAccount owns what belongs to no tenant.
const SystemAccount = "system"

// ObjectARN names one of Vouchsafe's own objects, such as the "role" with some
// id. An empty account is the system's.
func ObjectARN(account, kind, id string) arn.ARN {
	return arn.ARN{Account: cmp.Or(account, SystemAccount), Type: "iam/" + kind, Name: id}
}

func (s *Service) lookup(q Query) (*Objects, error) {
	objects, err := s.config.Directory.Lookup(q)
	if err != nil {
		return nil, s.outdatedDirectory(err)
	}
	return &objects, nil
}

// outdatedDirectory refuses a request because the directory could be missing a revocation.
func (s *Service) outdatedDirectory(cause error) error {
	return s.unavailable("the server's view of its objects is not current", cause)
}
