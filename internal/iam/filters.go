package iam

import (
	"context"
	"maps"
	"net/url"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/rules"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// filterKinds has the filters, of lists and of the audit log, whose values are ids.
var filterKinds = map[string]*object.Kind{
	"principal":    object.Principals,
	"principal_id": object.Principals,
	"groups":       object.Principals,
	"role":         object.Roles,
	"role_id":      object.Roles,
	"api_key":      object.APIKeys,
	"api_key_id":   object.APIKeys,
}

// FilterKind returns the kind whose id a filter takes, or nil.
func FilterKind(filter string) *object.Kind { return filterKinds[filter] }

// ResolveFilters returns the query of a list, or of a search of the audit log, with ids in place of qualified names.
func (r *Registry) ResolveFilters(ctx context.Context, authority *sts.Authority, query url.Values) (url.Values, error) {
	t := r.engine.Read(ctx)
	by := txn.Author{Authority: authority}
	resolved := maps.Clone(query)
	for name, values := range query {
		k := filterKinds[name]
		if name == "value" {
			k = object.RevokedKinds[query.Get("claim")]
		}
		if k == nil || len(values) != 1 || !object.IsQualified(values[0]) {
			continue
		}
		id, err := resolveFilter(t, by, k, name, strings.TrimSpace(values[0]))
		if err != nil {
			return nil, err
		}
		resolved.Set(name, id)
	}
	return resolved, nil
}

// resolveFilter returns the id that a qualified name in a filter stands for, or else the text as it is.
func resolveFilter(t *rules.Transaction, by txn.Author, k *object.Kind, filter, text string) (string, error) {
	found, err := t.LoadNamed(by, k, text)
	if err != nil {
		return "", err
	}
	if filter == "groups" {
		// The text may be a plain label, whose meaning no other account's objects may change.
		group, exists := found.ObjectOrNil().(*object.Principal)
		if !exists || !group.IsGroup() || !t.Can(by, k, "Get", group) {
			return text, nil
		}
	}
	if found != nil {
		return found.ID(), nil
	}
	// Records and revocations outlive the objects that they name.
	wanted, _ := object.ParseQualified(text)
	former, err := t.FormerAccount(k, wanted.Name)
	if err != nil {
		return "", err
	}
	if k == object.Roles && object.IsBuiltInRole(wanted.Name) {
		former = sts.SystemAccount
	}
	if former != "" && former == wanted.Account {
		return wanted.Name, nil
	}
	return text, nil
}
