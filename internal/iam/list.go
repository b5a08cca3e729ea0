package iam

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/suggest"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const defaultPageSize, maxPageSize = 100, 1000

// A Page is some objects in the order of their ids.
type Page struct {
	Objects []json.RawMessage
	// NextToken is empty on the last page.
	NextToken string
}

// A listing is a parsed query.
type listing struct {
	size    int
	after   string
	account string
	filters []func(object map[string]any) bool
}

// List returns a page of objects. The query has page_size, page_token, any of
// the kind's fields, and label and tag as key=value; all must match.
func (r *Registry) List(ctx context.Context, caller sts.Caller, k *Kind, query url.Values) (*Page, error) {
	if _, err := r.service.Authenticate(caller); err != nil {
		return nil, err
	}
	l, err := parseListing(k, query)
	if err != nil {
		return nil, err
	}
	if _, err := r.service.Authorize(ctx, caller, k.action("List"), sts.ObjectARN(l.account, "list", k.Name+"s")); err != nil {
		return nil, err
	}
	prefix, indexed := reference{k, ""}.key(), l.account != "" && l.account != sts.SystemAccount
	if indexed {
		prefix = reference{Accounts, l.account}.users() + reference{k, ""}.String()
	}
	page, last := &Page{Objects: []json.RawMessage{}}, ""
	for after := prefix + l.after; ; {
		items, err := r.store.Scan(ctx, prefix, after, max(l.size+1, defaultPageSize))
		if err != nil || len(items) == 0 {
			return page, err
		}
		for _, item := range items {
			id := strings.TrimPrefix(item.Key, prefix)
			if after = item.Key; indexed {
				if item, err = r.store.Get(ctx, reference{k, id}.key()); err != nil {
					return nil, err
				}
			}
			switch object, err := l.match(item.Value, r.now()); {
			case err != nil:
				return nil, err
			case object == nil:
			case len(page.Objects) == l.size:
				page.NextToken = base64.RawURLEncoding.EncodeToString([]byte(k.Name + "/" + last))
				return page, nil
			default:
				page.Objects, last = append(page.Objects, object), id
			}
		}
	}
}

// match returns the object in a stored value, if there is one and it passes the filters.
func (l *listing) match(value []byte, now time.Time) (json.RawMessage, error) {
	var s stored
	var fields map[string]any
	if value == nil {
		return nil, nil
	}
	if err := strictjson.UnmarshalOwn(value, &s); err != nil || s.expired(now) {
		return nil, err
	} else if l.filters == nil {
		return s.JSON, nil
	}
	if err := strictjson.UnmarshalOwn(s.JSON, &fields); err != nil {
		return nil, err
	}
	if slices.ContainsFunc(l.filters, func(passes func(map[string]any) bool) bool { return !passes(fields) }) {
		return nil, nil
	}
	return s.JSON, nil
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
	case name == "label", name == "tag" && k == Resources:
		key, want, hasValue := strings.Cut(value, "=")
		l.filters = append(l.filters, func(object map[string]any) bool {
			pairs, _ := object[name+"s"].(map[string]any)
			return pairs[key] == want || (!hasValue && pairs[key] != nil)
		})
	case slices.Contains(k.Fields, name):
		l.filters = append(l.filters, func(object map[string]any) bool {
			list, isList := object[name].([]any)
			return slices.Contains(list, any(value)) || (!isList && fmt.Sprint(cmp.Or(object[name], any(""))) == value)
		})
		if strings.HasSuffix(name, "account_id") && value != "" {
			l.account = value
			return checkID(name, value)
		}
	default:
		return invalid("unknown parameter %.64q%s", name, suggest.HintOrList(name, append([]string{"page_size", "page_token", "label"}, k.Fields...)))
	}
	return nil
}
