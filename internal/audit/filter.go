package audit

import (
	"bytes"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A Filter picks records. What is zero picks all.
type Filter struct {
	// Until is excluded.
	Since, Until time.Time
	// Accounts picks the records that any of them is a party to, and Account does too.
	Accounts []string
	Account  string
	// Principal, Token and APIKey may be the caller's.
	Principal, Token, APIKey string
	// Resource may have stars.
	Role, Resource, Action, Code, RequestID string
	Kinds                                   []string
	Allowed                                 *bool
	// Text is looked for anywhere in a record's own line.
	Text string
}

// needle returns text as a line would have it.
func needle(text string) []byte {
	quoted, _ := strictjson.Marshal(text) // a string always encodes
	return quoted[1 : len(quoted)-1]
}

// sieve returns a cheap test that every line which matches passes.
func (f *Filter) sieve() func(text []byte) bool {
	var all, anyOf [][]byte
	for _, text := range append(strings.Split(f.Resource, "*"), f.Account, f.Principal, f.Token, f.APIKey, f.Role, f.Action, f.Code, f.RequestID, f.Text) {
		if text != "" {
			all = append(all, needle(text))
		}
	}
	if f.Allowed != nil {
		all = append(all, []byte(map[bool]string{true: `"allowed":true`, false: `"allowed":false`}[*f.Allowed]))
	}
	for _, account := range f.Accounts {
		anyOf = append(anyOf, needle(account))
	}
	return func(text []byte) bool {
		has := func(part []byte) bool { return bytes.Contains(text, part) }
		return !slices.ContainsFunc(all, func(part []byte) bool { return !has(part) }) && (anyOf == nil || slices.ContainsFunc(anyOf, has))
	}
}

func (f *Filter) matches(r *sts.Record) bool {
	is := func(wanted string, values ...string) bool { return wanted == "" || slices.Contains(values, wanted) }
	isParty := func(account string) bool { return is(account, r.Account, r.RoleAccount, accountOf(r.Resource)) }
	return r.Kind != kindSegment && !r.Time.Before(f.Since) && (f.Until.IsZero() || r.Time.Before(f.Until)) &&
		isParty(f.Account) && (len(f.Accounts) == 0 || slices.ContainsFunc(f.Accounts, isParty)) &&
		is(f.Principal, r.Principal, r.Caller) && is(f.Token, r.TokenID, r.CallerTokenID) && is(f.APIKey, r.APIKeyID, r.CallerAPIKeyID) &&
		is(f.Role, r.Role) && is(f.Action, r.Action) && is(f.Code, string(r.Code)) && is(f.RequestID, r.RequestID) &&
		(f.Resource == "" || slices.ContainsFunc([]string{r.Resource, r.About}, func(name string) bool { return arn.Wildcard(f.Resource).Match(name) })) &&
		(len(f.Kinds) == 0 || slices.Contains(f.Kinds, r.Kind)) && (f.Allowed == nil || *f.Allowed == r.Allowed)
}

// accountOf is for an ARN that has been checked before.
func accountOf(resource string) string {
	rest, isARN := strings.CutPrefix(resource, "arn:trustee:")
	if !isARN {
		return ""
	}
	_, rest, _ = strings.Cut(rest, ":")
	account, _, _ := strings.Cut(rest, ":")
	return account
}
