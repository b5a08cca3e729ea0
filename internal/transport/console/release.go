package console

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type releasePage struct {
	form
	// Set and ETag are the reference set's id and version, and Decision is the id of the guest's record.
	Set      string
	ETag     string
	Decision string
	// Claims has each claim's name as the option's value, and the claim's value as its help.
	Claims []option
	Risks  []string
	Replay *auditquery.Replay
}

// release adds a refused guest's claims to a reference set. It shows a replay first, and saves only
// the claims that were replayed.
func (r *request) release() error {
	decision, err := r.AuditQuery.Explain(r.ctx, r.caller, r.param("decision"))
	if err != nil {
		return err
	}
	set, err := r.Registry.Get(r.ctx, r.caller, object.ReferenceSets, r.param("set"))
	if err != nil {
		return err
	}
	guest := decision.Claims()
	if guest == nil {
		return api.Errorf(api.InvalidRequest, "the decision has no verified claims")
	}
	page := releasePage{form: form{Values: r.form}, Set: set.ID, ETag: set.ETag, Decision: decision.ID}
	for _, risk := range guest.Risks {
		page.Risks = append(page.Risks, fmt.Sprintf("%s (%s)", risk, risk.Meaning()))
	}
	var release policyengine.Release
	release, page.Claims = r.releaseInForm(guest)
	draft, err := withRelease(set.JSON, release)
	if err != nil {
		return err
	}
	if r.param("do") != "save" {
		return r.renderRelease(page, draft, nil)
	}
	saved, err := r.saveRelease(set.ID, draft)
	if err != nil {
		return r.renderRelease(page, draft, err)
	}
	return r.showSaved(object.ReferenceSets, saved, "The release is added.")
}

// releaseInForm returns the release with the claims that the user has chosen, and a checkbox for each claim
// of the guest. The values always come from the guest's record, never from the form.
func (r *request) releaseInForm(guest *env.Env) (policyengine.Release, []option) {
	claims := policyengine.ReleaseClaims(guest)
	names := slices.Sorted(maps.Keys(claims))
	if !r.isPost() {
		r.form.Set("name", policyengine.ReleaseName(claims, r.Now()))
		r.form["claim"] = names
	}
	var checkboxes []option
	for _, name := range names {
		chosen := slices.Contains(r.form["claim"], name)
		checkboxes = append(checkboxes, option{Value: name, Help: formatValue(claims[name][0]), Chosen: chosen})
		if !chosen {
			delete(claims, name)
		}
	}
	return policyengine.Release{Name: r.param("name"), Claims: claims}, checkboxes
}

// chosenClaims returns the names of the chosen claims, in the form of the field "replayed".
func (r *request) chosenClaims() string {
	return strings.Join(r.form["claim"], " ")
}

func (r *request) saveRelease(setID string, draft json.RawMessage) (*iam.Entry, error) {
	// Fewer claims admit more guests, so the user must have seen the replay of exactly these.
	if r.param("replayed") != r.chosenClaims() {
		return nil, api.Errorf(api.InvalidRequest,
			"the claims are not those that were replayed; look at this replay, and save again")
	}
	return r.replaceIfUnchanged(object.ReferenceSets, setID, r.param("etag"), draft)
}

// renderRelease shows the form with a replay of the draft. errSave is why saving has just failed, or nil.
func (r *request) renderRelease(page releasePage, draft json.RawMessage, errSave error) error {
	replay, errReplay := r.replay(object.ReferenceSets, draft)
	page.Replay = replay
	switch {
	case errSave != nil:
		page.form = r.formWithError(releaseFieldInError(errSave), errSave)
	case errReplay != nil:
		page.form = r.formWithError(releaseFieldInError(errReplay), errReplay)
	}
	r.form.Set("replayed", r.chosenClaims())
	return r.render("release", "Add a release", page)
}

func releaseFieldInError(err error) string {
	if strings.Contains(err.Error(), "has the name") {
		return "name"
	}
	return ""
}

// withRelease returns a reference set with one more release.
func withRelease(set json.RawMessage, release policyengine.Release) (json.RawMessage, error) {
	obj := apply.Declared(set)
	releases, _ := obj["releases"].([]any)
	obj["releases"] = append(releases, release)
	return strictjson.Marshal(obj)
}
