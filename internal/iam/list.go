package iam

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"iter"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const defaultPageSize, maxPageSize = 100, 1000

// A Page is some objects in the order of their ids.
type Page struct {
	Objects []json.RawMessage
	// NextToken is empty on the last page.
	NextToken string
	// Warnings name the accounts in which a guardrail hid objects from this page.
	Warnings []string
}

// A listing is a parsed query.
type listing struct {
	size    int
	after   string
	account string
	builtIn bool
	filters []func(object map[string]any) bool
}

// List returns a page of the objects that the caller may list. The query has page_size,
// page_token, any of the kind's fields, and label and tag as key=value; all must match.
func (r *Registry) List(ctx context.Context, caller sts.Caller, k *Kind, query url.Values) (*Page, error) {
	authority, err := r.service.AuthorizeAnywhere(ctx, caller, k.Action("List"))
	if err != nil {
		return nil, err
	}
	query, err = r.ResolveFilters(ctx, authority, query)
	if err != nil {
		return nil, err
	}
	l, err := parseListing(k, query)
	if err != nil {
		return nil, err
	}
	page := &Page{Objects: []json.RawMessage{}}
	if l.builtIn {
		for _, id := range BuiltInRoles() {
			page.Objects = append(page.Objects, builtIn[id].json())
		}
		return page, nil
	}
	action := k.Action("List")
	hiddenIn := map[string]bool{}
	last := ""
	for found, err := range r.reachable(ctx, authority, k, l) {
		if err != nil {
			return nil, err
		}
		target := r.directory.target(k, found.object)
		code, err := authority.Refusal(action, target)
		if err != nil {
			return nil, err
		}
		if code == api.GuardrailDenied {
			hiddenIn[target.ARN.Account] = true
		}
		if code != "" || k == Accounts && found.object.meta().ID == sts.SystemAccount {
			continue
		}
		shown, err := r.present(ctx, found.stored)
		if err != nil {
			return nil, err
		}
		if !l.matches(shown) {
			continue
		}
		if len(page.Objects) == l.size {
			page.NextToken = base64.RawURLEncoding.EncodeToString([]byte(k.Name + "/" + last))
			break
		}
		page.Objects = append(page.Objects, shown)
		last = found.position
	}
	page.Warnings = guardrailWarnings(action, "objects are left out", slices.Collect(maps.Keys(hiddenIn)))
	return page, nil
}

// A listed is an object, with its place in a listing: the account that was walked, if any, and its id.
type listed struct {
	*stored
	position string
}

// reachable yields, from where a listing left off, the objects of the accounts in which the caller may list some.
func (r *Registry) reachable(ctx context.Context, authority *sts.Authority, k *Kind, l *listing) iter.Seq2[listed, error] {
	accounts, everywhere := authority.Reaches(k.Action("List"))
	if l.account != "" && l.account != sts.SystemAccount && (everywhere || slices.Contains(accounts, l.account)) {
		accounts = []string{l.account}
	} else if everywhere || slices.Contains(accounts, sts.SystemAccount) {
		accounts = []string{""}
	}
	from, after, _ := strings.Cut(l.after, "/")
	return func(yield func(listed, error) bool) {
		for _, account := range accounts {
			if account < from {
				continue
			} else if account > from {
				after = ""
			}
			for s, err := range r.inAccount(ctx, k, account, after) {
				if err != nil {
					yield(listed{}, err)
					return
				}
				if !yield(listed{s, account + "/" + s.object.meta().ID}, nil) {
					return
				}
			}
		}
	}
}

