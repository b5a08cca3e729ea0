package iam

import (
	"context"
	"encoding/json"
	"iter"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A Page is some objects in the order of their ids.
type Page struct {
	Objects []json.RawMessage
	// NextToken is empty on the last page.
	NextToken string
	// Warnings name the accounts in which a guardrail hid objects from this page.
	Warnings []string
}

// List returns a page of the objects that the caller may list. The query has page_size,
// page_token, any of the kind's fields, and label and tag as key=value; all must match.
func (r *Registry) List(ctx context.Context, caller sts.Caller, k *object.Kind, query url.Values) (*Page, error) {
	authority, err := r.service.AuthorizeAnywhere(ctx, caller, k.Action("List"))
	if err != nil {
		return nil, err
	}
	query, err = r.ResolveFilters(ctx, authority, query)
	if err != nil {
		return nil, err
	}
	q, err := parseListQuery(k, query)
	if err != nil {
		return nil, err
	}
	if q.builtIn {
		return builtInRolesPage(), nil
	}
	return r.readPage(ctx, authority, q)
}

func builtInRolesPage() *Page {
	page := new(Page)
	for _, id := range object.BuiltInRoles() {
		page.Objects = append(page.Objects, object.BuiltInRole(id).JSON())
	}
	return page
}

func (r *Registry) readPage(ctx context.Context, authority *sts.Authority, q *listQuery) (*Page, error) {
	page := &Page{Objects: []json.RawMessage{}}
	action := q.kind.Action("List")
	hiddenIn := map[string]bool{}
	lastPosition := ""
	for found, err := range r.reachable(ctx, authority, q) {
		if err != nil {
			return nil, err
		}
		target := r.directory.Target(q.kind, found.Object)
		refusal, err := authority.Refusal(action, target)
		if err != nil {
			return nil, err
		}
		if refusal == api.GuardrailDenied {
			hiddenIn[target.ARN.Account] = true
		}
		isSystemAccount := q.kind == object.Accounts && found.ID() == sts.SystemAccount
		if refusal != "" || isSystemAccount {
			continue
		}
		shown, err := r.present(ctx, found.Stored)
		if err != nil {
			return nil, err
		}
		if !q.matches(shown) {
			continue
		}
		if len(page.Objects) == q.size {
			page.NextToken = q.pageToken(lastPosition)
			break
		}
		page.Objects = append(page.Objects, shown)
		lastPosition = found.position
	}
	page.Warnings = guardrailWarnings(action, "objects are left out", slices.Collect(maps.Keys(hiddenIn)))
	return page, nil
}

// A listedObject is an object with its position in a list.
type listedObject struct {
	*object.Stored
	// position is "<account>/<id>". The account is the one that was scanned, and empty if all were.
	position string
}

// reachable yields, from where a list left off, the objects of the accounts in which the caller may list some.
func (r *Registry) reachable(
	ctx context.Context, authority *sts.Authority, q *listQuery,
) iter.Seq2[listedObject, error] {
	accounts := accountsToScan(authority, q)
	lastAccount, lastID, _ := strings.Cut(q.after, "/")
	t := r.engine.Read(ctx)
	return func(yield func(listedObject, error) bool) {
		for _, account := range accounts {
			if account < lastAccount {
				continue
			}
			after := ""
			if account == lastAccount {
				after = lastID
			}
			for s, err := range t.ListUntracked(q.kind, account, after) {
				if err != nil {
					yield(listedObject{}, err)
					return
				}
				if !yield(listedObject{Stored: s, position: account + "/" + s.ID()}, nil) {
					return
				}
			}
		}
	}
}

// accountsToScan returns, in order, the accounts that can have objects of the list. The empty one stands for all.
func accountsToScan(authority *sts.Authority, q *listQuery) []string {
	accounts, everywhere := authority.Reaches(q.kind.Action("List"))
	filtersByTenant := q.account != "" && q.account != sts.SystemAccount
	if filtersByTenant && (everywhere || slices.Contains(accounts, q.account)) {
		return []string{q.account}
	}
	if everywhere || slices.Contains(accounts, sts.SystemAccount) {
		return []string{""}
	}
	return accounts
}
