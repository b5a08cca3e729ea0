package policyengine

import (
	"cmp"
	"errors"
	"fmt"
)

// This file keeps accounts apart. Its rule is that a policy believes nothing that an account
// has written, unless the policy's owner has named that account.

// systemAccount owns the operator's policies.
const systemAccount = "system"

// unknownAccount stands for the account of a principal that has none in the input. No real id has a space.
const unknownAccount = "another account"

// A Boundary says whose policy is being asked, and what it may believe. The zero value is no boundary.
type Boundary struct {
	// Owner is the account of the policy, or "system" for the operator's.
	Owner string
	// RoleAccount is the account of [Principal.Role], and empty for a system role.
	RoleAccount string
	// Unnamed is set if Owner's trust policy has admitted the principal without naming its account.
	Unnamed bool
	// StrictPins is set if Owner does not count a measurement alone as a pin.
	StrictPins bool
	// HideProfile and HideRegistration make it an error to read what the principal's account has
	// written about the principal, or the resource's about the resource. They are for answers that
	// go to someone who must not learn those values.
	HideProfile, HideRegistration bool
}

// An admission is what one statement may do for one principal. The zero value permits nothing.
type admission struct {
	// mayApply is set if the statement may apply at all.
	mayApply bool
	// unnamed is set if it crosses the boundary by "*" or by a pin.
	unnamed bool
	// seesProfile is set if it may read more than the principal's id, account and role.
	seesProfile bool
	// trustsPrincipal is set if values that are stored on the principal can make a pin.
	trustsPrincipal bool
}

// unrestricted is the admission of every Deny, and of an Allow within its account.
var unrestricted = admission{mayApply: true, seesProfile: true, trustsPrincipal: true}

// foreignAccount returns the account that an Allow must admit, or "" if the request crosses no boundary.
func (in *Input) foreignAccount(kind Kind) string {
	b := &in.Boundary
	if b.Owner == "" || b.Owner == systemAccount {
		return ""
	}
	// With one of the owner's roles or a system role, that role's trust policy has already admitted the principal.
	foreignRole := b.RoleAccount != "" && b.RoleAccount != b.Owner
	reachesResourceByForeignRole := kind == OnResource && foreignRole
	if kind != Trust && !reachesResourceByForeignRole {
		return ""
	}
	if in.Principal.Account != b.Owner {
		return cmp.Or(in.Principal.Account, unknownAccount)
	}
	if reachesResourceByForeignRole {
		// Otherwise any account could write a role that leads the owner's principals past the owner's roles.
		return b.RoleAccount
	}
	return ""
}

// admit applies the boundary to a statement.
func (s *statement) admit(in *Input, kind Kind) admission {
	b := &in.Boundary
	if s.deny || b.Owner == "" {
		return unrestricted
	}
	own := in.Principal.Account == b.Owner
	named := !own && s.namesAccountOfPrincipal(in)
	switch {
	case b.Owner == systemAccount:
		// The operator's policy sees every tenant. But a tenant must not pin itself with a value that it wrote.
		return admission{mayApply: true, seesProfile: true, trustsPrincipal: own || named}
	case named:
		return unrestricted
	case in.foreignAccount(kind) == "":
		// A principal that got the role without being named gains no trust in the role's other policies.
		trusted := own || !b.Unnamed
		return admission{mayApply: true, seesProfile: trusted, trustsPrincipal: trusted}
	case kind == OnResource && s.namesAccountOfRole(in):
		// Naming the role's account does not vouch for a third account whose principal has that role.
		return admission{mayApply: true, seesProfile: own, trustsPrincipal: own}
	case s.listsAnyAccount(), s.pinsForAnyone:
		// Any account could give its principal the name or the group that the statement looks for.
		return admission{mayApply: true, unnamed: true, seesProfile: own, trustsPrincipal: own}
	default:
		return admission{}
	}
}

// reader returns the function that reads a field, as far as the boundary lets the statement see it.
// What the statement may not believe is absent. What the caller may not learn is an error, which has() cannot test.
func (fd field) reader() evalFunc {
	path := fd.path
	get := fd.get
	switch {
	case fd.sources.has(fromProfile):
		return func(f *frame) (any, error) {
			if !f.seesProfile {
				return nil, nil
			}
			if f.in.Boundary.HideProfile {
				return nil, hidden(path)
			}
			return get(f.in), nil
		}
	case fd.sources.has(fromSignIn):
		return func(f *frame) (any, error) {
			if !f.seesProfile {
				return nil, nil
			}
			return get(f.in), nil
		}
	case fd.sources.has(fromRegistration):
		return func(f *frame) (any, error) {
			if f.in.Boundary.HideRegistration {
				return nil, hidden(path)
			}
			return get(f.in), nil
		}
	default:
		return func(f *frame) (any, error) { return get(f.in), nil }
	}
}

var errHidden = errors.New("is another account's, and hidden from this request")

func hidden(path string) error {
	return fmt.Errorf("%s %w", path, errHidden)
}
