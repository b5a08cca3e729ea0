package console

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A view is a list of one kind of object.
type view struct {
	section     string // of the menu, if it begins one
	Name, Title string
	Kind        *iam.Kind
	// filter is a name and a value that all its objects have.
	filter  []string
	columns []string
	Purpose string
}

var views = []view{
	{"Policy", "role", "Roles", iam.Roles, nil, []string{"account_id", "name", "accept_risks"}, "Who may have a session, and what it may do."},
	{"", "resource", "Resources", iam.Resources, nil, []string{"project", "tags", "policy", "has_secret"}, "Registered ARNs, with their tags and their owners' policies."},
	{"", "reference-set", "Reference sets", iam.ReferenceSets, nil, []string{"account_id", "name", "releases"}, "The releases that approved() admits."},
	{"", "guardrails", "Guardrails", iam.Accounts, nil, []string{"name", "guardrails"}, "Deny rules of an account, or of the system, that no role overrides."},
	{"", "secrets", "Secrets", iam.Resources, []string{"has_secret", "true"}, []string{"project", "tags", "policy"}, "Resources that hold a sealed secret. Open any resource to give it one."},
	{"", "revocation", "Revocations", iam.Revocations, nil, []string{"claim", "value", "account_id", "reason"}, "What is refused, whatever a policy says."},
	{"Identity", "account", "Accounts", iam.Accounts, nil, []string{"name", "description"}, "Each is the boundary of a tenant."},
	{"", "principal", "Principals", iam.Principals, nil, []string{"account_id", "principal_type", "name", "project", "enabled"}, "People, services and guests."},
	{"", "groups", "Groups", iam.Principals, []string{"principal_type", "group"}, []string{"account_id", "name", "enabled"}, "A group's bindings count for its members."},
	{"", "binding", "Bindings", iam.Bindings, nil, []string{"principal_id", "role_id", "scope", "expires_at", "enabled"}, "Each gives a role to a principal or a group, within a scope."},
	{"", "api-key", "API keys", iam.APIKeys, nil, []string{"principal_id", "scopes", "expires_at", "last_used_at", "enabled"}, "Each buys short tokens for its principal."},
}

func noun(k *iam.Kind) string {
	return strings.NewReplacer("api-", "API ", "-", " ").Replace(k.Name)
}

func heading(member string) string {
	special := map[string]string{"id": "ID", "arn": "ARN", "principal_type": "Type", "has_secret": "Secret", "accept_risks": "Accepted risks", "last_used_at": "Last used", "expires_at": "Expires"}
	return cmp.Or(special[member], sentence(strings.ReplaceAll(strings.TrimSuffix(member, "_id"), "_", " ")))
}

// A cell is one value of an object, as a table or a page shows it.
type cell struct {
	Label, Text, Link string
	Tags              []string
	Risky, Code       bool
}

func cellOf(member string, value any) cell {
	c := cell{Label: heading(member), Risky: member == "accept_risks"}
	switch value := value.(type) {
	case nil:
	case string:
		c.Text = value
	case bool:
		c.Text = map[bool]string{true: "yes", false: "no"}[value]
	case []any:
		for _, element := range value {
			if object, isObject := element.(map[string]any); isObject {
				element = cmp.Or(object["name"], object["subject"])
			}
			c.Tags = append(c.Tags, showValue(element))
		}
	case map[string]any:
		for _, name := range slices.Sorted(maps.Keys(value)) {
			c.Tags = append(c.Tags, name+"="+showValue(value[name]))
		}
	default:
		c.Text = showValue(value)
	}
	if kind := iam.KindNamed(strings.TrimSuffix(strings.TrimPrefix(member, "owner_"), "_id")); kind != nil && c.Text != "" {
		c.Link = objectLink(kind.Name, c.Text)
	} else if date, clock, isTime := strings.Cut(c.Text, "T"); isTime && strings.HasSuffix(member, "_at") && strings.HasSuffix(clock, "Z") {
		c.Text = date + " " + clock[:len("15:04:05")] + " UTC"
	}
	return c
}

type listPage struct {
	form
	View          view
	Headings      []string
	Rows          [][]cell
	New, NewLabel string
	Next, First   string
	// Narrowed are the filters that a link has brought.
	Narrowed []row
	Warnings []string
}

