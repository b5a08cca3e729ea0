package iam

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	defaultPageSize = 100
	maxPageSize     = 1000
)

// A listQuery is the parsed query of a list.
type listQuery struct {
	kind *object.Kind
	size int
	// after is the position of the last object on the page before.
	after string
	// account is set if a filter limits the list to one.
	account string
	builtIn bool
	filters []filter
}

// A filter reports whether an object, given as its JSON fields, belongs in a list.
type filter func(fields map[string]any) bool

func parseListQuery(k *object.Kind, query url.Values) (*listQuery, error) {
	q := &listQuery{kind: k, size: defaultPageSize}
	for name, values := range query {
		if len(values) > 1 && name != "label" && name != "tag" {
			return nil, object.Invalid("%.64s is given more than once", name)
		}
		if len(values) > 0 && !slices.Contains(k.ListParameters(), name) {
			return nil, object.Invalid("unknown parameter %.64q%s", name, suggest.HintOrList(name, k.ListParameters()))
		}
		for _, value := range values {
			if err := q.set(name, value); err != nil {
				return nil, err
			}
		}
	}
	return q, nil
}

// set takes one of the kind's list parameters.
func (q *listQuery) set(name, value string) error {
	switch name {
	case "page_size":
		return q.setPageSize(value)
	case "page_token":
		return q.setPageToken(value)
	case "builtin":
		q.builtIn = value == "true"
	case "search":
		q.filters = append(q.filters, searchFilter(q.kind, value))
	case "label":
		q.filters = append(q.filters, pairFilter("labels", value))
	case "tag":
		q.filters = append(q.filters, pairFilter("tags", value))
	default:
		return q.setField(name, value)
	}
	return nil
}

func (q *listQuery) setPageSize(value string) error {
	size, err := strconv.Atoi(value)
	if err != nil || size < 1 {
		return object.Invalid("page_size must be a number from 1 to %d", maxPageSize)
	}
	if size > maxPageSize {
		return api.Errorf(api.LimitExceeded, "page_size is %d, and the limit is %d", size, maxPageSize)
	}
	q.size = size
	return nil
}

// pageToken returns the token of the page that follows a position.
func (q *listQuery) pageToken(position string) string {
	return base64.RawURLEncoding.EncodeToString([]byte(q.kind.Name + "/" + position))
}

func (q *listQuery) setPageToken(token string) error {
	if token == "" {
		return nil
	}
	decoded, err := base64.RawURLEncoding.DecodeString(token)
	position, isOfKind := strings.CutPrefix(string(decoded), q.kind.Name+"/")
	if err != nil || !isOfKind {
		return object.Invalid("page_token is not the next_page_token of a list of %ss", q.kind.Name)
	}
	q.after = position
	return nil
}

func (q *listQuery) setField(name, value string) error {
	if name == "account_id" && q.kind == object.Resources {
		name = "owner_account_id"
	}
	q.filters = append(q.filters, fieldFilter(name, value))
	if strings.HasSuffix(name, "account_id") && value != "" {
		q.account = value
		return object.CheckID(name, value)
	}
	return nil
}

// fieldFilter matches a field that has the value, or that is a list which contains it.
func fieldFilter(name, value string) filter {
	return func(fields map[string]any) bool {
		switch field := fields[name].(type) {
		case nil:
			return value == ""
		case []any:
			return slices.Contains(field, any(value))
		default:
			return fmt.Sprint(field) == value
		}
	}
}

// searchFilter matches an object that has the text, in any case, in one of the fields that tables show.
func searchFilter(k *object.Kind, text string) filter {
	searched := append([]string{"id", "name", "description"}, k.Fields...)
	text = strings.ToLower(text)
	return func(fields map[string]any) bool {
		return slices.ContainsFunc(searched, func(name string) bool {
			value, _ := fields[name].(string)
			return strings.Contains(strings.ToLower(value), text)
		})
	}
}

// pairFilter matches the labels or tags in a field against "key=value", or against "key" for any value.
func pairFilter(name, pair string) filter {
	key, want, hasValue := strings.Cut(pair, "=")
	return func(fields map[string]any) bool {
		pairs, _ := fields[name].(map[string]any)
		if !hasValue {
			return pairs[key] != nil
		}
		return pairs[key] == want
	}
}

func (q *listQuery) matches(shown json.RawMessage) bool {
	if len(q.filters) == 0 {
		return true
	}
	var fields map[string]any
	if strictjson.UnmarshalOwn(shown, &fields) != nil {
		return false
	}
	for _, passes := range q.filters {
		if !passes(fields) {
			return false
		}
	}
	return true
}
