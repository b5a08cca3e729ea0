package console

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type editPage struct {
	form
	Kind *object.Kind
	// Of is the id of the object that is being changed, or "" for a new one.
	Of string
	// ETag is the object's version when the form was opened.
	ETag   string
	Inputs []input
	// Policies are the fields that contain a policy, and Reference lists what a policy can read.
	Policies  []string
	Reference []row
	// Replays says whether the page offers to replay recorded decisions.
	Replays bool

	// Replay and Trial are the results of the buttons with those names.
	Replay *auditquery.Replay
	Trial  *sts.Explanation
	// Conflict is how the form differs from what someone else has saved, whose version is Latest.
	Conflict []report.Difference
	Latest   string
}

// editForm opens the editor, on an object or for a new one.
func (r *request) editForm() error {
	kind, err := r.kind()
	if err != nil {
		return err
	}
	page := &editPage{form: form{Values: r.form}, Kind: kind, Of: r.param("of")}
	if page.Of == "" {
		r.form.Set("enabled", "true")
		account := r.authority.Account()
		if account != sts.SystemAccount && !r.form.Has("account_id") {
			r.form.Set("account_id", account)
		}
		return r.renderEditor(page)
	}
	entry, err := r.Registry.Get(r.ctx, r.caller, kind, page.Of)
	if err != nil {
		return err
	}
	page.ETag = entry.ETag
	page.Values = objectToForm(kind, apply.Declared(entry.JSON))
	page.Values.Set("decision", r.param("decision"))
	return r.renderEditor(page)
}

// edit handles the editor's buttons. Without one, it only shows the form again.
func (r *request) edit() error {
	kind, err := r.kind()
	if err != nil {
		return err
	}
	page := &editPage{form: form{Values: r.form}, Kind: kind, Of: r.param("of"), ETag: r.param("etag")}
	var stored *iam.Entry
	if page.Of != "" {
		stored, err = r.Registry.Get(r.ctx, r.caller, kind, page.Of)
		if err != nil {
			return r.renderEditorError(page, "", err)
		}
	}
	draft, badField, err := r.formToObject(kind, stored)
	if err != nil {
		return r.renderEditorError(page, badField, err)
	}

	switch r.param("do") {
	case "save":
		return r.save(page, stored, draft)
	case "overwrite":
		page.ETag = r.param("latest")
		return r.save(page, stored, draft)
	case "replay":
		page.Replay, err = r.replay(kind, draft)
	case "try":
		page.Trial, badField, err = r.tryDraft(kind, draft)
	}
	if err != nil {
		return r.renderEditorError(page, badField, err)
	}
	return r.renderEditor(page)
}

// formToObject returns the object in the form. stored is nil for a new object. A field that the user has not
// touched keeps its stored value exactly, even if the form cannot show that value faithfully.
func (r *request) formToObject(
	kind *object.Kind, stored *iam.Entry,
) (draft json.RawMessage, badField string, err error) {
	obj := map[string]any{}
	if stored != nil {
		obj = apply.Declared(stored.JSON)
	}
	for _, f := range fieldsOf(kind) {
		typed := r.form[f.name]
		if stored != nil && f.isUnchanged(obj[f.name], typed) {
			continue
		}
		value, err := f.parse(typed)
		if err != nil {
			return nil, f.name, invalidRequest(err)
		}
		if value == nil {
			delete(obj, f.name)
			continue
		}
		obj[f.name] = value
	}
	draft, err = strictjson.Marshal(obj)
	return draft, "", err
}

// invalidRequest marks an error as the user's mistake, so that the page shows its text.
func invalidRequest(err error) error {
	return api.Errorf(api.InvalidRequest, "%v", err)
}

// save creates the object if stored is nil, and otherwise replaces it.
func (r *request) save(page *editPage, stored *iam.Entry, draft json.RawMessage) error {
	var saved *iam.Entry
	var err error
	if stored == nil {
		saved, err = r.Registry.Create(r.ctx, r.caller, page.Kind, draft, "")
	} else {
		saved, err = r.replaceIfUnchanged(page.Kind, page.Of, page.ETag, draft)
	}
	if stored != nil && api.CodeOf(err) == api.PreconditionFailed {
		page.Conflict = report.Diff(apply.Declared(stored.JSON), apply.Declared(draft))
		page.Latest = stored.ETag
		return r.renderEditor(page)
	}
	if err != nil {
		return r.renderEditorError(page, "", err)
	}
	return r.showSaved(page.Kind, saved, "Saved.")
}

// replaceIfUnchanged replaces an object only if it still has the ETag, so that nobody's change is lost.
func (r *request) replaceIfUnchanged(kind *object.Kind, id, etag string, draft json.RawMessage) (*iam.Entry, error) {
	// An empty ETag would skip the check, so one that matches no version takes its place.
	target := iam.Target{Kind: kind, ID: id, IfMatch: cmp.Or(etag, "none")}
	return r.Registry.Replace(r.ctx, r.caller, target, draft)
}

// showSaved goes to the page of an object that was just saved. A new API key is shown directly instead,
// so that its secret is put in neither a URL nor the cookie.
func (r *request) showSaved(kind *object.Kind, saved *iam.Entry, notice string) error {
	if saved.Secret != "" {
		return r.render("secret", "Your new API key", saved)
	}
	notices := []string{notice}
	for _, warning := range saved.Warnings {
		notices = append(notices, warningPrefix+warning)
	}
	return r.redirect(objectLink(kind.Name, saved.ID), notices...)
}

// renderEditorError shows the editor with an error. If badField is "", it guesses the field from the error's text.
func (r *request) renderEditorError(page *editPage, badField string, err error) error {
	page.form = r.formWithError(badField, err)
	page.Error = trimManifestPosition(page.Kind, page.Error)
	if badField == "" {
		page.Field = fieldInError(page.Kind, page.Error)
	}
	return r.renderEditor(page)
}

func (r *request) renderEditor(page *editPage) error {
	objectExists := page.Of != ""
	for _, f := range fieldsOf(page.Kind) {
		page.Inputs = append(page.Inputs, f.input(page.form, objectExists))
		if f.syntax == policy {
			page.Policies = append(page.Policies, f.name)
		}
	}
	page.Reference = policyReference()
	affectsDecisions := page.Policies != nil || page.Kind == object.ReferenceSets
	page.Replays = affectsDecisions && r.may(sts.ActionReadAudit)
	if objectExists {
		return r.render("edit", "Edit "+kindNoun(page.Kind), page)
	}
	return r.render("edit", "New "+kindNoun(page.Kind), page)
}

// policyReference lists the values that a policy can read, with their types.
func policyReference() []row {
	// Two of the TPM's many registers serve as examples.
	tpmExamples := []string{"env.tpm.pcr4", "env.tpm.pcr11"}
	types := policyengine.Fields()
	var rows []row
	for _, name := range slices.Sorted(maps.Keys(types)) {
		if strings.HasPrefix(name, "env.tpm.") && !slices.Contains(tpmExamples, name) {
			continue
		}
		typeName := strings.TrimPrefix(types[name], "a ")
		typeName = strings.TrimPrefix(typeName, "an ")
		rows = append(rows, row{Name: name, Value: typeName})
	}
	return rows
}
