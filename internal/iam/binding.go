package iam

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A binding gives a role to a principal or a group, within a scope. It belongs to the scope's account.
type binding struct {
	Meta
	AccountID   string    `json:"account_id,omitzero"`
	PrincipalID string    `json:"principal_id"`
	RoleID      string    `json:"role_id"`
	Scope       string    `json:"scope"`
	When        *text     `json:"when,omitzero"`
	ExpiresAt   time.Time `json:"expires_at,omitzero"`
	Enabled     *bool     `json:"enabled"`
}

// A text is an expression. YAML does not leave true and false as strings.
type text string

func (t *text) UnmarshalJSON(data []byte) error {
	if *t = text(data); *t == "true" || *t == "false" {
		return nil
	}
	return strictjson.Unmarshal(data, (*string)(t))
}

func (b *binding) owner() *string { return &b.AccountID }

func parseScope(given string) (sts.Scope, error) {
	parts := strings.Split(given, "/")
	switch {
	case given == sts.SystemAccount:
		return sts.Scope{}, nil
	case arn.Is(given):
		name, err := arn.Parse(given)
		if err != nil {
			return sts.Scope{}, invalid("scope: %v", err)
		}
		return sts.Scope{Account: name.Account, ARN: given}, nil
	case parts[0] != "account" || len(parts) < 2 || parts[1] == sts.SystemAccount || slices.Contains(parts, ""):
	case len(parts) == 2:
		return sts.Scope{Account: parts[1]}, nil
	case len(parts) == 4 && parts[2] == "project":
		return sts.Scope{Account: parts[1], Project: parts[3]}, checkProject(parts[3])
	}
	return sts.Scope{}, invalid("scope must be system, account/<id>, account/<id>/project/<name> or an ARN")
}

func (b *binding) identify(k *Kind) error {
	if b.Scope != "" { // it is not there when a binding is only looked for
		scope, err := parseScope(b.Scope)
		if err != nil {
			return err
		}
		if scope.Account == sts.SystemAccount {
			scope.Account = ""
		}
		if b.AccountID != "" && b.AccountID != scope.Account {
			return errMoves(b.AccountID)
		}
		b.AccountID = scope.Account
	}
	return b.Meta.identify(k)
}

func (b *binding) check(c *checker, old object) error {
	before, _ := old.(*binding)
	if before != nil {
		b.Enabled = cmp.Or(b.Enabled, before.Enabled)
		c.keepIfUnchanged(conditionField, before.condition(), b.condition(), policyengine.OnResource)
	}
	if b.Enabled = cmp.Or(b.Enabled, new(true)); b.PrincipalID == "" || b.RoleID == "" || b.Scope == "" {
		return invalid("a binding needs a principal_id, a role_id and a scope")
	}
	if err := cmp.Or(checkID("principal_id", b.PrincipalID), checkID("role_id", b.RoleID), b.checkRole(c, before)); err != nil {
		return err
	}
	if !b.ExpiresAt.IsZero() && !b.ExpiresAt.After(c.t.now) {
		c.warnings = append(c.warnings, "the binding has expired already")
	}
	// Or it would come back to life with a resource that someone else registers later.
	if resource, err := c.t.get(reference{Resources, b.Scope}.key()); err != nil {
		return err
	} else if resource.Revision != 0 {
		c.use(Resources, b.Scope)
	}
	holder, err := c.t.load(Principals, b.PrincipalID)
	switch {
	case err != nil:
		return err
	case before != nil && before.PrincipalID == b.PrincipalID:
		c.links[b.PrincipalID] = c.old.Links[b.PrincipalID] // a principal that was made again is another one
	case holder == nil:
		return notFound(Principals, b.PrincipalID)
	default:
		c.links[b.PrincipalID] = holder.Incarnation
	}
	if holder == nil {
		return nil
	}
	account := *holder.object.owner()
	if b.AccountID == "" || b.AccountID == account {
		// Only here, since one tenant must not keep another from deleting its principal.
		c.use(Principals, b.PrincipalID)
	} else if account != sts.SystemAccount {
		c.warnings = append(c.warnings, fmt.Sprintf(
			"principal %q belongs to account %q, so this binding trusts that account's administrators with the role", b.PrincipalID, account))
	}
	return nil
}

