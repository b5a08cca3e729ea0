package cli

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
)

// A fieldFlag sets one member of an object.
type fieldFlag struct {
	flag, member string
	form         form
	usage        string
}

// A form is how a flag's text becomes JSON.
type form int

const (
	text form = iota
	number
	boolean
	list       // separated by commas, or repeated
	pairs      // key=value, repeated; key- removes one
	values     // pairs whose values may be JSON
	moment     // a time, or a span from now
	identities // issuer=subject, repeated
	policy     // an expression, JSON, or @file
)

var (
	accountFlag    = fieldFlag{"account", "account_id", text, "the `id` of its account"}
	projectFlag    = fieldFlag{"project", "project", text, "its project"}
	attributeFlag  = fieldFlag{"attribute", "attributes", values, "an attribute, as `key=value`; the value may be JSON (may repeat)"}
	principalFlag  = fieldFlag{"principal", "principal_id", text, "the `id` or name of the principal"}
	expiresFlag    = fieldFlag{"expires-at", "expires_at", moment, "when it ends: a `time`, a date, or a span such as 720h"}
	enabledFlag    = fieldFlag{"enabled", "enabled", boolean, "--enabled=false switches it off"}
	acceptRiskFlag = fieldFlag{"accept-risks", "accept_risks", list, "the `risks` that it accepts, with commas between them"}

	commonFlags = []fieldFlag{
		{"name", "name", text, "a name for people"},
		{"description", "description", text, "what it is for"},
		{"label", "labels", pairs, "a label, as `key=value` (may repeat)"},
	}
	kindFlags = map[*iam.Kind][]fieldFlag{
		iam.Principals: {
			accountFlag, projectFlag, attributeFlag,
			{"type", "principal_type", text, "human, service, runtime, external, group or unknown"},
			{"groups", "groups", list, "its `groups`, with commas between them"},
			{"identity", "identities", identities, "what it signs in as: `issuer=subject`, or x509=name (may repeat)"},
			{"enabled", "enabled", boolean, "--enabled=false ends its sessions"},
		},
		iam.Roles: {
			accountFlag, acceptRiskFlag,
			{"trust-policy", "trust_policy", policy, "who may assume it: an `expression`, or @file"},
			{"access-policy", "access_policy", policy, "what it may do: an `expression`, or @file"},
			{"max-duration", "max_duration_seconds", number, "the longest life of its tokens, in `seconds`"},
			{"federated-audiences", "federated_audiences", list, "the `audiences` for which its tokens may be exchanged"},
			{"require-proof", "require_proof", boolean, "require a DPoP proof by the TEE's key with each request"},
		},
		iam.Accounts: {
			{"guardrails", "guardrails", policy, "Deny statements that no role overrides: `JSON`, or @file"},
			{"strict-pins", "strict_pins", boolean, "do not count a measurement alone as a pin"},
		},
		iam.ReferenceSets: {accountFlag},
		iam.Bindings: {
			principalFlag, expiresFlag, enabledFlag,
			{"role", "role_id", text, "the `id` or name of the role"},
			{"scope", "scope", text, "system, account/ID, account/ID/project/NAME or an ARN"},
			{"when", "when", text, "an `expression` that must hold too"},
		},
		iam.APIKeys: {
			accountFlag, principalFlag, expiresFlag, enabledFlag,
			{"scopes", "scopes", list, "the `actions` that its tokens may have (default iam)"},
		},
		iam.Revocations: {
			accountFlag,
			{"claim", "claim", text, "a `path` in env, or jti, principal or role"},
			{"value", "value", text, "the claim's value"},
			{"reason", "reason", text, "why"},
		},
		iam.Resources: {
			projectFlag, attributeFlag, acceptRiskFlag,
			{"account", "owner_account_id", text, "the `id` of its owner, if no ARN is given"},
			{"type", "resource_type", text, "its type, such as kbs/key, if no ARN is given"},
			{"tag", "tags", pairs, "a tag, as `key=value` (may repeat)"},
			{"policy", "policy", policy, "who may reach it: an `expression`, or @file"},
		},
	}
)

func fieldFlags(kind *iam.Kind) []fieldFlag { return slices.Concat(kindFlags[kind], commonFlags) }

func (f fieldFlag) define(cmd *cobra.Command) {
	switch f.form {
	case boolean:
		cmd.Flags().Bool(f.flag, false, f.usage)
	case list:
		cmd.Flags().StringSlice(f.flag, nil, f.usage)
	case pairs, values, identities:
		cmd.Flags().StringArray(f.flag, nil, f.usage)
	default:
		cmd.Flags().String(f.flag, "", f.usage)
	}
}

// setFields puts into object the members whose flags were given.
func setFields(cmd *cobra.Command, kind *iam.Kind, object map[string]any) error {
	for _, f := range fieldFlags(kind) {
		if given := cmd.Flag(f.flag); given.Changed {
			var err error
			if object[f.member], err = f.parse(cmd, flagValues(given)); err != nil {
				return fmt.Errorf("--%s: %w", f.flag, err)
			}
		}
	}
	return nil
}

func (f fieldFlag) parse(cmd *cobra.Command, given []string) (any, error) {
	switch f.form {
	case list:
		for i := range given {
			given[i] = strings.TrimSpace(given[i])
		}
		return given, nil
	case number:
		n, err := strconv.ParseUint(given[0], 10, 64)
		if err != nil {
			return nil, fmt.Errorf("%q is not a whole number", given[0])
		}
		return n, nil
	case boolean:
		return given[0] == "true", nil
	case moment:
		if span, err := time.ParseDuration(given[0]); err == nil {
			return time.Now().Add(span).UTC().Truncate(time.Second), nil
		}
		return config.ParseTime(given[0])
	case identities:
		var all []map[string]string
		for _, pair := range slices.DeleteFunc(given, func(pair string) bool { return pair == "" }) {
			issuer, subject, _ := strings.Cut(pair, "=")
			all = append(all, map[string]string{"issuer": issuer, "subject": subject})
		}
		return all, nil
	case pairs, values:
		return f.parsePairs(given, cmd.Name() == "update")
	case policy:
		if path, isFile := strings.CutPrefix(given[0], "@"); isFile {
			return readPolicy(cmd, path)
		}
		return textfile.Policy([]byte(given[0]), "")
	default:
		return given[0], nil
	}
}

func (f fieldFlag) parsePairs(given []string, mayRemove bool) (map[string]any, error) {
	object := map[string]any{}
	for _, pair := range given {
		key, text, hasValue := strings.Cut(pair, "=")
		var value any = text
		switch {
		case !hasValue && mayRemove && strings.HasSuffix(key, "-"):
			key, value = strings.TrimSuffix(key, "-"), nil
		case !hasValue || key == "":
			return nil, errors.New("write key=value, or in an update key- to remove one")
		case f.form == values && strictjson.Unmarshal([]byte(text), &value) != nil:
			value = text
		}
		object[key] = value
	}
	if f.form == values {
		return map[string]any{"values": object}, nil
	}
	return object, nil
}
