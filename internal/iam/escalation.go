package iam

import (
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file keeps anyone from giving what they do not hold, and the system from losing its last administrator.

// mustHold requires that the author holds all of reach in a scope, until a time or with zero for good.
func (c *checker) mustHold(what string, reach []policyengine.Reach, scope sts.Scope, until time.Time) error {
	for _, r := range reach {
		if !c.by.Holds(r, scope, until) {
			return api.Errorf(api.Forbidden, "nobody can give or take what they do not hold: %s covers %.100q in the scope %s, and you do not hold that there without a condition, for as long",
				what, r.Action.String(), scope)
		}
	}
	return nil
}

// mustOutrank requires that the author holds all that a principal or group does: or, given
// scopes, all that a token with them could use. ownOnly leaves out what other tenants have given it.
func (c *checker) mustOutrank(id string, scopes []string, until time.Time, ownOnly bool) error {
	var bindings []sts.Binding
	var account string
	c.t.directory.read(func(v *view) {
		if m := v.principals[id]; m != nil {
			bindings, account = v.everBound(m), m.Account
		}
	})
	for _, b := range bindings {
		if !b.ExpiresAt.IsZero() && !b.ExpiresAt.After(c.t.now) || ownOnly && b.Scope.Account != "" && b.Scope.Account != account {
			continue
		}
		lasts := until
		if ownOnly {
			lasts = c.t.now
		}
		// Which role it is, and where, may be another tenant's business.
		if c.mustHold("", narrow(b.Role.Access.Reach(scopes == nil), scopes), b.Scope, lasts) != nil {
			return api.Errorf(api.Forbidden, "nobody can give or take what they do not hold, and principal %q holds more than you", id)
		}
	}
	return nil
}

// narrow returns the part of reach that a token with these scopes can use. Nil scopes are any.
func narrow(reach []policyengine.Reach, scopes []string) (usable []policyengine.Reach) {
	for _, r := range reach {
		if scopes == nil || r.Own() && slices.Contains(scopes, api.IAM) {
			usable = append(usable, r)
			continue
		}
		for _, scope := range scopes {
			if action := arn.Wildcard(scope); scope != api.IAM && policyengine.OwnAction(scope) == r.Own() && r.Action.MayOverlap(action) {
				usable = append(usable, policyengine.Reach{Action: action, Resource: r.Resource})
			}
		}
	}
	return usable
}

// checkAnAdministratorRemains requires a principal that can sign in, and is SystemAdmin of the system with no condition or end.
func (t *transaction) checkAnAdministratorRemains() error {
	found := false
	err := t.eachUser(reference{Roles, SystemAdmin}, Bindings, func(s *stored) (bool, error) {
		b := s.object.(*binding)
		if b.Scope != sts.SystemAccount || !*b.Enabled || b.When != nil || !b.ExpiresAt.IsZero() {
			return true, nil
		}
		var err error
		found, err = t.canSignIn(b.PrincipalID)
		return !found, err
	})
	if err == nil && !found {
		return api.Errorf(api.InUse, "that would remove the only administrator of the system who can sign in; make another first")
	}
	return err
}

// canSignIn reports whether a principal, or a member of a group, is enabled and has a credential that lasts.
func (t *transaction) canSignIn(id string) (can bool, err error) {
	s, err := t.load(Principals, id)
	if err != nil || s == nil {
		return false, err
	}
	switch p := s.object.(*principal); {
	case !*p.Enabled:
		return false, nil
	case p.Type == "group":
		err = t.eachUser(reference{Principals, id}, Principals, func(member *stored) (_ bool, err error) {
			can, err = t.canSignIn(member.object.meta().ID)
			return !can, err
		})
	case s.Hidden.Password != "" && p.Type == "human", len(p.Identities) > 0:
		return true, nil
	default:
		err = t.eachUser(reference{Principals, id}, APIKeys, func(s *stored) (bool, error) {
			key := s.object.(*apiKey)
			can = *key.Enabled && key.ExpiresAt.IsZero() && slices.Contains(key.Scopes, api.IAM)
			return !can, nil
		})
	}
	return can, err
}
