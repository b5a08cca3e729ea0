package console

import (
	"encoding/json"
	"maps"
	"net/url"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	// rowsPerPage is the page_size of lists and of the audit log.
	rowsPerPage    = "50"
	maxTagsPerCell = 8
)

type listPage struct {
	form
	View     view
	Headings []string
	Rows     [][]cell
	Warnings []string
	// Narrowed are the filters that came with a link, and have no input on the page.
	Narrowed []row
	// New is the link that creates an object, if the page offers one.
	New      string
	NewLabel string
	// Next and First are links to other pages of the list.
	Next  string
	First string
}

func (r *request) list() error {
	i := slices.IndexFunc(views, func(v view) bool { return v.Name == r.param("view") })
	if i < 0 {
		return api.Errorf(api.NotFound, "there is no such list")
	}
	v := views[i]
	query, narrowed := r.listQuery(v)
	page := listPage{form: form{Values: r.form}, View: v, Narrowed: narrowed}

	found, err := r.Registry.List(r.ctx, r.caller, v.Kind, query)
	switch {
	case api.CodeOf(err) == api.InvalidRequest:
		found = new(iam.Page)
		page.form = r.formWithError("", err)
	case err != nil:
		return err
	}
	// The system has guardrails too, but is not among the listed accounts.
	isUnfilteredFirstPage := len(query) == 1 // It has only page_size.
	if v.Name == "guardrails" && isUnfilteredFirstPage && r.canReadSystemAccount() {
		system, err := r.Registry.Get(r.ctx, r.caller, object.Accounts, sts.SystemAccount)
		if err != nil {
			return err
		}
		found.Objects = slices.Insert(found.Objects, 0, system.JSON)
	}

	page.Headings = v.headings()
	for _, obj := range found.Objects {
		page.Rows = append(page.Rows, v.cells(obj))
	}
	page.Warnings = found.Warnings
	page.Next, page.First = r.pageLinks(found.NextToken)
	if r.may(v.Kind.Action("Create")) {
		page.New, page.NewLabel = v.createLink()
	}
	return r.render("list", v.Title, page)
}

// listQuery returns the query for the registry, and those of its filters that the page has no input for.
func (r *request) listQuery(v view) (query url.Values, narrowed []row) {
	query = url.Values{"page_size": {rowsPerPage}}
	for _, name := range slices.Sorted(maps.Keys(r.form)) {
		value := r.param(name)
		if name == "view" || value == "" {
			continue
		}
		query.Set(name, value)
		if !slices.Contains([]string{"search", "page_token", "account_id"}, name) {
			narrowed = append(narrowed, row{Name: name, Value: value})
		}
	}
	if v.filterField != "" {
		query.Set(v.filterField, v.filterValue)
	}
	return query, narrowed
}

func (r *request) canReadSystemAccount() bool {
	target := sts.Target{ARN: sts.ObjectARN("", object.Accounts.Name, sts.SystemAccount)}
	return r.authority.Can(object.Accounts.Action("Get"), target)
}

// createLink returns the view's button for a new object. to is "" if the view has none.
func (v view) createLink() (to, label string) {
	editor := link("edit", "kind", v.Kind.Name, v.filterField, v.filterValue)
	switch v.Name {
	case "guardrails", "secrets":
		return "", ""
	case "revocation":
		return link("revoke"), "New revocation"
	case "resource":
		return editor, "Register an ARN"
	case "groups":
		return editor, "New group"
	default:
		return editor, "New " + kindNoun(v.Kind)
	}
}

func (v view) headings() []string {
	headings := []string{"ID"}
	if v.Kind == object.Resources {
		headings = []string{"ARN"}
	}
	for _, column := range v.columns {
		headings = append(headings, heading(column))
	}
	return headings
}

// cells returns one object's row of the table.
func (v view) cells(encoded json.RawMessage) []cell {
	obj := decodeObject(encoded)
	id := formatValue(obj["id"])
	cells := []cell{{Text: id, Link: objectLink(v.Kind.Name, id)}}
	for _, column := range v.columns {
		value := obj[column]
		if policyKinds[column] != "" {
			// A policy is too long for a table, which shows only whether there is one.
			value = value != nil
		}
		c := newCell(column, value)
		if len(c.Tags) > maxTagsPerCell {
			c.Tags = append(c.Tags[:maxTagsPerCell], "…")
		}
		cells = append(cells, c)
	}
	return cells
}

// decodeObject returns all fields of an object, including those that the server sets.
func decodeObject(encoded json.RawMessage) map[string]any {
	var obj map[string]any
	_ = strictjson.UnmarshalOwn(encoded, &obj) // The registry has just encoded it.
	return obj
}
