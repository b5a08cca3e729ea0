package console

import (
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
)

// A view is a list of one kind of object.
type view struct {
	Name    string
	Title   string
	Purpose string
	Kind    *object.Kind

	menuSection string
	// filterField, if set, limits the list to the objects that have filterValue in that field.
	filterField string
	filterValue string
	// columns are the fields that are shown after the id.
	columns []string
}

// views are in the order of the menu.
var views = []view{
	{
		Name:        "role",
		Title:       "Roles",
		Purpose:     "Who may have a session, and what it may do.",
		Kind:        object.Roles,
		menuSection: "Policy",
		columns:     []string{"account_id", "name", "accept_risks"},
	},
	{
		Name:        "resource",
		Title:       "Resources",
		Purpose:     "Registered ARNs, with their tags and their owners' policies.",
		Kind:        object.Resources,
		menuSection: "Policy",
		columns:     []string{"project", "tags", "policy", "has_secret"},
	},
	{
		Name:        "reference-set",
		Title:       "Reference sets",
		Purpose:     "The releases that approved() admits.",
		Kind:        object.ReferenceSets,
		menuSection: "Policy",
		columns:     []string{"account_id", "name", "releases"},
	},
	{
		Name:        "guardrails",
		Title:       "Guardrails",
		Purpose:     "Deny rules of an account, or of the system, that no role overrides.",
		Kind:        object.Accounts,
		menuSection: "Policy",
		columns:     []string{"name", "guardrails"},
	},
	{
		Name:        "secrets",
		Title:       "Secrets",
		Purpose:     "Resources that hold a sealed secret. Open any resource to give it one.",
		Kind:        object.Resources,
		menuSection: "Policy",
		filterField: "has_secret",
		filterValue: "true",
		columns:     []string{"project", "tags", "policy"},
	},
	{
		Name:        "revocation",
		Title:       "Revocations",
		Purpose:     "What is refused, whatever a policy says.",
		Kind:        object.Revocations,
		menuSection: "Policy",
		columns:     []string{"claim", "value", "account_id", "reason"},
	},
	{
		Name:        "account",
		Title:       "Accounts",
		Purpose:     "Each is the boundary of a tenant.",
		Kind:        object.Accounts,
		menuSection: "Identity",
		columns:     []string{"name", "description"},
	},
	{
		Name:        "principal",
		Title:       "Principals",
		Purpose:     "People, services and guests.",
		Kind:        object.Principals,
		menuSection: "Identity",
		columns:     []string{"account_id", "principal_type", "name", "project", "enabled"},
	},
	{
		Name:        "groups",
		Title:       "Groups",
		Purpose:     "A group's bindings count for its members.",
		Kind:        object.Principals,
		menuSection: "Identity",
		filterField: "principal_type",
		filterValue: "group",
		columns:     []string{"account_id", "name", "enabled"},
	},
	{
		Name:        "binding",
		Title:       "Bindings",
		Purpose:     "Each gives a role to a principal or a group, within a scope.",
		Kind:        object.Bindings,
		menuSection: "Identity",
		columns:     []string{"principal_id", "role_id", "scope", "expires_at", "enabled"},
	},
	{
		Name:        "api-key",
		Title:       "API keys",
		Purpose:     "Each buys short tokens for its principal.",
		Kind:        object.APIKeys,
		menuSection: "Identity",
		columns:     []string{"principal_id", "scopes", "expires_at", "last_used_at", "enabled"},
	},
}
