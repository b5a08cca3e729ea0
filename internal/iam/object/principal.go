package object

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Principals is the kind of [Principal].
var Principals = &Kind{
	Name:              "principal",
	Fields:            []string{"name", "account_id", "principal_type", "project", "enabled"},
	listParameters:    []string{"groups"},
	idPrefix:          "prn-",
	hasQualifiedNames: true,
	inManifests:       true,
	newObject:         func() Object { return new(Principal) },
}

// RootID is the principal that the first start makes.
const RootID = "root"

// The types of principal that have rules of their own.
const (
	TypeGroup   = "group"
	TypeHuman   = "human"
	TypeService = "service"
)

// A Principal is an identity in an account.
type Principal struct {
	Meta

	AccountID  string     `json:"account_id"`
	Type       string     `json:"principal_type"`
	Project    string     `json:"project,omitzero"`
	Groups     []string   `json:"groups"`
	Attributes attributes `json:"attributes"`
	Enabled    *bool      `json:"enabled"`
	Identities []Identity `json:"identities,omitzero"`
}

const (
	maxGroups     = 256
	maxIdentities = 16
)

func (p *Principal) owner() *string { return &p.AccountID }

// IsGroup reports whether the principal is a group of others.
func (p *Principal) IsGroup() bool { return p.Type == TypeGroup }

// Validate implements [Object]. Package rules checks the identities and the project.
func (p *Principal) Validate(old Object, _ time.Time) ([]string, error) {
	p.Type = cmp.Or(strings.ToLower(p.Type), "unknown")
	types := policyengine.PrincipalTypes()
	if !slices.Contains(types, p.Type) {
		return nil, Invalid("unknown principal_type %.32q%s", p.Type, suggest.HintOrList(p.Type, types))
	}
	before, replaces := old.(*Principal)
	if replaces {
		p.Enabled = cmp.Or(p.Enabled, before.Enabled) // leaving it out must not enable the principal again
	}
	p.Enabled = cmp.Or(p.Enabled, new(true))
	switch {
	case p.AccountID == "":
		return nil, Invalid("account_id is required")
	case p.AccountID == sts.SystemAccount && !replaces:
		return nil, ErrSystemAccount
	case len(p.Groups) > maxGroups || len(p.Identities) > maxIdentities:
		return nil, api.Errorf(api.LimitExceeded, "the limit is %d groups and %d identities", maxGroups, maxIdentities)
	case p.IsGroup() && len(p.Groups)+len(p.Identities) > 0:
		return nil, Invalid("a group is in no group, and has no identities")
	case replaces && before.IsGroup() != p.IsGroup():
		return nil, Invalid("a principal never becomes a group, nor a group anything else")
	default:
		return nil, nil
	}
}

// Compile returns the principal as decisions read it.
func (p *Principal) Compile(incarnation string) sts.Principal {
	return sts.Principal{
		ID:          p.ID,
		Account:     p.AccountID,
		Name:        p.Name,
		Type:        p.Type,
		Project:     p.Project,
		Incarnation: incarnation,
		Groups:      p.Groups,
		Attributes:  p.Attributes,
		Enabled:     p.Enabled != nil && *p.Enabled,
	}
}

// Locate implements [Object].
func (p *Principal) Locate(_ Index, target *sts.Target) {
	target.Facts.Project = p.Project
	target.Facts.Attributes = p.Attributes
}
