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
}

// Objects answers a [Query]. What does not exist is nil.
type Objects struct {
	Principal *Principal
	Role      *Role
	Resource  *Resource
	// ResourceAccount is the account in the resource's ARN, registered or not.
	ResourceAccount *Account
	// Bound are the roles that the principal holds without assuming them.
	Bound []*Role
	// Sets are the reference sets that the policies of all these ask about.
	Sets []*policyengine.ReferenceSet
	// Revocations, unlike the rest, may go on changing. Nil means that there are none.
	Revocations *Revocations
}

// An Account is the boundary of a tenant.
type Account struct {
	ID string
}

// A Principal is an identity in an account.
type Principal struct {
	ID, Account, Name, Type, Project string
	// Incarnation differs each time that the id is created, so that old tokens stay dead.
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
}

// A Resource is a registered ARN.
type Resource struct {
	Project    string
	Tags       map[string]string
	Attributes map[string]any
	// Policy is nil if the resource has none. AcceptRisks counts only with one.
	Policy      *policyengine.Policy
	AcceptRisks []env.Risk
}

// An APIKey buys tokens for its principal.
type APIKey struct {
	ID, Principal string
	// Scopes are the most that those tokens can have.
	Scopes []string
}

// SystemAccount owns what belongs to no tenant.
const SystemAccount = "system"

// ObjectARN names one of Vouchsafe's own objects, such as the "role" with some
// id. An empty account is the system's.
func ObjectARN(account, kind, id string) arn.ARN {
	return arn.ARN{Account: cmp.Or(account, SystemAccount), Type: "iam/" + kind, Name: id}
}

func (s *Service) lookup(q Query) (Objects, error) {
	objects, err := s.config.Directory.Lookup(q)
	if err != nil {
		return Objects{}, s.unavailable("the server's view of its objects is not current", err)
	}
	return objects, nil
}
