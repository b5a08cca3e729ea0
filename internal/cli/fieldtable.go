package cli

import (
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
)

// This file lists the flags with which create and update set the fields of each kind of object.

// The flags that several kinds have.
var (
	accountFlag = fieldFlag{
		flag:      "account",
		field:     "account_id",
		valueType: textType,
		usage:     "the `id` of its account",
	}
	projectFlag   = fieldFlag{flag: "project", field: "project", valueType: textType, usage: "its project"}
	attributeFlag = fieldFlag{
		flag:      "attribute",
		field:     "attributes",
		valueType: jsonPairsType,
		usage:     "an attribute, as `key=value`; the value may be JSON (may repeat)",
	}
	principalFlag = fieldFlag{
		flag:      "principal",
		field:     "principal_id",
		valueType: textType,
		usage:     "the `id` or name of the principal",
	}
	expiresFlag = fieldFlag{
		flag:      "expires-at",
		field:     "expires_at",
		valueType: timeType,
		usage:     "when it ends: a `time`, a date, or a span such as 720h",
	}
	enabledFlag = fieldFlag{
		flag:      "enabled",
		field:     "enabled",
		valueType: boolType,
		usage:     "--enabled=false switches it off",
	}
	acceptRiskFlag = fieldFlag{
		flag:      "accept-risks",
		field:     "accept_risks",
		valueType: listType,
		usage:     "the `risks` that it accepts, with commas between them",
	}
)

// commonFlags are those that every kind has.
var commonFlags = []fieldFlag{
	{flag: "name", field: "name", valueType: textType, usage: "a name for people"},
	{flag: "description", field: "description", valueType: textType, usage: "what it is for"},
	{flag: "label", field: "labels", valueType: pairsType, usage: "a label, as `key=value` (may repeat)"},
}

// kindFlags has the other flags of each kind.
var kindFlags = map[*object.Kind][]fieldFlag{
	object.Principals: {
		accountFlag, projectFlag, attributeFlag,
		{
			flag:      "type",
			field:     "principal_type",
			valueType: textType,
			usage:     "human, service, runtime, external, group or unknown",
		},
		{flag: "groups", field: "groups", valueType: listType, usage: "its `groups`, with commas between them"},
		{
			flag:      "identity",
			field:     "identities",
			valueType: identitiesType,
			usage:     "what it signs in as: `issuer=subject`, or x509=name (may repeat)",
		},
		{flag: "enabled", field: "enabled", valueType: boolType, usage: "--enabled=false ends its sessions"},
	},
	object.Roles: {
		accountFlag, acceptRiskFlag,
		{
			flag:      "trust-policy",
			field:     "trust_policy",
			valueType: policyType,
			usage:     "who may assume it: an `expression`, or @file",
		},
		{
			flag:      "access-policy",
			field:     "access_policy",
			valueType: policyType,
			usage:     "what it may do: an `expression`, or @file",
		},
		{
			flag:      "max-duration",
			field:     "max_duration_seconds",
			valueType: numberType,
			usage:     "the longest life of its tokens, in `seconds`",
		},
		{
			flag:      "federated-audiences",
			field:     "federated_audiences",
			valueType: listType,
			usage:     "the `audiences` for which its tokens may be exchanged",
		},
		{
			flag:      "require-proof",
			field:     "require_proof",
			valueType: boolType,
			usage:     "require a DPoP proof by the TEE's key with each request",
		},
	},
	object.Accounts: {
		{
			flag:      "guardrails",
			field:     "guardrails",
			valueType: policyType,
			usage:     "Deny statements that no role overrides: `JSON`, or @file",
		},
		{
			flag:      "strict-pins",
			field:     "strict_pins",
			valueType: boolType,
			usage:     "do not count a measurement alone as a pin",
		},
	},
	object.ReferenceSets: {accountFlag},
	object.Bindings: {
		principalFlag, expiresFlag, enabledFlag,
		{flag: "role", field: "role_id", valueType: textType, usage: "the `id` or name of the role"},
		{
			flag:      "scope",
			field:     "scope",
			valueType: textType,
			usage:     "system, account/ID, account/ID/project/NAME or an ARN",
		},
		{flag: "when", field: "when", valueType: textType, usage: "an `expression` that must hold too"},
	},
	object.APIKeys: {
		accountFlag, principalFlag, expiresFlag, enabledFlag,
		{
			flag:      "scopes",
			field:     "scopes",
			valueType: listType,
			usage:     "the `actions` that its tokens may have (default iam)",
		},
	},
	object.Revocations: {
		accountFlag,
		{flag: "claim", field: "claim", valueType: textType, usage: "a `path` in env, or jti, principal or role"},
		{flag: "value", field: "value", valueType: textType, usage: "the claim's value"},
		{flag: "reason", field: "reason", valueType: textType, usage: "why"},
	},
	object.Resources: {
		projectFlag, attributeFlag, acceptRiskFlag,
		{
			flag:      "account",
			field:     "owner_account_id",
			valueType: textType,
			usage:     "the `id` of its owner, if no ARN is given",
		},
		{
			flag:      "type",
			field:     "resource_type",
			valueType: textType,
			usage:     "its type, such as kbs/key, if no ARN is given",
		},
		{flag: "tag", field: "tags", valueType: pairsType, usage: "a tag, as `key=value` (may repeat)"},
		{
			flag:      "policy",
			field:     "policy",
			valueType: policyType,
			usage:     "who may reach it: an `expression`, or @file",
		},
	},
}

func fieldFlags(kind *object.Kind) []fieldFlag {
	return slices.Concat(kindFlags[kind], commonFlags)
}