// inAccount yields, in the order of their ids and after the one given, an account's objects or with none all.
func (r *Registry) inAccount(ctx context.Context, k *Kind, account, after string) iter.Seq2[*stored, error] {
	prefix, t := reference{k, ""}.key(), r.begin(ctx)
	if account != "" {
		prefix = reference{Accounts, account}.users() + reference{k, ""}.String()
	}
	return func(yield func(*stored, error) bool) {
		if k == Accounts && account != "" {
			if s, err := t.load(k, account); after == "" && (s != nil || err != nil) {
				yield(s, err)
			}
			return
		}
		for item, err := range store.After(ctx, r.store, prefix, prefix+after) {
			var s *stored
			if err == nil && account != "" {
				s, err = t.load(k, strings.TrimPrefix(item.Key, prefix))
			} else if err == nil {
				s, err = decodeStored(k, item)
			}
			if (err != nil || s != nil && !s.expired(t.now)) && !yield(s, err) {
				return
			}
		}
	}
}

func (l *listing) matches(object json.RawMessage) bool {
	var fields map[string]any
	return l.filters == nil || strictjson.UnmarshalOwn(object, &fields) == nil &&
		!slices.ContainsFunc(l.filters, func(passes func(map[string]any) bool) bool { return !passes(fields) })
}

func parseListing(k *Kind, query url.Values) (*listing, error) {
	l := &listing{size: defaultPageSize}
	for name, values := range query {
		if len(values) > 1 && name != "label" && name != "tag" {
			return nil, invalid("%.64s is given more than once", name)
		}
		for _, value := range values {
			if err := l.set(k, name, value); err != nil {
				return nil, err
			}
		}
	}
	return l, nil
}

func (l *listing) set(k *Kind, name, value string) (err error) {
	if name == "account_id" && k == Resources {
		name = "owner_account_id"
	}
	switch {
	case name == "page_size":
		if l.size, err = strconv.Atoi(value); err != nil || l.size < 1 {
			return invalid("page_size must be a number from 1 to %d", maxPageSize)
		} else if l.size > maxPageSize {
			return api.Errorf(api.LimitExceeded, "page_size is %d, and the limit is %d", l.size, maxPageSize)
		}
	case name == "page_token":
		raw, err := base64.RawURLEncoding.DecodeString(value)
		var ours bool
		if l.after, ours = strings.CutPrefix(string(raw), k.Name+"/"); value != "" && (err != nil || !ours) {
			return invalid("page_token is not the next_page_token of a list of %ss", k.Name)
		}
	case name == "builtin" && k == Roles:
		l.builtIn = value == "true"
	case name == "search":
		l.filters = append(l.filters, func(object map[string]any) bool {
			return slices.ContainsFunc(append([]string{"id", "name", "description"}, k.Fields...), func(field string) bool {
				text, _ := object[field].(string)
				return strings.Contains(strings.ToLower(text), strings.ToLower(value))
			})
		})
	case name == "label", name == "tag" && k == Resources:
		key, want, hasValue := strings.Cut(value, "=")
		l.filters = append(l.filters, func(object map[string]any) bool {
			pairs, _ := object[name+"s"].(map[string]any)
			return pairs[key] == want || (!hasValue && pairs[key] != nil)
		})
	case slices.Contains(k.Fields, name), name == "groups" && k == Principals, name == "has_secret" && k == Resources:
		l.filters = append(l.filters, func(object map[string]any) bool {
			list, isList := object[name].([]any)
			return slices.Contains(list, any(value)) || (!isList && fmt.Sprint(cmp.Or(object[name], any(""))) == value)
		})
		if strings.HasSuffix(name, "account_id") && value != "" {
			l.account = value
			return checkID(name, value)
		}
	default:
		return invalid("unknown parameter %.64q%s", name, suggest.HintOrList(name, k.ListParameters()))
	}
	return nil
}

// ListParameters returns the names that [Registry.List] takes.
func (k *Kind) ListParameters() []string {
	own := map[*Kind][]string{Roles: {"builtin"}, Resources: {"tag", "account_id", "has_secret"}, Principals: {"groups"}}
	return slices.Concat([]string{"page_size", "page_token", "label", "search"}, k.Fields, own[k])
}
