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

// A Filter selects records. A field that is zero selects all.
type Filter struct {
	// Until is excluded.
	Since, Until time.Time
	// Accounts selects the records that any of them is a party to. Account does the same for one.
	Accounts []string
	Account  string
	// Principal, Token and APIKey also match those of the record's caller.
	Principal, Token, APIKey string
	// Resource may contain the wildcard *.
	Role, Resource, Action, Code, RequestID string
	Kinds                                   []string
	Allowed                                 *bool
	// Text is looked for anywhere in a record's JSON.
	Text string
}

// jsonEscaped returns text as it is written in a line, without the quotes.
func jsonEscaped(text string) []byte {
	quoted, _ := strictjson.Marshal(text) // a string always encodes
	return quoted[1 : len(quoted)-1]
}

// requiredTexts returns texts that the line of every matching record contains.
// A scan does not decode a line that lacks one.
func (f *Filter) requiredTexts() [][]byte {
	wanted := []string{f.Account, f.Principal, f.Token, f.APIKey, f.Role, f.Action, f.Code, f.RequestID}
	var all [][]byte
	for _, text := range append(wanted, strings.Split(f.Resource, "*")...) {
		if text != "" {
			all = append(all, jsonEscaped(text))
		}
	}
	if f.Allowed != nil {
		all = append(all, []byte(`"allowed":`+strconv.FormatBool(*f.Allowed)))
	}
	return all
}

// isOfAccounts reports, without decoding it, whether a line names one of the filter's Accounts as a party.
// It reads only the fields before "allowed". Those are plain strings, so no caller's text can pass for one.
func (f *Filter) isOfAccounts(text []byte) bool {
	if len(f.Accounts) == 0 {
		return true
	}
	head, _, _ := bytes.Cut(text, []byte(`,"allowed":`))
	account := stringField(head, `,"account":"`)
	roleAccount := stringField(head, `,"role_account":"`)
	resourceAccount := accountOf(string(stringField(head, `,"resource":"`)))
	return slices.ContainsFunc(f.Accounts, func(wanted string) bool {
		return wanted == string(account) || wanted == string(roleAccount) || wanted == resourceAccount
	})
}

// stringField returns what follows a field's opening, up to the closing quote, with any escapes as they are.
func stringField(text []byte, opening string) []byte {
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

// Matches reports whether the filter selects a record. It ignores Accounts.
func (f *Filter) Matches(r *sts.Record) bool {
	if !f.matchesFields(r) {
		return false
	}
	if f.Text == "" {
		return true
	}
	encoded, err := strictjson.Marshal(r)
	return err == nil && bytes.Contains(encoded, jsonEscaped(f.Text))
}

func (f *Filter) matchesFields(r *sts.Record) bool {
	if r.Kind == kindSegment || !f.includesTime(r.Time) {
		return false
	}
	return f.matchesParties(r) && f.matchesRequest(r) && f.matchesResult(r)
}

func (f *Filter) matchesParties(r *sts.Record) bool {
	return emptyOrAmong(f.Account, r.Account, r.RoleAccount, accountOf(r.Resource)) &&
		emptyOrAmong(f.Principal, r.Principal, r.Caller) &&
		emptyOrAmong(f.Token, r.TokenID, r.CallerTokenID) &&
		emptyOrAmong(f.APIKey, r.APIKeyID, r.CallerAPIKeyID) &&
		emptyOrAmong(f.Role, r.Role)
}

func (f *Filter) matchesRequest(r *sts.Record) bool {
	if len(f.Kinds) > 0 && !slices.Contains(f.Kinds, r.Kind) {
		return false
	}
	return emptyOrAmong(f.Action, r.Action) && emptyOrAmong(f.RequestID, r.RequestID) && f.includesResource(r)
}

func (f *Filter) matchesResult(r *sts.Record) bool {
	if f.Allowed != nil && *f.Allowed != r.Allowed {
		return false
	}
	return emptyOrAmong(f.Code, string(r.Code))
}

func emptyOrAmong(wanted string, values ...string) bool {
	return wanted == "" || slices.Contains(values, wanted)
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

// accountOf returns the account in an ARN, or "" for another kind of name. It does not validate the ARN.
func accountOf(resource string) string {
	rest, isARN := strings.CutPrefix(resource, "arn:trustee:")
	if !isARN {
		return ""
	}
	_, rest, _ = strings.Cut(rest, ":")
	account, _, _ := strings.Cut(rest, ":")
	return account
}
