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

// An admission is what one Allow may do for one principal. The zero value is nothing.
type admission struct {
	// applies is set if the Allow may apply at all.
	applies bool
	// unnamed is set if it crosses the boundary by "*" or by a pin.
	unnamed bool
	// seesProfile is set if it may read more than the principal's id, account and role.
	seesProfile bool
	// trustsPrincipal is set if values that are stored on the principal can make a pin.
	trustsPrincipal bool
}

// unrestricted is the admission of every Deny, and of an Allow within its account.
var unrestricted = admission{applies: true, seesProfile: true, trustsPrincipal: true}

// outsider returns the account that an Allow must admit, or "" if the request crosses no boundary.
func (in *Input) outsider(kind Kind) string {
	b := &in.Boundary
	foreignPrincipal := in.Principal.Account != b.Owner
	foreignRole := b.RoleAccount != "" && b.RoleAccount != b.Owner
	switch {
	case b.Owner == "", b.Owner == systemAccount:
		return ""
	case foreignPrincipal && (kind == Trust || kind == OnResource && foreignRole):
		return cmp.Or(in.Principal.Account, unknownAccount)
	case kind == OnResource && foreignRole:
		// Otherwise any account could write a role that leads the owner's principals past the owner's roles.
		return b.RoleAccount
	default:
		return ""
	}
}

// admit applies the boundary to a statement.
func (s *statement) admit(in *Input, kind Kind) admission {
	b := &in.Boundary
	if s.deny || b.Owner == "" {
		return unrestricted
	}
	own := in.Principal.Account == b.Owner
	named := !own && s.namesAccountOfPrincipal(in)
	known := own || named
	switch {
	case b.Owner == systemAccount:
		return admission{applies: true, seesProfile: true, trustsPrincipal: known}
	case named:
		return unrestricted
	case in.outsider(kind) == "":
		trusted := own || !b.Unnamed
		return admission{applies: true, seesProfile: trusted, trustsPrincipal: trusted}
	case kind == OnResource && s.namesAccountOfRole(in):
		return admission{applies: true, seesProfile: own, trustsPrincipal: own}
	case s.listsAnyAccount(), s.pinsForAnyone:
		return admission{applies: true, unnamed: true, seesProfile: own, trustsPrincipal: own}
	default:
		return admission{}
	}
}

// coversAccount applies a statement's list of accounts.
func (s *statement) coversAccount(f *frame) (bool, error) {
	if s.accounts == nil || s.listsAnyAccount() {
		return true, nil
	}
	if f.in.Principal.Account == "" {
		return false, absent(accountField)
	}
	return s.names[name{accountField, f.in.Principal.Account}], nil
}

// reader returns the function that reads a field, as far as the boundary lets the statement see it.
func reader(path string, from sources, get func(*Input) any) evalFunc {
	switch {
	case from.has(fromProfile):
		return func(f *frame) (any, error) {
			if !f.seesProfile {
				return nil, nil
			}
			if f.in.Boundary.HideProfile {
				return nil, hidden(path)
			}
			return get(f.in), nil
		}
	case from.has(fromSignIn):
		return func(f *frame) (any, error) {
			if !f.seesProfile {
				return nil, nil
			}
			return get(f.in), nil
		}
	case from.has(fromRegistration):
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
