package sts

import (
	"cmp"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

var yes, no = true, false

// An object that exists has its lists and maps, if only empty ones.
func (s *session) principalInput(role *Role) policyengine.Principal {
	p := s.Principal
	in := policyengine.Principal{
		ID: p.ID, Account: p.Account, Name: p.Name, Type: p.Type, Project: p.Project, Groups: p.Groups,
		Role: role.ID, Authenticated: &s.Authenticated, Attributes: orEmpty(p.Attributes),
	}
	if in.Groups == nil {
		in.Groups = []string{}
	}
	return in
}

func (s *session) resourceInput(a access) policyengine.Resource {
	in := policyengine.Resource{Account: a.arn.Account, Type: a.arn.Type, Name: a.arn.Name, Registered: &no}
	if a.arn.Account != "" {
		in.ARN = a.Resource
	}
	if r := s.Resource; r != nil {
		in.Registered, in.Project, in.CreatedBy, in.Tags, in.Attributes = &yes, r.Project, r.CreatedBy, r.Tags, orEmpty(r.Attributes)
		if in.Tags == nil {
			in.Tags = noTags
		}
	}
	return in
}

var (
	noMembers = map[string]any{}
	noTags    = map[string]string{}
)

func orEmpty(object map[string]any) map[string]any {
	if object == nil {
		return noMembers
	}
	return object
}

// accessInput is the request for one access. The steps of the decision fill in the principal,
// the claims and the boundary, which differ from one policy to the next.
func (s *session) accessInput(a access, sourceIP string) *policyengine.Input {
	s.input = policyengine.Input{
		Resource: s.resourceInput(a),
		Request: policyengine.Request{
			Action: a.Action, Resource: a.Resource, Time: cmp.Or(s.asked, s.now),
			SourceIP: sourceIP, Audience: s.Audience, Context: orEmpty(a.Context),
		},
		Session: s.sessionInput(),
		Sets:    s.Sets, Now: s.now, Budget: s.budget,
	}
	return &s.input
}

func (s *session) sessionInput() policyengine.Session {
	if s.keyBound() || s.shownKeyBound {
		return policyengine.Session{KeyBound: &yes}
	}
	return policyengine.Session{KeyBound: &no}
}

// assumingInput is the request to assume the role, as it was then. It lasts until the session's next decision.
func (s *session) assumingInput() *policyengine.Input {
	role := s.Objects.Role
	name := ObjectARN(role.Account, "role", role.ID)
	roleARN := name.String()
	s.input = policyengine.Input{
		Principal: s.principalInput(role),
		Env:       s.claimsFor(role.Account),
		Resource: policyengine.Resource{
			ARN: roleARN, Account: name.Account, Type: name.Type, Name: name.Name, Registered: &yes,
			Aliases: []string{role.ID, roleARN[len(roleARN)-len("role/")-len(role.ID):]},
		},
		Request: policyengine.Request{
			Action: policyengine.AssumeRole, Resource: roleARN, Time: time.Unix(s.IssuedAt, 0),
			SourceIP: s.SourceIP, Audience: s.Audience, Context: orEmpty(s.Custom),
		},
		Session:  s.sessionInput(),
		Boundary: s.roleBoundary(role),
		Sets:     s.Sets, Now: s.now, Budget: s.budget,
	}
	s.input.Boundary.StrictPins = s.RoleAccount != nil && s.RoleAccount.StrictPins
	return &s.input
}

// Admits returns what the role's trust policy says of a principal that has signed in, and shows no attestation.
func (r *Role) Admits(p *Principal, now time.Time) policyengine.Result {
	return r.Trust.Evaluate(r.inputFor(p, true, now))
}

// MayAdmitBeyond reports whether some request, at some time, could get the role for p, and for none of its
// peers. It counts "perhaps" as yes.
func (r *Role) MayAdmitBeyond(p *Principal, peers ...*Principal) bool {
	for _, signedIn := range []bool{true, false} {
		if !signedIn && p.Type != "runtime" {
			continue
		}
		var others []*policyengine.Input
		for _, peer := range peers {
			others = append(others, r.inputFor(peer, true, time.Time{}))
			if !signedIn && peer.Type == "runtime" {
				others = append(others, r.inputFor(peer, false, time.Time{}))
			}
		}
		if r.Trust.MayAllowBeyond(r.inputFor(p, signedIn, time.Time{}), others...) {
			return true
		}
	}
	return false
}

// inputFor returns a principal's request to assume the role, with no attestation.
func (r *Role) inputFor(p *Principal, signedIn bool, now time.Time) *policyengine.Input {
	t := &token{Authenticated: signedIn, Audience: api.IAM, IssuedAt: now.Unix()}
	s := session{token: t, Objects: Objects{Principal: p, Role: r}, now: now}
	return s.assumingInput()
}
