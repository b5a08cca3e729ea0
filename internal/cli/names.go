package cli

// This file looks up the bare words that users type. The API takes those as ids, which all accounts
// share, so a command first tries <account>/<word> in the accounts that the user most likely means.

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// lookupFlag defines --account for a command in which it says only where to look.
func lookupFlag(cmd *cobra.Command) {
	cmd.Flags().String("account", "", "look names up in the account with this `id`")
}

// flagText returns "" for a flag that the command does not have.
func flagText(cmd *cobra.Command, name string) string {
	flag := cmd.Flag(name)
	if flag == nil {
		return ""
	}
	return flag.Value.String()
}

func ownAccount(cmd *cobra.Command) (string, error) {
	client, err := adminClient()
	if err != nil {
		return "", err
	}
	token := client.token
	if token == "" {
		token, err = client.Token(cmd.Context())
		if err != nil {
			return "", fromServer(err)
		}
	}
	var claims struct {
		Account string `json:"tenant"`
	}
	if err := jose.PeekClaims(token, &claims); err != nil {
		return "", fmt.Errorf("the server's token cannot be read: %w", err)
	}
	return claims.Account, nil
}

// needsLookup is false for a word that has only one meaning.
func needsLookup(k *iam.Kind, word string) bool {
	isBuiltIn := k == iam.Roles && slices.Contains(iam.BuiltInRoles(), word)
	return k.HasQualifiedNames() && word != "" && !strings.Contains(word, "/") && !isBuiltIn
}

// meanings returns what a word may mean, in order: an object in --account, in
// scopeAccount, or in the caller's own account; and last the object with that id.
func meanings(cmd *cobra.Command, k *iam.Kind, word, scopeAccount string) ([]string, error) {
	if !needsLookup(k, word) {
		return []string{word}, nil
	}
	own, err := ownAccount(cmd)
	if err != nil {
		return nil, err
	}
	var all []string
	for _, account := range []string{flagText(cmd, "account"), scopeAccount, own} {
		qualified := account + "/" + word
		if account != "" && !slices.Contains(all, qualified) {
			all = append(all, qualified)
		}
	}
	return append(all, word), nil
}

// lookUp makes a request with each meaning of a word in turn, until the server finds one.
// It needs no right but that to the request itself.
func lookUp(cmd *cobra.Command, k *iam.Kind, word string, request func(meaning string) error) error {
	all, err := meanings(cmd, k, word, "")
	if err != nil {
		return err
	}
	for _, meaning := range all {
		err = request(meaning)
		if !iam.IsNotFound(err, k, meaning) {
			break
		}
	}
	return err
}

// lookUpToChange is [lookUp] for a request that changes the object. Given --account, it touches no other account's.
func lookUpToChange(cmd *cobra.Command, k *iam.Kind, word string, request func(meaning string) error) error {
	account := flagText(cmd, "account")
	if account != "" && needsLookup(k, word) {
		return request(account + "/" + word)
	}
	return lookUp(cmd, k, word, request)
}

// A wordField is a field of a request's body that names another object, and what it may still mean.
type wordField struct {
	name     string
	kind     *iam.Kind
	meanings []string
}

// lookUpFields makes a request with the first meaning of each field, and again
// with the next one of whichever the server does not find. The request must send body.
// scope is that of a binding, and empty for any other kind.
func lookUpFields(
	cmd *cobra.Command, body map[string]any, kinds map[string]*iam.Kind, scope string, request func() error,
) error {
	var fields []*wordField
	for _, name := range slices.Sorted(maps.Keys(kinds)) {
		all, err := meanings(cmd, kinds[name], textOf(body, name), iam.ScopeAccount(scope))
		if err != nil {
			return err
		}
		fields = append(fields, &wordField{name, kinds[name], all})
	}
	for {
		for _, f := range fields {
			body[f.name] = f.meanings[0]
		}
		err := request()
		missing := slices.IndexFunc(fields, func(f *wordField) bool {
			return len(f.meanings) > 1 && iam.IsNotFound(err, f.kind, f.meanings[0])
		})
		if missing < 0 {
			return err
		}
		fields[missing].meanings = fields[missing].meanings[1:]
	}
}