func (v *visit) list() error {
	const pageSize = "50"
	i := slices.IndexFunc(views, func(view view) bool { return view.Name == v.get("view") })
	if i < 0 {
		return api.Errorf(api.NotFound, "there is no such list")
	}
	page, query := listPage{form: form{Values: v.form}, View: views[i]}, url.Values{"page_size": {pageSize}}
	k, filter := page.View.Kind, page.View.filter
	for _, name := range slices.Sorted(maps.Keys(v.form)) {
		if name != "view" && v.get(name) != "" {
			if query.Set(name, v.get(name)); !slices.Contains([]string{"search", "page_token", "account_id"}, name) {
				page.Narrowed = append(page.Narrowed, row{name, v.get(name)})
			}
		}
	}
	if filter != nil {
		query.Set(filter[0], filter[1])
	}
	found, err := v.Registry.List(v.ctx, v.caller, k, query)
	if api.CodeOf(err) == api.InvalidRequest {
		found, page.form = new(iam.Page), v.failedAt("", err)
	} else if err != nil {
		return err
	}
	if page.View.Name == "guardrails" && len(query) == 1 && v.authority.Can(k.Action("Get"), sts.Target{ARN: sts.ObjectARN("", k.Name, sts.SystemAccount)}) {
		system, err := v.Registry.Get(v.ctx, v.caller, k, sts.SystemAccount)
		if err != nil {
			return err
		}
		found.Objects = slices.Insert(found.Objects, 0, system.JSON)
	}
	page.fill(found.Objects)
	page.Warnings = found.Warnings
	page.Next, page.First = v.pageLinks(found.NextToken)
	if page.NewLabel = "New " + noun(k); page.View.Name != "guardrails" && page.View.Name != "secrets" && v.may(k.Action("Create")) {
		page.New = link("edit", append([]string{"kind", k.Name}, filter...)...)
	}
	switch page.View.Name {
	case "revocation":
		page.New = strings.Replace(page.New, link("edit", "kind", k.Name), link("revoke"), 1)
	case "resource":
		page.NewLabel = "Register an ARN"
	case "groups":
		page.NewLabel = "New group"
	}
	return v.render("list", page.View.Title, page)
}

func (p *listPage) fill(objects []json.RawMessage) {
	p.Headings = []string{map[bool]string{true: "ARN", false: "ID"}[p.View.Kind == iam.Resources]}
	for _, member := range p.View.columns {
		p.Headings = append(p.Headings, heading(member))
	}
	for _, raw := range objects {
		var object map[string]any
		_ = strictjson.UnmarshalOwn(raw, &object) // the registry wrote it
		cells := []cell{{Text: showValue(object["id"]), Link: objectLink(p.View.Kind.Name, showValue(object["id"]))}}
		for _, member := range p.View.columns {
			if policyKinds[member] != "" {
				object[member] = object[member] != nil
			}
			const mostTags = 8
			c := cellOf(member, object[member])
			if len(c.Tags) > mostTags {
				c.Tags = append(c.Tags[:mostTags], "…")
			}
			cells = append(cells, c)
		}
		p.Rows = append(p.Rows, cells)
	}
}

// pageLinks returns those to the next page and to the first, where there are such.
func (v *visit) pageLinks(token string) (next, first string) {
	query := maps.Clone(v.form)
	if query.Del("page_token"); v.get("page_token") != "" {
		first = "./" + v.name + "?" + query.Encode()
	}
	if query.Set("page_token", token); token != "" {
		next = "./" + v.name + "?" + query.Encode()
	}
	return next, first
}

type objectPage struct {
	form
	Kind           *iam.Kind
	ID, ETag, Noun string
	Facts, Texts   []cell
	Related        []entry
	BuiltIn, Human bool
	// These are for a resource, which may be Unregistered.
	Access                  *iam.Access
	Unregistered, HasSecret bool
}

func (v *visit) object() error { return v.showObject(form{}) }

func (v *visit) showObject(failed form) error {
	k, err := v.kind()
	if err != nil {
		return err
	}
	page := objectPage{form: failed, Kind: k, ID: v.get("id"), Noun: noun(k), BuiltIn: k == iam.Roles && slices.Contains(iam.BuiltInRoles(), v.get("id"))}
	if k == iam.Resources && v.may(iam.ActionGetAccess) {
		page.Access, _ = v.Registry.Access(v.ctx, v.caller, page.ID, "") // without it, the page has the rest
	}
	found, err := v.Registry.Get(v.ctx, v.caller, k, page.ID)
	if page.Unregistered = page.Access != nil && !page.Access.Registered; page.Unregistered {
		return v.render("object", page.ID, page)
	} else if err != nil {
		return err
	}
	var whole map[string]any
	_ = strictjson.UnmarshalOwn(found.JSON, &whole) // the registry wrote it
	object := iam.Declared(found.JSON)
	page.ETag, page.HasSecret, page.Human = found.ETag, whole["has_secret"] == true, whole["principal_type"] == "human"
	for _, f := range fieldsOf(k) {
		switch value := object[f.member]; {
		case value == nil, f.member == "id", f.member == "arn":
		case f.shape == policy, f.shape == document && f.member != "labels" && f.member != "tags":
			page.Texts = append(page.Texts, cell{Label: f.label, Text: f.format(value)[0]})
		default:
			c := cellOf(f.member, value)
			c.Label = f.label
			page.Facts = append(page.Facts, c)
		}
	}
	for _, member := range []string{"owner_account_id", "last_used_at", "created_by", "created_at", "updated_at"} {
		if whole[member] != nil && !page.BuiltIn {
			page.Facts = append(page.Facts, cellOf(member, whole[member]))
		}
	}
	page.Related = v.related(k, page.ID, whole["principal_type"] == "group")
	return v.render("object", page.ID, page)
}

