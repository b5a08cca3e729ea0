package object

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// Bindings is the kind of [Binding].
var Bindings = &Kind{
	Name:        "binding",
	Fields:      []string{"principal_id", "role_id", "scope", "account_id", "enabled", "expires_at"},
	idPrefix:    "bind-",
	inManifests: true,
	newObject:   func() Object { return new(Binding) },
}

// A Binding gives a role to a principal or a group, within a scope. It belongs to the scope's account.
type Binding struct {
	Meta
	AccountID   string      `json:"account_id,omitzero"`
	PrincipalID string      `json:"principal_id"`
	RoleID      string      `json:"role_id"`
	Scope       string      `json:"scope"`
	When        *expression `json:"when,omitzero"`
	ExpiresAt   time.Time   `json:"expires_at,omitzero"`
	Enabled     *bool       `json:"enabled"`
}

// An expression is a binding's condition. It also takes true and false, which YAML does not leave as strings.
type expression string

func (e *expression) UnmarshalJSON(data []byte) error {
	*e = expression(data)
	if *e == "true" || *e == "false" {
		return nil
	}
	return strictjson.Unmarshal(data, (*string)(e))
}

func (b *Binding) owner() *string { return &b.AccountID }

func (b *Binding) inspectJSON(body []byte) error {
	if isNullField(body, ConditionField) {
		return Invalid("when is null; give it a value, or leave it out")
	}
	return nil
}

// Identify takes the binding's account from its scope.
func (b *Binding) Identify(k *Kind) error {
	if b.Scope == "" { // as when a binding is only looked for
		return b.Meta.Identify(k)
	}
	scope, err := ParseScope(b.Scope)
	if err != nil {
		return err
	}
	if scope.Account == sts.SystemAccount {
		scope.Account = ""
	}
	if b.AccountID != "" && b.AccountID != scope.Account {
		return MovesError(b.AccountID)
	}
	b.AccountID = scope.Account
	return b.Meta.Identify(k)
}

// Validate implements [Object].
func (b *Binding) Validate(old Object, now time.Time) (warnings []string, err error) {
	if before, replaces := old.(*Binding); replaces {
		b.Enabled = cmp.Or(b.Enabled, before.Enabled) // leaving it out must not enable the binding again
	}
	b.Enabled = cmp.Or(b.Enabled, new(true))
	if b.PrincipalID == "" || b.RoleID == "" || b.Scope == "" {
		return nil, Invalid("a binding needs a principal_id, a role_id and a scope")
	}
	if err := CheckID("principal_id", b.PrincipalID); err != nil {
		return nil, err
	}
	if err := CheckID("role_id", b.RoleID); err != nil {
		return nil, err
	}
	if !b.ExpiresAt.IsZero() && !b.ExpiresAt.After(now) {
		warnings = append(warnings, "the binding has expired already")
	}
	return warnings, nil
}

// ConditionField is the name of a binding's condition.
const ConditionField = "when"

// Condition returns the field "when" as a policy field.
func (b *Binding) Condition() PolicyField {
	field := PolicyField{Name: ConditionField, Kind: policyengine.OnResource}
	if b.When != nil {
		field.Document, _ = strictjson.Marshal(b.When) // a string always encodes
	}
	return field
}

// Policies implements [Object].
func (b *Binding) Policies() []PolicyField { return []PolicyField{b.Condition()} }

// failingCondition is an error whenever it is evaluated. The role's Denies then apply, and nothing else.
var failingCondition = MustCompile(`"principal.groups[1000000] == ''"`, policyengine.OnResource)

// Compile returns the binding as decisions read it, without its role. With an error, it allows nothing.
func (b *Binding) Compile(names PolicyNames) (sts.Binding, error) {
	scope, err := ParseScope(b.Scope)
	if err != nil && scope == (sts.Scope{}) {
		// The empty scope is the system's, which a damaged binding must not get.
		ownAccount := sts.Scope{Account: b.AccountID}
		return sts.Binding{ID: b.ID, Scope: ownAccount, When: failingCondition, ExpiresAt: b.ExpiresAt}, err
	}
	when, err := names.Compile(b.Condition())
	if err != nil {
		when = failingCondition
	}
	return sts.Binding{ID: b.ID, Scope: scope, When: when, ExpiresAt: b.ExpiresAt}, err
}

// Locate implements [Object].
func (b *Binding) Locate(index Index, target *sts.Target) {
	scope, _ := ParseScope(b.Scope) // Identify has checked it
	scope = WithProject(index, scope)
	target.Facts.Project = scope.Project
	target.About = scope.ARN
}

// WithProject gives a scope that is a registered ARN the project of that resource.
func WithProject(index Index, scope sts.Scope) sts.Scope {
	if scope.ARN != "" {
		scope.Project = index.ResourceProject(scope.ARN)
	}
	return scope
}

// ParseScope reads the scope of a binding.
func ParseScope(text string) (sts.Scope, error) {
	if text == sts.SystemAccount {
		return sts.Scope{}, nil
	}
	if arn.Is(text) {
		name, err := arn.Parse(text)
		if err != nil {
			return sts.Scope{}, Invalid("scope: %v", err)
		}
		return sts.Scope{Account: name.Account, ARN: text}, nil
	}
	parts := strings.Split(text, "/")
	startsWithTenant := len(parts) >= 2 && parts[0] == "account" && parts[1] != sts.SystemAccount
	wellFormed := startsWithTenant && !slices.Contains(parts, "")
	switch {
	case wellFormed && len(parts) == 2:
		return sts.Scope{Account: parts[1]}, nil
	case wellFormed && len(parts) == 4 && parts[2] == "project":
		return sts.Scope{Account: parts[1], Project: parts[3]}, CheckProject(parts[3])
	default:
		return sts.Scope{}, Invalid("scope must be system, account/<id>, account/<id>/project/<name> or an ARN")
	}
}

// ScopeAccount returns the account in which a binding's scope lies: "system" for the system's, and "" for no scope.
func ScopeAccount(text string) string {
	scope, err := ParseScope(text)
	if err != nil {
		return ""
	}
	return cmp.Or(scope.Account, sts.SystemAccount)
}
