package iam

import (
	"cmp"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/suggest"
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
}

func (p *principal) owner() *string { return &p.AccountID }

func (p *principal) check(_ *checker, old object) error {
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
	case p.ID == rootID && (!*p.Enabled || p.Type == "runtime"):
		return api.Errorf(api.InUse, "%s is the only administrator: it cannot be disabled, or made a runtime principal, which anyone may name", rootID)
	default:
		return nil
	}
}

func (p *principal) enter(incarnation string, _ *checker) (func(*view), error) {
	entry := &sts.Principal{
		ID: p.ID, Account: p.AccountID, Name: p.Name, Type: p.Type, Project: p.Project, Incarnation: incarnation,
		Groups: p.Groups, Attributes: p.Attributes, Enabled: p.Enabled != nil && *p.Enabled,
	}
	return func(v *view) { v.principals[p.ID] = entry }, nil
}