// condition returns `when` as a policy document, or nil.
func (b *binding) condition() json.RawMessage {
	if b.When == nil {
		return nil
	}
	document, _ := strictjson.Marshal(b.When) // a string always encodes
	return document
}

func (b *binding) checkRole(c *checker, before *binding) error {
	given, o, err := c.t.loadRole(b.RoleID)
	switch isNew := before == nil || before.RoleID != b.RoleID; {
	case api.CodeOf(err) == api.NotFound,
		err == nil && isNew && given.Account != "" && given.Account != b.AccountID && c.by.Authority != nil && !c.by.Can(Roles.Action("Get"), c.t.directory.target(Roles, o)):
		return api.Errorf(api.NotFound, "%v%s", notFound(Roles, b.RoleID), suggest.Hint(b.RoleID, BuiltInRoles()))
	case err != nil:
		return err
	case given.Trust != nil:
		return invalid("role %q has a trust policy, so it is reached only by assuming it", b.RoleID)
	case given.RequireProof:
		return invalid("role %q requires proofs, which only a role that is assumed can", b.RoleID)
	default:
		c.use(Roles, b.RoleID)
		return nil
	}
}

func (b *binding) enter(_ string, c *checker) (func(*view), error) {
	scope, _ := parseScope(b.Scope) // identify has checked it
	entry := &grant{Binding: sts.Binding{ID: b.ID, Scope: scope, ExpiresAt: b.ExpiresAt}, role: b.RoleID, holder: holder{b.PrincipalID, c.links[b.PrincipalID]}, enabled: *b.Enabled}
	var err error
	entry.When, err = c.policy(conditionField, b.condition(), policyengine.OnResource)
	if err != nil {
		entry.When = alwaysErrs
	}
	return func(v *view) { v.putGrant(entry) }, err
}

// alwaysErrs stands in for a condition that no longer compiles: the role's Denies then apply, and nothing else.
var alwaysErrs = mustCompile(`"principal.groups[1000000] == ''"`, policyengine.OnResource)

// place returns the scope, with the project of a resource.
func (b *binding) place(v *view) sts.Scope {
	scope, _ := parseScope(b.Scope) // identify has checked it
	return v.place(scope)
}

func (b *binding) locate(v *view, t *sts.Target) {
	scope := b.place(v)
	t.Facts.Project, t.About = scope.Project, scope.ARN
}

func (b *binding) permit(c *checker, old object) error {
	if before, exists := old.(*binding); exists {
		if err := before.mustBeHeldToChange(c); err != nil || c.deleting {
			return err
		}
	}
	if err := b.mustBeHeld(c, b.ExpiresAt); err != nil {
		return err
	}
	given, _, err := c.t.loadRole(b.RoleID)
	if err != nil || !given.Access.HasDeny() {
		return err
	}
	return c.mustOutrankDenied(b)
}

// mustBeHeldToChange requires that the author holds a stored binding now. Lifting a Deny gives back what
// it took, so such a binding must be held for as long as it would have lasted.
func (b *binding) mustBeHeldToChange(c *checker) error {
	given, _, err := c.t.loadRole(b.RoleID)
	if err != nil {
		return err
	}
	if given.Access.HasDeny() {
		return b.mustBeHeld(c, b.ExpiresAt)
	}
	return b.mustBeHeld(c, c.t.now)
}

func (b *binding) mustBeHeld(c *checker, until time.Time) error {
	given, _, err := c.t.loadRole(b.RoleID)
	if err != nil {
		return err
	}
	var scope sts.Scope
	c.t.directory.read(func(v *view) { scope = b.place(v) })
	// These two are only ever an administrator's of their own level to give.
	switch b.RoleID {
	case SystemAdmin:
		scope = sts.Scope{}
	case accountAdmin:
		scope = sts.Scope{Account: scope.Account}
	}
	// A Deny can shut out a stronger principal, so binding one needs those actions too.
	return c.mustHold(fmt.Sprintf("role %q", b.RoleID), given.Access.Reach(true), scope, until)
}
