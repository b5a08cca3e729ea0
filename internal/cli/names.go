package cli

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file looks up the bare names that users type. The API takes those as ids, which all accounts
// share, so a command first tries <account>/<name> in the accounts that the user most likely means.

// addLookupFlag defines --account for a command in which it says only where to look.
func addLookupFlag(cmd *cobra.Command) {
	cmd.Flags().String("account", "", "look names up in the account with this `id`")
}

// ownAccount returns the account in the user's token.
func ownAccount(cmd *cobra.Command) (string, error) {
	client, err := sharedClient()
	if err != nil {
		return "", err
	}
	token := client.token
	if token == "" {
		token, err = client.Token(cmd.Context())
		if err != nil {
			return "", classifyServerError(err)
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

// needsLookup is false for a name that can mean only one object.
func needsLookup(kind *object.Kind, name string) bool {
	isBare := name != "" && !strings.Contains(name, "/")
	isBuiltIn := kind == object.Roles && slices.Contains(object.BuiltInRoles(), name)
	return kind.HasQualifiedNames() && isBare && !isBuiltIn
}

// candidatesFor returns what a name may mean, in order: an object in --account, in
// scopeAccount, or in the caller's own account; and last the object with that id.
func candidatesFor(cmd *cobra.Command, kind *object.Kind, name, scopeAccount string) ([]string, error) {
	if !needsLookup(kind, name) {
		return []string{name}, nil
	}
	own, err := ownAccount(cmd)
	if err != nil {
		return nil, err
	}
	var candidates []string
	for _, account := range []string{flagText(cmd, "account"), scopeAccount, own} {
		qualified := account + "/" + name
		if account != "" && !slices.Contains(candidates, qualified) {
			candidates = append(candidates, qualified)
		}
	}
	return append(candidates, name), nil
}

// lookUp makes a request with each candidate for a name in turn, until the server finds one.
// It needs no permission except that for the request itself.
func lookUp(cmd *cobra.Command, kind *object.Kind, name string, request func(id string) error) error {
	candidates, err := candidatesFor(cmd, kind, name, "")
	if err != nil {
		return err
	}
	for _, candidate := range candidates {
		err = request(candidate)
		if !object.IsNotFound(err, kind, candidate) {
			break
		}
	}
	return err
}

// lookUpToChange is [lookUp] for a request that changes the object. Given --account, it touches no other account's.
func lookUpToChange(cmd *cobra.Command, kind *object.Kind, name string, request func(id string) error) error {
	account := flagText(cmd, "account")
	if account != "" && needsLookup(kind, name) {
		return request(account + "/" + name)
	}
	return lookUp(cmd, kind, name, request)
}

// referenceFields says which fields of a request's body name other objects, and of which kinds.
type referenceFields map[string]*object.Kind

// A reference is one such field while it is being looked up.
type reference struct {
	field string
	kind  *object.Kind
	// candidates has the one being tried, and then those that remain.
	candidates []string
}

// lookUpFields makes a request with the first candidate for each field, and again
// with the next for whichever the server does not find. The request must send body.
// scope is that of a binding, and empty for any other kind.
func lookUpFields(
	cmd *cobra.Command, body map[string]any, fields referenceFields, scope string, request func() error,
) error {
	var references []*reference
	for _, field := range slices.Sorted(maps.Keys(fields)) {
		candidates, err := candidatesFor(cmd, fields[field], stringField(body, field), object.ScopeAccount(scope))
		if err != nil {
			return err
		}
		references = append(references, &reference{field: field, kind: fields[field], candidates: candidates})
	}
	for {
		for _, r := range references {
			body[r.field] = r.candidates[0]
		}
		err := request()
		missing := referenceToRetry(references, err)
		if missing == nil {
			return err
		}
		missing.candidates = missing.candidates[1:]
	}
}

// referenceToRetry returns the reference that err says was not found, if it has another candidate.
func referenceToRetry(references []*reference, err error) *reference {
	for _, r := range references {
		if len(r.candidates) > 1 && object.IsNotFound(err, r.kind, r.candidates[0]) {
			return r
		}
	}
	return nil
}

// referencesInFlags returns the fields of an object that name others, and that were given as flags.
// A file is sent as it is, so that an id in an exported one never comes to mean a name.
func referencesInFlags(cmd *cobra.Command, kind *object.Kind, body map[string]any) referenceFields {
	if kind == object.Revocations && cmd.Flags().Changed("value") {
		return referencesInRevocation(body)
	}
	fields := referenceFields{}
	if cmd.Flags().Changed("principal") {
		fields["principal_id"] = object.Principals
	}
	if cmd.Flags().Changed("role") {
		fields["role_id"] = object.Roles
	}
	return fields
}

// referencesInRevocation returns a revocation's value, if that names an object.
func referencesInRevocation(revocation map[string]any) referenceFields {
	switch revocation["claim"] {
	case sts.ClaimPrincipal:
		return referenceFields{"value": object.Principals}
	case sts.ClaimRole:
		return referenceFields{"value": object.Roles}
	default:
		return nil
	}
}

// getIfReadable returns an object, or nil if there is none that the caller may read.
func getIfReadable(cmd *cobra.Command, kind *object.Kind, id string) (map[string]any, error) {
	obj, err := getObject(cmd, kind, id)
	if isNotFoundOrForbidden(err) {
		return nil, nil
	}
	return obj, err
}

func isNotFoundOrForbidden(err error) bool {
	code := api.CodeOf(err)
	return code == api.NotFound || code == api.Forbidden
}

// findID looks a name up for a filter, where a wrong candidate would give an empty list instead of an error.
// It returns the id of the first candidate that the caller can read, or else the name.
func findID(cmd *cobra.Command, kind *object.Kind, name string) (string, error) {
	candidates, err := candidatesFor(cmd, kind, name, "")
	if err != nil {
		return "", err
	}
	// The last candidate is the name itself.
	for _, qualified := range candidates[:len(candidates)-1] {
		obj, err := getIfReadable(cmd, kind, qualified)
		if err != nil {
			return "", err
		}
		if id, found := obj["id"].(string); found {
			return id, nil
		}
	}
	return name, nil
}

// lookUpGroups replaces the names in --groups that are groups of the principal's account with
// their ids. Other names are plain labels. existingID is the principal's, or "" if it is a new one.
func lookUpGroups(cmd *cobra.Command, principal map[string]any, existingID string) error {
	// Groups from a file are a []any, and are sent as they are.
	groups, isFromFlag := principal["groups"].([]string)
	if !isFromFlag {
		return nil
	}
	account, err := accountOf(cmd, principal, cmp.Or(existingID, stringField(principal, "id")))
	if err != nil {
		return err
	}
	if account == "" {
		return nil
	}
	groups = slices.Clone(groups)
	for i, name := range groups {
		if !needsLookup(object.Principals, name) {
			continue
		}
		group, err := getIfReadable(cmd, object.Principals, account+"/"+name)
		if err != nil {
			return err
		}
		if group["principal_type"] == "group" {
			groups[i] = stringField(group, "id")
		}
	}
	principal["groups"] = groups
	return nil
}

// accountOf returns the account that an object gives, or else that of a principal.
// It is "" if the caller cannot learn it.
func accountOf(cmd *cobra.Command, obj map[string]any, principalID string) (string, error) {
	if given := stringField(obj, "account_id"); given != "" {
		return given, nil
	}
	if principalID == "" {
		return "", nil
	}
	if account, _, isQualified := strings.Cut(principalID, "/"); isQualified {
		return account, nil
	}
	principal, err := getIfReadable(cmd, object.Principals, principalID)
	return stringField(principal, "account_id"), err
}