func (v *visit) related(k *iam.Kind, id string, isGroup bool) (entries []entry) {
	list := func(title string, of *iam.Kind, filter string) {
		if v.may(of.Action("List")) {
			entries = append(entries, entry{Title: title, Link: link("list", "view", of.Name, filter, id)})
		}
	}
	switch {
	case k == iam.Accounts:
		list("Principals", iam.Principals, "account_id")
		list("Roles", iam.Roles, "account_id")
		list("Resources", iam.Resources, "account_id")
	case isGroup:
		list("Members", iam.Principals, "groups")
		list("Bindings", iam.Bindings, "principal_id")
	case k == iam.Principals:
		list("Bindings", iam.Bindings, "principal_id")
		list("API keys", iam.APIKeys, "principal_id")
	case k == iam.Roles:
		list("Bindings", iam.Bindings, "role_id")
	}
	filter := map[*iam.Kind]string{iam.Accounts: "account", iam.Principals: "principal", iam.Roles: "role", iam.Resources: "resource", iam.APIKeys: "api_key"}[k]
	if v.may(sts.ActionReadAudit) && filter != "" {
		entries = append(entries, entry{Title: "Decisions", Link: link("audit", filter, id)})
	}
	if v.may(sts.ActionReadAudit) {
		name := "*:iam/" + k.Name + "/" + id
		if arn.Is(id) {
			name = id
		}
		entries = append(entries, entry{Title: "History", Link: link("audit", "kind", "change", "resource", name)})
	}
	return entries
}

// questions has what each destructive step asks first, and its button.
var questions = map[string][2]string{
	"delete":        {"This cannot be undone. Whatever it allowed ends at once, and whatever it refused is allowed again.", "Delete"},
	"rotate":        {"The key gets a new secret. The old one works for one more hour.", "Rotate"},
	"delete-secret": {"The secret cannot be brought back. The resource stays.", "Delete the secret"},
	"remove-totp":   {"This person will sign in with a password alone, and their sessions end.", "Remove the second factor"},
}

func (v *visit) confirm() error {
	k, err := v.kind()
	question, known := questions[v.get("do")]
	if err != nil || !known {
		return api.Errorf(api.NotFound, "there is no such step")
	}
	found, err := v.Registry.Get(v.ctx, v.caller, k, v.get("id"))
	if err != nil {
		return err
	}
	return v.render("confirm", question[1]+"?", map[string]string{
		"Kind": k.Name, "Noun": noun(k), "ID": found.ID, "ETag": found.ETag, "Do": v.get("do"), "Question": question[0], "Button": question[1],
	})
}

func (v *visit) actOnObject() error {
	k, err := v.kind()
	if err != nil {
		return err
	}
	id, field, done := v.get("id"), "", "Done."
	switch v.get("do") {
	case "delete":
		if err = v.Registry.Delete(v.ctx, v.caller, iam.Target{Kind: k, ID: id, IfMatch: v.get("etag")}); err == nil {
			return v.redirect(link("list", "view", k.Name), "The "+noun(k)+" "+id+" is deleted.")
		}
	case "rotate":
		var rotated *iam.Entry
		if rotated, err = v.Registry.RotateKey(v.ctx, v.caller, id, iam.Rotation{}); err == nil {
			return v.showSaved(k, rotated, "")
		}
	case "put-secret":
		field, done = "secret", "The secret is sealed."
		if err = api.Errorf(api.InvalidRequest, "tick the box to replace the secret that is there"); v.get("replace") == "true" {
			err = v.Registry.PutSecret(v.ctx, v.caller, id, api.Secret{Value: strings.ReplaceAll(v.form.Get(field), "\r\n", "\n")})
		}
	case "delete-secret":
		done, err = "The secret is deleted.", v.Registry.DeleteSecret(v.ctx, v.caller, id)
	case "set-password":
		field, done = "password", "The password is set, and this person's sessions have ended."
		err = v.SignIn.Reset(v.ctx, v.caller, id, signin.Reset{Password: v.form.Get(field)})
	case "remove-totp":
		done, err = "The second factor is removed.", v.SignIn.Reset(v.ctx, v.caller, id, signin.Reset{RemoveTOTP: true})
	default:
		return api.Errorf(api.NotFound, "there is no such step")
	}
	if err != nil {
		return v.showObject(v.failedAt(field, err))
	}
	return v.redirect(objectLink(k.Name, id), done)
}
