package console

import (
	"bytes"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/manifest"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// A shape is how a member of an object is typed.
type shape int

const (
	line     shape = iota
	fixed          // a line that never changes
	prose          // several lines
	words          // with commas between them
	number         // a whole one
	moment         // a time or a date
	flag           // on or off
	choice         // a principal's type
	risks          // any of them
	document       // YAML or JSON
	policy         // an expression, YAML or JSON
)

// A field is one member of an object.
type field struct {
	member, label string
	shape         shape
	help          string
}

var (
	idField      = field{"id", "ID", fixed, "Leave it empty to get a random one."}
	accountField = field{"account_id", "Account", fixed, "Its id."}
	systemField  = field{"account_id", "Account", fixed, "Leave it empty for one of the system."}
	projectField = field{"project", "Project", line, ""}
	holderField  = field{"principal_id", "Principal", line, "Its id."}
	expiryField  = field{"expires_at", "Expires", moment, "A date, or a time such as 2027-06-01T12:00:00Z."}
	enabledField = field{"enabled", "Enabled", flag, ""}
	factsField   = field{"attributes", "Attributes", document, "YAML, such as node: gpu-7. Policies can read them."}

	commonFields = []field{{"name", "Name", line, ""}, {"description", "Description", prose, ""}, {"labels", "Labels", document, "YAML, such as team: ml. Put a number in quotes."}}

	kindFields = map[*iam.Kind][]field{
		iam.Accounts: {
			idField, {"guardrails", "Guardrails", policy, "Deny statements that no role overrides."},
			{"strict_pins", "Do not count a measurement alone as a pin", flag, ""},
		},
		iam.Principals: {
			idField, accountField, {"principal_type", "Type", choice, "A guest that has only its attestation is a runtime."}, enabledField, projectField,
			{"groups", "Groups", words, "With commas between them."}, factsField, {"identities", "Identities", document, "A YAML list of issuer and subject."},
		},
		iam.Roles: {
			idField, systemField, {"trust_policy", "Trust policy", policy, "Who may assume it. Without one, the role is given by bindings."},
			{"access_policy", "Access policy", policy, "What it may do."}, {"accept_risks", "Accepted risks", risks, ""},
			{"max_duration_seconds", "Longest session, in seconds", number, ""}, {"require_proof", "Require a proof by the TEE's key", flag, ""},
			{"federated_audiences", "Federated audiences", words, "With commas between them."},
		},
		iam.Resources: {
			{"arn", "ARN", fixed, "Such as arn:trustee::acme:kbs/key/model."}, projectField, {"tags", "Tags", document, "YAML, such as tier: model. Policies can read them."},
			{"policy", "Policy", policy, "It must allow too. A role of another account needs one."}, {"accept_risks", "Accepted risks", risks, "All but plaintext count only with a policy."}, factsField,
		},
		iam.ReferenceSets: {idField, systemField, {"releases", "Releases", document, "A YAML list of name, claims, not_before, expires_at, revoked and measures_kernel."}},
		iam.Bindings: {
			idField, holderField, {"role_id", "Role", line, "Your own, or " + strings.Join(iam.BuiltInRoles(), ", ") + "."},
			{"scope", "Scope", line, "system, account/ID, account/ID/project/NAME or an ARN."}, {"when", "Condition", policy, "An expression that must hold too."}, expiryField, enabledField,
		},
		iam.APIKeys:     {idField, {"principal_id", "Principal", fixed, "Its id."}, {"scopes", "Scopes", words, "Actions, or iam for Vouchsafe's own API."}, expiryField, enabledField},
		iam.Revocations: {idField, systemField, {"claim", "Claim", fixed, ""}, {"value", "Value", fixed, ""}, {"reason", "Reason", line, ""}},
	}

	policyKinds = map[string]string{"trust_policy": "trust", "access_policy": "access", "policy": "resource", "when": "binding", "guardrails": "guardrail"}
)

func fieldsOf(k *iam.Kind) []field { return slices.Concat(kindFields[k], commonFields) }

// format returns a member's value as its field holds it.
func (f field) format(value any) (texts []string) {
	list, _ := value.([]any)
	for _, element := range list {
		texts = append(texts, fmt.Sprint(element))
	}
	text, isText := value.(string)
	switch {
	case value == nil:
		return nil
	case f.shape == risks:
		return texts
	case f.shape == words:
		return []string{strings.Join(texts, ", ")}
	case isText:
		return []string{text}
	case f.shape == document || f.shape == policy:
		if object, isObject := value.(map[string]any); isObject && f.member == "attributes" && policyengine.Attributes(object)["values"] == nil {
			value = policyengine.Attributes(object)
		}
		encoded, _ := manifest.Encode(value, false) // it was decoded from JSON
		return []string{string(encoded)}
	default:
		return []string{fmt.Sprint(value)}
	}
}

// parse returns nil for a field that is empty.
func (f field) parse(texts []string) (value any, err error) {
	typed, err := textfile.Decode([]byte(strings.Join(texts, ",")))
	text := strings.TrimSpace(string(typed))
	switch {
	case err != nil:
		return nil, err
	case f.shape == flag:
		return text == "true", nil
	case text == "":
		return nil, nil
	}
	var encoded []byte
	switch f.shape {
	case words, risks:
		return strings.FieldsFunc(strings.ReplaceAll(text, ", ", ","), func(r rune) bool { return r == ',' }), nil
	case number:
		if value, err = strconv.ParseUint(text, 10, 63); err != nil {
			err = fmt.Errorf("%q is not a whole number", text)
		}
		return value, err
	case moment:
		t, err := config.ParseTime(text)
		return t.Format(time.RFC3339Nano), err
	case document:
		encoded, err = textfile.ToJSON(typed)
	case policy:
		encoded, err = textfile.Policy(bytes.TrimRight(typed, "\n"), "")
	default:
		return text, nil
	}
	if err == nil {
		err = strictjson.Unmarshal(encoded, &value)
	}
	return value, err
}

func (f field) input(in form, exists bool) input {
	kind := map[shape]string{prose: "prose", flag: "checkbox", risks: "checkboxes", document: "code", policy: "code"}[f.shape]
	shown := in.Input(f.member, f.label, map[bool]string{true: "text", false: kind}[kind == ""], f.help)
	switch shown.Fixed, shown.Policy = exists && f.shape == fixed, policyKinds[f.member]; f.shape {
	case choice:
		shown.Type, shown.Options = "select", in.Choice(f.member, f.label, policyengine.PrincipalTypes()...).Options
	case risks:
		for _, risk := range env.Risks() {
			shown.Options = append(shown.Options, option{string(risk), risk.Meaning(), slices.Contains(in.Values[f.member], string(risk))})
		}
	default:
	}
	return shown
}

func formatObject(k *iam.Kind, object map[string]any) url.Values {
	values := url.Values{}
	for _, f := range fieldsOf(k) {
		values[f.member] = f.format(object[f.member])
	}
	return values
}

// mentions are what a refusal says of a field, besides its member's name.
var mentions = map[string][]string{
	"id": {"already exists", "the id "}, "arn": {"already exists", "ARN", "no account", "reserved"}, "account_id": {"no account", "account's id", "reserved"},
	"principal_id": {"no principal"}, "role_id": {`role "`}, "name": {"id or name"}, "guardrails": {"lock you out"}, "identities": {"identity"},
}

// blame returns the field that a refusal is about: the one that it mentions first.
func blame(k *iam.Kind, message string) (member string) {
	first := len(message)
	for _, f := range fieldsOf(k) {
		for i, mention := range append([]string{f.member}, mentions[f.member]...) {
			at := strings.Index(message, mention)
			// These are also ordinary words, and name the field only at the start.
			if ordinary := i == 0 && !strings.Contains(mention, "_"); at >= 0 && at < first && (!ordinary || at == 0) {
				first, member = at, f.member
			}
		}
	}
	return member
}
