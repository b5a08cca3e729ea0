package console

import (
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
)

// A syntax says how the value of a field is typed into a form.
type syntax int

const (
	singleLine    syntax = iota
	immutable            // a single line that cannot change once the object exists
	multiLine            // plain text
	commaList            // words with commas between them
	integer              // not negative
	timestamp            // a time or a date
	checkbox             // true or false
	principalType        // one of the types of principal
	riskList             // any of the risks
	document             // YAML or JSON
	policy               // an expression, YAML or JSON
)

// A field describes one field of an object, for the editor and the object's page.
type field struct {
	// name is the field's name in JSON, and in the form.
	name   string
	label  string
	syntax syntax
	help   string
}

// These fields are shared by several kinds.
var (
	idField = field{
		name:   "id",
		label:  "ID",
		syntax: immutable,
		help:   "Leave it empty to get a random one.",
	}
	optionalAccountField = field{
		name:   "account_id",
		label:  "Account",
		syntax: immutable,
		help:   "Leave it empty for one of the system.",
	}
	projectField = field{name: "project", label: "Project", syntax: singleLine}
	expiryField  = field{
		name:   "expires_at",
		label:  "Expires",
		syntax: timestamp,
		help:   "A date, or a time such as 2027-06-01T12:00:00Z.",
	}
	enabledField    = field{name: "enabled", label: "Enabled", syntax: checkbox}
	attributesField = field{
		name:   "attributes",
		label:  "Attributes",
		syntax: document,
		help:   "YAML, such as node: gpu-7. Policies can read them.",
	}
)

// commonFields come last in every kind.
var commonFields = []field{
	{name: "name", label: "Name", syntax: singleLine},
	{name: "description", label: "Description", syntax: multiLine},
	{
		name:   "labels",
		label:  "Labels",
		syntax: document,
		help:   "YAML, such as team: ml. Put a number in quotes.",
	},
}

var kindFields = map[*object.Kind][]field{
	object.Accounts: {
		idField,
		{
			name:   "guardrails",
			label:  "Guardrails",
			syntax: policy,
			help:   "Deny statements that no role overrides.",
		},
		{
			name:   "strict_pins",
			label:  "Do not count a measurement alone as a pin",
			syntax: checkbox,
		},
	},
	object.Principals: {
		idField,
		{name: "account_id", label: "Account", syntax: immutable, help: "Its id."},
		{
			name:   "principal_type",
			label:  "Type",
			syntax: principalType,
			help:   "A guest that has only its attestation is a runtime.",
		},
		enabledField,
		projectField,
		{name: "groups", label: "Groups", syntax: commaList, help: "With commas between them."},
		attributesField,
		{
			name:   "identities",
			label:  "Identities",
			syntax: document,
			help:   "A YAML list of issuer and subject.",
		},
	},
	object.Roles: {
		idField,
		optionalAccountField,
		{
			name:   "trust_policy",
			label:  "Trust policy",
			syntax: policy,
			help:   "Who may assume it. Without one, the role is given by bindings.",
		},
		{name: "access_policy", label: "Access policy", syntax: policy, help: "What it may do."},
		{name: "accept_risks", label: "Accepted risks", syntax: riskList},
		{name: "max_duration_seconds", label: "Longest session, in seconds", syntax: integer},
		{name: "require_proof", label: "Require a proof by the TEE's key", syntax: checkbox},
		{
			name:   "federated_audiences",
			label:  "Federated audiences",
			syntax: commaList,
			help:   "With commas between them.",
		},
	},
	object.Resources: {
		{
			name:   "arn",
			label:  "ARN",
			syntax: immutable,
			help:   "Such as arn:trustee::acme:kbs/key/model.",
		},
		projectField,
		{
			name:   "tags",
			label:  "Tags",
			syntax: document,
			help:   "YAML, such as tier: model. Policies can read them.",
		},
		{
			name:   "policy",
			label:  "Policy",
			syntax: policy,
			help:   "It must allow too. A role of another account needs one.",
		},
		{
			name:   "accept_risks",
			label:  "Accepted risks",
			syntax: riskList,
			help:   "All but plaintext count only with a policy.",
		},
		attributesField,
	},
	object.ReferenceSets: {
		idField,
		optionalAccountField,
		{
			name:   "releases",
			label:  "Releases",
			syntax: document,
			help:   "A YAML list of name, claims, not_before, expires_at, revoked and measures_kernel.",
		},
	},
	object.Bindings: {
		idField,
		{name: "principal_id", label: "Principal", syntax: singleLine, help: "Its id."},
		{
			name:   "role_id",
			label:  "Role",
			syntax: singleLine,
			help:   "Your own, or " + strings.Join(object.BuiltInRoles(), ", ") + ".",
		},
		{
			name:   "scope",
			label:  "Scope",
			syntax: singleLine,
			help:   "system, account/ID, account/ID/project/NAME or an ARN.",
		},
		{
			name:   "when",
			label:  "Condition",
			syntax: policy,
			help:   "An expression that must hold too.",
		},
		expiryField,
		enabledField,
	},
	object.APIKeys: {
		idField,
		{name: "principal_id", label: "Principal", syntax: immutable, help: "Its id."},
		{
			name:   "scopes",
			label:  "Scopes",
			syntax: commaList,
			help:   "Actions, or iam for Vouchsafe's own API.",
		},
		expiryField,
		enabledField,
	},
	object.Revocations: {
		idField,
		optionalAccountField,
		{name: "claim", label: "Claim", syntax: immutable},
		{name: "value", label: "Value", syntax: immutable},
		{name: "reason", label: "Reason", syntax: singleLine},
	},
}

// policyKinds has the kind of policy in each field that contains one.
var policyKinds = map[string]string{
	"trust_policy":  "trust",
	"access_policy": "access",
	"policy":        "resource",
	"when":          "binding",
	"guardrails":    "guardrail",
}

func fieldsOf(kind *object.Kind) []field {
	return slices.Concat(kindFields[kind], commonFields)
}

// isLong reports whether the object's page gives the field a section of its own.
func (f field) isLong() bool {
	if f.name == "labels" || f.name == "tags" {
		return false
	}
	return f.syntax == policy || f.syntax == document
}

// errorPhrases are the words by which an error refers to a field, besides the field's name.
var errorPhrases = map[string][]string{
	"id":           {"already exists", "the id "},
	"arn":          {"already exists", "ARN", "no account", "reserved"},
	"account_id":   {"no account", "account's id", "reserved"},
	"principal_id": {"no principal"},
	"role_id":      {`role "`},
	"name":         {"id or name"},
	"guardrails":   {"lock you out"},
	"identities":   {"identity"},
}

// fieldInError guesses which field an error is about: the one that it mentions first. It returns "" for none.
func fieldInError(kind *object.Kind, message string) string {
	name := ""
	first := len(message)
	for _, f := range fieldsOf(kind) {
		position := f.firstMention(message)
		if position < first {
			name = f.name
			first = position
		}
	}
	return name
}

// firstMention returns where a message first refers to the field, or the message's length if it does not.
func (f field) firstMention(message string) int {
	if strings.HasPrefix(message, f.name) {
		return 0
	}
	phrases := errorPhrases[f.name]
	// A name without an underscore is also an ordinary word, so it counts only at the start.
	if strings.Contains(f.name, "_") {
		phrases = append([]string{f.name}, phrases...)
	}
	first := len(message)
	for _, phrase := range phrases {
		if position := strings.Index(message, phrase); position >= 0 {
			first = min(first, position)
		}
	}
	return first
}
