package object

import (
	"encoding/json"
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

const (
	// SystemAdmin is the role that root has.
	SystemAdmin = "SystemAdmin"
	// AccountAdmin is the role of an account's administrators.
	AccountAdmin = "AccountAdmin"
)

// A BuiltIn is a role of the system that cannot be changed. A binding's scope says where it applies.
type BuiltIn struct {
	*Role
	Compiled *sts.Role
}

const readActions = `"iam:Get*", "iam:List*", "iam:CheckPolicy", "iam:InspectEvidence"`

// builtInRoles has them by id. None but NodeAgent reaches a key or a secret.
var builtInRoles = byID(
	newBuiltIn(SystemAdmin, "Administers everything.",
		`{"sid": "Administer", "effect": "Allow", "actions": ["iam:*", "sts:*"]}`),
	newBuiltIn(AccountAdmin, "Administers an account.",
		`{"sid": "Administer", "effect": "Allow", "actions": ["iam:*", "sts:*"]}`),
	newBuiltIn("ProjectAdmin", "Administers a project's resources, principals, keys and bindings.",
		`{"sid": "Administer", "effect": "Allow", "actions": [`+readActions+`,
			"iam:*Resource", "iam:*Principal", "iam:*Binding", "iam:*ApiKey", "iam:*Secret",
			"iam:ResetPassword", "iam:GrantAccess"]}`),
	newBuiltIn("ProjectMember", "Reads a project, adds resources to it, and changes those that it created.",
		`{"sid": "Read", "effect": "Allow", "actions": [`+readActions+`, "iam:CreateResource"]},
		{"sid": "ChangeOwn", "effect": "Allow",
			"actions": ["iam:UpdateResource", "iam:DeleteResource", "iam:PutSecret", "iam:DeleteSecret"],
			"when": "resource.created_by == principal.id"}`),
	newBuiltIn("ReadOnly", "Reads objects.",
		`{"sid": "Read", "effect": "Allow", "actions": [`+readActions+`]}`),
	newBuiltIn("Auditor", "Reads objects, the audit log and explanations.",
		`{"sid": "Audit", "effect": "Allow", "actions": [`+readActions+`, "iam:ReadAudit", "iam:ExplainDecision"]}`),
	newBuiltIn("KeyBroker", "Asks for decisions, relays attestation and registers ARNs.",
		`{"sid": "Broker", "effect": "Allow", "actions": [
			"sts:Evaluate", "sts:EvaluatePrincipal", "sts:RelayAttestation", "sts:IntrospectToken",
			"iam:RegisterResource"]}`),
	newBuiltIn("EnvAsserter", "Vouches for bare claims.",
		`{"sid": "Assert", "effect": "Allow", "actions": ["sts:AssertEnv"]}`),
	newBuiltIn("NodeAgent", "Reads and uses the resources whose node attribute is its own, or else its id.",
		`{"sid": "OwnNode", "effect": "Allow", "actions": ["*", "iam:GetResource", "iam:ListResources"],
			"when": "resource.attributes.node == (principal.attributes.node ?? principal.id)"}`),
)

func newBuiltIn(id, description, statements string) *BuiltIn {
	document := `{"statements": [` + statements + `]}`
	return &BuiltIn{
		Role: &Role{
			Meta:         Meta{ID: id, Name: id, Description: description, CreatedBy: sts.SystemAccount},
			AccessPolicy: json.RawMessage(document),
		},
		Compiled: &sts.Role{ID: id, Public: true, Access: MustCompile(document, policyengine.Access)},
	}
}

func byID(roles ...*BuiltIn) map[string]*BuiltIn {
	all := map[string]*BuiltIn{}
	for _, role := range roles {
		all[role.ID] = role
	}
	return all
}

// BuiltInRoles returns the ids of the built-in roles, in order.
func BuiltInRoles() []string { return slices.Sorted(maps.Keys(builtInRoles)) }

// BuiltInRole returns the built-in role with an id, or nil. The caller must not change it.
func BuiltInRole(id string) *BuiltIn { return builtInRoles[id] }

// IsBuiltInRole reports whether a built-in role has the id.
func IsBuiltInRole(id string) bool { return builtInRoles[id] != nil }

// JSON returns the role as the API shows it.
func (b *BuiltIn) JSON() json.RawMessage {
	data, _ := strictjson.Marshal(b.Role) // its policy has compiled
	return data
}