// wordFlags returns the fields of an object that name others, and that were given as flags.
// A file is sent as it is, so that an id in an exported one never comes to mean a name.
func wordFlags(cmd *cobra.Command, k *iam.Kind, body map[string]any) map[string]*iam.Kind {
	kinds := map[string]*iam.Kind{}
	if cmd.Flags().Changed("principal") {
		kinds["principal_id"] = iam.Principals
	}
	if cmd.Flags().Changed("role") {
		kinds["role_id"] = iam.Roles
	}
	if k == iam.Revocations && cmd.Flags().Changed("value") {
		return revokedField(body)
	}
	return kinds
}

// revokedField returns a revocation's value as a field that names an object, if it does.
func revokedField(revocation map[string]any) map[string]*iam.Kind {
	switch revocation["claim"] {
	case sts.ClaimPrincipal:
		return map[string]*iam.Kind{"value": iam.Principals}
	case sts.ClaimRole:
		return map[string]*iam.Kind{"value": iam.Roles}
	default:
		return nil
	}
}

// peek returns an object, or nil if there is none that the caller may read.
func peek(cmd *cobra.Command, k *iam.Kind, id string) (map[string]any, error) {
	var object map[string]any
	err := call(cmd, apiclient.Call{Method: http.MethodGet, Path: objects{k}.path(id), Into: &object})
	if code := api.CodeOf(err); code == api.NotFound || code == api.Forbidden {
		return nil, nil
	}
	return object, err
}

// findID is for a filter, with which the server would find nothing and report no error.
// It returns the id of the first meaning that the caller can read, or else the word.
func findID(cmd *cobra.Command, k *iam.Kind, word string) (string, error) {
	all, err := meanings(cmd, k, word, "")
	if err != nil {
		return "", err
	}
	for _, qualified := range all[:len(all)-1] {
		object, err := peek(cmd, k, qualified)
		if err != nil {
			return "", err
		}
		if id, found := object["id"].(string); found {
			return id, nil
		}
	}
	return word, nil
}

// lookUpAuditFilters puts ids in place of the words in the flags that filter the audit log.
func lookUpAuditFilters(cmd *cobra.Command, _ []string) error {
	for _, k := range []*iam.Kind{iam.Principals, iam.Roles, iam.APIKeys} {
		id, err := findID(cmd, k, flagText(cmd, k.Name))
		if err != nil {
			return err
		}
		if err := cmd.Flag(k.Name).Value.Set(id); err != nil {
			return err
		}
	}
	return nil
}

// lookUpGroups puts ids in place of the words in --groups that are groups of the principal's
// account. Other words are plain labels. existing names the principal, unless it is a new one.
func lookUpGroups(cmd *cobra.Command, principal map[string]any, existing string) error {
	groups, given := principal["groups"].([]string)
	if !given {
		return nil
	}
	account, err := accountOf(cmd, principal, cmp.Or(existing, textOf(principal, "id")))
	if err != nil {
		return err
	}
	groups = slices.Clone(groups)
	principal["groups"] = groups
	for i, word := range groups {
		if account == "" || !needsLookup(iam.Principals, word) {
			continue
		}
		group, err := peek(cmd, iam.Principals, account+"/"+word)
		if err != nil {
			return err
		}
		if group["principal_type"] == "group" {
			groups[i] = textOf(group, "id")
		}
	}
	return nil
}

// accountOf returns the account that an object gives, or else that of a principal.
// It is "" if the caller cannot learn it.
func accountOf(cmd *cobra.Command, object map[string]any, principal string) (string, error) {
	if given := textOf(object, "account_id"); given != "" {
		return given, nil
	}
	account, _, isQualified := strings.Cut(principal, "/")
	if isQualified || principal == "" {
		return account, nil
	}
	found, err := peek(cmd, iam.Principals, principal)
	return textOf(found, "account_id"), err
}

func textOf(object map[string]any, field string) string {
	text, _ := object[field].(string)
	return text
}
