package console

import (
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/access"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

type objectPage struct {
	form
	Kind *object.Kind
	Noun string
	ID   string
	ETag string
	// Facts are the short fields, and Texts the policies and other long ones.
	Facts   []cell
	Texts   []cell
	Related []navLink

	// BuiltIn is for a role, and Human for a principal.
	BuiltIn bool
	Human   bool
	// These are for a resource.
	Access       *access.Access
	Unregistered bool
	HasSecret    bool
}

// serverSetFields are shown after the fields that a user can edit.
var serverSetFields = []string{"owner_account_id", "last_used_at", "created_by", "created_at", "updated_at"}

func (r *request) object() error {
	return r.renderObject(form{})
}

// renderObject shows an object. failed has the error of an action on it, if there was one.
func (r *request) renderObject(failed form) error {
	kind, err := r.kind()
	if err != nil {
		return err
	}
	id := r.param("id")
	page := objectPage{
		form:    failed,
		Kind:    kind,
		Noun:    kindNoun(kind),
		ID:      id,
		BuiltIn: kind == object.Roles && slices.Contains(object.BuiltInRoles(), id),
	}
	if kind == object.Resources && r.may(iam.ActionGetAccess) {
		page.Access, _ = r.Registry.Access(r.ctx, r.caller, id, "") // If this fails, the page still shows the rest.
	}
	entry, err := r.Registry.Get(r.ctx, r.caller, kind, id)
	page.Unregistered = page.Access != nil && !page.Access.Registered
	if page.Unregistered {
		// There is no object, but the page can still show who can reach the ARN.
		return r.render("object", id, page)
	}
	if err != nil {
		return err
	}

	stored := decodeObject(entry.JSON)
	page.ETag = entry.ETag
	page.HasSecret = stored["has_secret"] == true
	page.Human = stored["principal_type"] == "human"
	page.addEditableFields(apply.Declared(entry.JSON))
	for _, name := range serverSetFields {
		if stored[name] != nil && !page.BuiltIn {
			page.Facts = append(page.Facts, newCell(name, stored[name]))
		}
	}
	isGroup := stored["principal_type"] == "group"
	page.Related = slices.Concat(r.relatedLists(kind, id, isGroup), r.relatedRecords(kind, id))
	return r.render("object", id, page)
}

func (p *objectPage) addEditableFields(obj map[string]any) {
	for _, f := range fieldsOf(p.Kind) {
		value := obj[f.name]
		isPageTitle := f.name == "id" || f.name == "arn"
		if value == nil || isPageTitle {
			continue
		}
		if f.isLong() {
			p.Texts = append(p.Texts, cell{Label: f.label, Text: f.format(value)[0]})
			continue
		}
		c := newCell(f.name, value)
		c.Label = f.label
		p.Facts = append(p.Facts, c)
	}
}

// relatedLists returns links to the objects that refer to one.
func (r *request) relatedLists(kind *object.Kind, id string, isGroup bool) []navLink {
	var links []navLink
	add := func(title string, listed *object.Kind, filter string) {
		if r.may(listed.Action("List")) {
			links = append(links, navLink{Title: title, Link: link("list", "view", listed.Name, filter, id)})
		}
	}
	switch {
	case kind == object.Accounts:
		add("Principals", object.Principals, "account_id")
		add("Roles", object.Roles, "account_id")
		add("Resources", object.Resources, "account_id")
	case isGroup:
		add("Members", object.Principals, "groups")
		add("Bindings", object.Bindings, "principal_id")
	case kind == object.Principals:
		add("Bindings", object.Bindings, "principal_id")
		add("API keys", object.APIKeys, "principal_id")
	case kind == object.Roles:
		add("Bindings", object.Bindings, "role_id")
	}
	return links
}

// auditFilters has, for each kind that decisions name, the filter that finds them in the audit log.
var auditFilters = map[*object.Kind]string{
	object.Accounts:   "account",
	object.Principals: "principal",
	object.Roles:      "role",
	object.Resources:  "resource",
	object.APIKeys:    "api_key",
}

// relatedRecords returns links to the audit records about an object.
func (r *request) relatedRecords(kind *object.Kind, id string) []navLink {
	if !r.may(sts.ActionReadAudit) {
		return nil
	}
	var links []navLink
	if filter := auditFilters[kind]; filter != "" {
		links = append(links, navLink{Title: "Decisions", Link: link("audit", filter, id)})
	}
	resource := "*:iam/" + kind.Name + "/" + id
	if arn.Is(id) {
		resource = id
	}
	return append(links, navLink{Title: "History", Link: link("audit", "kind", "change", "resource", resource)})
}
