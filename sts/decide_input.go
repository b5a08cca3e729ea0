package sts

import (
	"cmp"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// This file builds what policies read. Each policy gets a new input, so that none sees
// the claims or the boundary that were meant for another.

// A missing value never satisfies a policy. So an object that exists has all of its fields, if only as
// these empty ones, which are shared and never written.
var (
	yes, no      = true, false
	noGroups     = []string{}
	noTags       = map[string]string{}
	noAttributes = map[string]any{}
)

// accessInput is the request for an access through a role, with the claims that an account believes.
func (d *decision) accessInput(role *Role, account string, boundary policyengine.Boundary) policyengine.Input {
	a := &d.request.access
	return policyengine.Input{
		Principal: d.principalInput(role),
		Env:       d.session.claimsFor(account, d.objects),
		Resource:  resourceInput(a, d.objects.Resource),
		Request: policyengine.Request{
			Action:   a.Action,
			Resource: a.Resource,
			Time:     d.request.askedAt,
			SourceIP: d.request.sourceIP,
			Audience: d.session.token.Audience,
			Context:  orEmpty(a.Context),
		},
		Session:  d.sessionInput(),
		Boundary: boundary,
		Sets:     d.objects.Sets,
		Now:      d.request.now,
		Budget:   d.request.budget,
	}
}

// trustInput is the request that assumed the role. Its time, address and context come from the token,
// so a trust policy that is asked again judges the same request.
func (d *decision) trustInput() policyengine.Input {
	t := d.session.token
	role := d.objects.Role
	name := ObjectARN(role.Account, "role", role.ID)
	roleARN := name.String()

	boundary := d.roleBoundary(role)
	boundary.StrictPins = d.objects.RoleAccount.hasStrictPins()
	return policyengine.Input{
		Principal: d.principalInput(role),
		Env:       d.session.claimsFor(role.Account, d.objects),
		Resource: policyengine.Resource{
			ARN:        roleARN,
			Account:    name.Account,
			Type:       name.Type,
			Name:       name.Name,
			Registered: &yes,
			// A trust statement may also name its role as "<id>" or "role/<id>".
			Aliases: []string{role.ID, "role/" + role.ID},
		},
		Request: policyengine.Request{
			Action:   policyengine.AssumeRole,
			Resource: roleARN,
			Time:     time.Unix(t.IssuedAt, 0),
			SourceIP: t.SourceIP,
			Audience: t.Audience,
			Context:  orEmpty(t.Custom),
		},
		Session:  d.sessionInput(),
		Boundary: boundary,
		Sets:     d.objects.Sets,
		Now:      d.request.now,
		Budget:   d.request.budget,
	}
}

// guardrailInput is the current request, whatever its purpose. Its caller sets the claims and the boundary.
func (d *decision) guardrailInput(accessRole *Role) policyengine.Input {
	if d.request.purpose == forAccess {
		return d.accessInput(accessRole, d.owner(), policyengine.Boundary{})
	}
	in := d.trustInput()
	if d.request.purpose == forExchange {
		in.Request.Action = actionFederate
		in.Request.Audience = d.request.audience
		in.Request.Time = d.request.askedAt
	}
	return in
}

// roleBoundary is the account boundary of a role's trust and access policies.
func (d *decision) roleBoundary(role *Role) policyengine.Boundary {
	return policyengine.Boundary{
		Owner:       cmp.Or(role.Account, SystemAccount),
		RoleAccount: role.Account,
		HideProfile: d.request.hideProfile,
	}
}

func (d *decision) principalInput(role *Role) policyengine.Principal {
	p := d.objects.Principal
	in := policyengine.Principal{
		ID:            p.ID,
		Account:       p.Account,
		Name:          p.Name,
		Type:          p.Type,
		Project:       p.Project,
		Groups:        p.Groups,
		Role:          role.ID,
		Authenticated: &d.session.token.Authenticated,
		Attributes:    orEmpty(p.Attributes),
	}
	if in.Groups == nil {
		in.Groups = noGroups
	}
	return in
}

// resourceInput takes a nil resource for one that is not registered.
func resourceInput(a *access, resource *Resource) policyengine.Resource {
	in := policyengine.Resource{
		ARN:        a.ownedARN(),
		Account:    a.arn.Account,
		Type:       a.arn.Type,
		Name:       a.arn.Name,
		Registered: &no,
	}
	if resource == nil {
		return in
	}
	in.Registered = &yes
	in.Project = resource.Project
	in.CreatedBy = resource.CreatedBy
	in.Attributes = orEmpty(resource.Attributes)
	in.Tags = resource.Tags
	if in.Tags == nil {
		in.Tags = noTags
	}
	return in
}

func (d *decision) sessionInput() policyengine.Session {
	if d.session.token.isKeyBound() || d.session.presented.keyBound {
		return policyengine.Session{KeyBound: &yes}
	}
	return policyengine.Session{KeyBound: &no}
}

func orEmpty(object map[string]any) map[string]any {
	if object == nil {
		return noAttributes
	}
	return object
}
