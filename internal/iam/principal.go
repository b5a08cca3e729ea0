package iam

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A principal is an identity in an account.
type principal struct {
	Meta

	AccountID  string     `json:"account_id"`
	Type       string     `json:"principal_type"`
	Project    string     `json:"project,omitzero"`
	Groups     []string   `json:"groups"`
	Attributes attributes `json:"attributes"`
	Enabled    *bool      `json:"enabled"`
	Identities []identity `json:"identities,omitzero"`
}

const maxGroups, maxIdentities = 256, 16

func (p *principal) owner() *string { return &p.AccountID }

func (p *principal) check(c *checker, old object) error {
	p.Type = cmp.Or(strings.ToLower(p.Type), "unknown")
	if types := policyengine.PrincipalTypes(); !slices.Contains(types, p.Type) {
		return invalid("unknown principal_type %.32q%s", p.Type, suggest.HintOrList(p.Type, types))
	}
	if before, replaces := old.(*principal); replaces {
		p.Enabled = cmp.Or(p.Enabled, before.Enabled) // leaving it out must not switch a principal back on
	}
	p.Enabled = cmp.Or(p.Enabled, new(true))
	switch {
	case p.AccountID == "":
		return invalid("account_id is required")
	case p.AccountID == sts.SystemAccount && old == nil:
		return errSystemAccount
	case len(p.Groups) > maxGroups || len(p.Identities) > maxIdentities:
		return api.Errorf(api.LimitExceeded, "the limit is %d groups and %d identities", maxGroups, maxIdentities)
	case p.Type == "group" && len(p.Groups)+len(p.Identities) > 0:
		return invalid("a group is in no group, and has no identities")
	}
	if before, replaces := old.(*principal); replaces && (before.Type == "group") != (p.Type == "group") {
		return invalid("a principal never becomes a group, nor a group anything else")
	}
	if err := p.checkIdentities(c, old); err != nil {
		return err
	}
	return cmp.Or(checkProject(p.Project), p.join(c))
}

func checkProject(name string) error {
	if name == "" {
		return nil
	}
	if len(name) > maxName || strings.Contains(name, "/") || name != strings.TrimSpace(name) {
		return invalid("a project's name has at most %d bytes, no slash, and no space around it", maxName)
	}
	return nil
}

// join links the principal to its groups as they are now, so that a group made later does not gain it as a member.
func (p *principal) join(c *checker) error {
	for _, id := range p.Groups {
		found, err := c.t.load(Principals, id)
		if err != nil {
			return err
		}
		if group, exists := found.get().(*principal); exists && group.Type == "group" && group.AccountID == p.AccountID {
			c.links[id] = found.Incarnation
			c.use(Principals, id)
		} else {
			c.warnings = append(c.warnings, fmt.Sprintf("the account has no group %.100q, so that name shows in principal.groups and brings no binding", id))
		}
	}
	return nil
}

func (p *principal) compile(incarnation string) sts.Principal {
	return sts.Principal{
		ID: p.ID, Account: p.AccountID, Name: p.Name, Type: p.Type, Project: p.Project, Incarnation: incarnation,
		Groups: p.Groups, Attributes: p.Attributes, Enabled: p.Enabled != nil && *p.Enabled,
	}
}

func (p *principal) enter(incarnation string, c *checker) (func(*view), error) {
	entry := &member{groups: slices.Sorted(maps.Keys(c.links)), Principal: p.compile(incarnation)}
	return func(v *view) { v.principals[p.ID] = entry }, nil
}

func (p *principal) locate(_ *view, t *sts.Target) {
	t.Facts.Project, t.Facts.Attributes = p.Project, p.Attributes
}

// permit lets an account always switch off or delete its own principal, whatever other accounts have given it.
func (p *principal) permit(c *checker, old object) error {
	before, exists := old.(*principal)
	if exists {
		strengthens := !c.deleting && (*p.Enabled && !*before.Enabled || p.Type != before.Type || p.Name != before.Name || p.Project != before.Project ||
			!reflect.DeepEqual(p.Attributes, before.Attributes) && len(p.Attributes)+len(before.Attributes) > 0 ||
			!slices.Equal(p.Identities, before.Identities) || slices.ContainsFunc(p.Groups, func(group string) bool { return !slices.Contains(before.Groups, group) }))
		if err := c.mustOutrank(p.ID, nil, time.Time{}, !strengthens); err != nil {
			return err
		}
	}
	if exists && !c.deleting {
		if err := c.mustHoldLiftedDenies(before, p); err != nil {
			return err
		}
	}
	if !c.deleting && *p.Enabled && p.Type != "group" {
		// What the principal could assume already is not given by this change.
		var peers []*sts.Principal
		if exists && *before.Enabled {
			peers = append(peers, new(before.compile("")))
		}
		if err := c.mustHoldAssumable(new(p.compile("")), time.Time{}, peers...); err != nil {
			return err
		}
	}
	for _, group := range slices.Sorted(maps.Keys(c.links)) {
		if c.old == nil || c.old.Links[group] == "" {
			if err := c.mustOutrank(group, nil, time.Time{}, false); err != nil {
				return err
			}
		}
	}
	return nil
}
