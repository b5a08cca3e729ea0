package sts

import (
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

// assumingInput is the request to assume the role, as it was then. It lasts until the session's next decision.
func (s *session) assumingInput() *policyengine.Input {
	role := s.Objects.Role
	name := ObjectARN(role.Account, "role", role.ID)
	roleARN := name.String()
	s.input = policyengine.Input{
		Principal: s.principalInput(role),
		Env:       s.env,
		Resource: policyengine.Resource{
			ARN: roleARN, Account: name.Account, Type: name.Type, Name: name.Name, Registered: &yes,
			Aliases: []string{role.ID, roleARN[len(roleARN)-len("role/")-len(role.ID):]},
		},
		Request: policyengine.Request{
			Action: policyengine.AssumeRole, Resource: roleARN, Time: time.Unix(s.IssuedAt, 0),
			SourceIP: s.SourceIP, Audience: s.Audience, Context: orEmpty(s.Custom),
		},
		Sets: s.Sets, Now: s.now,
	}
	return &s.input
}

// Admits returns what the role's trust policy says of a principal that has signed in, and shows no attestation.
func (r *Role) Admits(p *Principal, now time.Time) policyengine.Result {
	s := session{token: &token{Authenticated: true, Audience: api.IAM, IssuedAt: now.Unix()}, Objects: Objects{Principal: p, Role: r}, now: now}
	return r.Trust.Evaluate(s.assumingInput())
}
