package iam

import (
	"encoding/json"
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// SystemAdmin is the role that root holds.
const SystemAdmin = "SystemAdmin"

const accountAdmin = "AccountAdmin"

type builtInRole struct {
	*role
	compiled *sts.Role
}

// builtIn holds the system's roles that cannot be changed. A binding's scope says where each applies.
// None but NodeAgent reaches a key or a secret.
var builtIn = func() map[string]*builtInRole {
	const reads = `"iam:Get*", "iam:List*", "iam:CheckPolicy", "iam:InspectEvidence"`
	all := map[string]*builtInRole{}
	for _, r := range []struct{ id, description, statements string }{
		{SystemAdmin, "Administers everything.", `{"sid": "Administer", "effect": "Allow", "actions": ["iam:*", "sts:*"]}`},
		{accountAdmin, "Administers an account.", `{"sid": "Administer", "effect": "Allow", "actions": ["iam:*", "sts:*"]}`},
		{"ProjectAdmin", "Administers a project's resources, principals, keys and bindings.", `{"sid": "Administer", "effect": "Allow", "actions": [` + reads + `,
			"iam:*Resource", "iam:*Principal", "iam:*Binding", "iam:*ApiKey", "iam:*Secret", "iam:ResetPassword", "iam:GrantAccess"]}`},
		{"ProjectMember", "Reads a project, adds resources to it, and changes those that it created.", `
			{"sid": "Read", "effect": "Allow", "actions": [` + reads + `, "iam:CreateResource"]},
			{"sid": "ChangeOwn", "effect": "Allow", "actions": ["iam:UpdateResource", "iam:DeleteResource", "iam:PutSecret", "iam:DeleteSecret"],
			 "when": "resource.created_by == principal.id"}`},
		{"ReadOnly", "Reads objects.", `{"sid": "Read", "effect": "Allow", "actions": [` + reads + `]}`},
		{"Auditor", "Reads objects, the audit log and explanations.", `{"sid": "Audit", "effect": "Allow", "actions": [` + reads + `, "iam:ReadAudit", "iam:ExplainDecision"]}`},
		{"KeyBroker", "Asks for decisions, relays attestation and registers ARNs.", `{"sid": "Broker", "effect": "Allow", "actions": [
			"sts:Evaluate", "sts:EvaluatePrincipal", "sts:RelayAttestation", "sts:IntrospectToken", "iam:RegisterResource"]}`},
		{"EnvAsserter", "Vouches for bare claims.", `{"sid": "Assert", "effect": "Allow", "actions": ["sts:AssertEnv"]}`},
		{"NodeAgent", "Reads and uses the resources whose node attribute is its own, or else its id.", `
			{"sid": "OwnNode", "effect": "Allow", "actions": ["*", "iam:GetResource", "iam:ListResources"],
			 "when": "resource.attributes.node == (principal.attributes.node ?? principal.id)"}`},
	} {
		document := `{"statements": [` + r.statements + `]}`
		all[r.id] = &builtInRole{
			&role{Meta: Meta{ID: r.id, Name: r.id, Description: r.description, CreatedBy: sts.SystemAccount}, AccessPolicy: json.RawMessage(document)},
			&sts.Role{ID: r.id, Public: true, Access: mustCompile(document, policyengine.Access)},
		}
	}
	return all
}()

// BuiltInRoles returns their ids.
func BuiltInRoles() []string { return slices.Sorted(maps.Keys(builtIn)) }

func mustCompile(document string, kind policyengine.Kind) *policyengine.Policy {
	policy, err := policyengine.Compile([]byte(document), policyengine.Options{Kind: kind})
	if err != nil {
		panic(err)
	}
	return policy
}

func (b *builtInRole) json() json.RawMessage {
	data, _ := strictjson.Marshal(b.role) // its policy has compiled
	return data
}
