package audit

import (
	"bytes"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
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
	// Text is looked for anywhere in a record's JSON.
	Text string
}

// needle returns text as a line would have it.
func needle(text string) []byte {
	quoted, _ := strictjson.Marshal(text) // a string always encodes
	return quoted[1 : len(quoted)-1]
}

// needles returns the texts that the line of every matching record contains.
func (f *Filter) needles() [][]byte {
	wanted := []string{f.Account, f.Principal, f.Token, f.APIKey, f.Role, f.Action, f.Code, f.RequestID}
	var all [][]byte
	for _, text := range append(wanted, strings.Split(f.Resource, "*")...) {
		if text != "" {
			all = append(all, needle(text))
		}
	}
	if f.Allowed != nil {
		all = append(all, []byte(`"allowed":`+strconv.FormatBool(*f.Allowed)))
	}
	return all
}

// isOfAccounts reports, without decoding it, whether a line names one of the filter's Accounts as a party.
// It reads only the members before "allowed". Those are plain strings, so no caller's text can pass for one.
func (f *Filter) isOfAccounts(text []byte) bool {
	if len(f.Accounts) == 0 {
		return true
	}
	head, _, _ := bytes.Cut(text, []byte(`,"allowed":`))
	account := stringMember(head, `,"account":"`)
	roleAccount := stringMember(head, `,"role_account":"`)
	resourceAccount := accountOf(string(stringMember(head, `,"resource":"`)))
	return slices.ContainsFunc(f.Accounts, func(wanted string) bool {
		return wanted == string(account) || wanted == string(roleAccount) || wanted == resourceAccount
	})
}

// stringMember returns what follows a member's opening, up to the closing quote, with any escapes as they are.
func stringMember(text []byte, opening string) []byte {
	_, value, _ := bytes.Cut(text, []byte(opening))
	for i := 0; i < len(value); i++ {
		switch value[i] {
		case '\\':
			i++
		case '"':
			return value[:i]
		}
	}
	return nil
}

// Matches reports whether the filter picks a record. It ignores Accounts.
func (f *Filter) Matches(r *sts.Record) bool {
	if !f.matchesFields(r) {
		return false
	}
	if f.Text == "" {
		return true
	}
	encoded, err := strictjson.Marshal(r)
	return err == nil && bytes.Contains(encoded, needle(f.Text))
}

func (f *Filter) matchesFields(r *sts.Record) bool {
	is := func(wanted string, values ...string) bool { return wanted == "" || slices.Contains(values, wanted) }
	return r.Kind != kindSegment &&
		f.includesTime(r.Time) &&
		is(f.Account, r.Account, r.RoleAccount, accountOf(r.Resource)) &&
		is(f.Principal, r.Principal, r.Caller) &&
		is(f.Token, r.TokenID, r.CallerTokenID) &&
		is(f.APIKey, r.APIKeyID, r.CallerAPIKeyID) &&
		is(f.Role, r.Role) &&
		is(f.Action, r.Action) &&
		is(f.Code, string(r.Code)) &&
		is(f.RequestID, r.RequestID) &&
		f.includesResource(r) &&
		(len(f.Kinds) == 0 || slices.Contains(f.Kinds, r.Kind)) &&
		(f.Allowed == nil || *f.Allowed == r.Allowed)
}

func (f *Filter) includesResource(r *sts.Record) bool {
	if f.Resource == "" {
		return true
	}
	pattern := arn.Wildcard(f.Resource)
	return pattern.Match(r.Resource) || pattern.Match(r.About)
}

func (f *Filter) includesTime(t time.Time) bool {
	return !t.Before(f.Since) && (f.Until.IsZero() || t.Before(f.Until))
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
