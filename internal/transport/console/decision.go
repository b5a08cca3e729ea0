package console

import (
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
)

type decisionPage struct {
	*auditquery.Decision
	// Set is the id of a reference set that lacks a release for this guest.
	Set string
	// Fix is a link to edit the object whose rule denied the request.
	Fix      string
	FixLabel string
	Context  string
	// Changes are set for the record of a change.
	Changes []report.Difference
}

// decision explains one audit record.
func (r *request) decision() error {
	d, err := r.AuditQuery.Explain(r.ctx, r.caller, r.param("id"))
	if err != nil {
		return err
	}
	page := decisionPage{Decision: d, Changes: report.Diff(apply.Declared(d.Before), apply.Declared(d.After))}
	if r.may(object.ReferenceSets.Action("Update")) && d.Claims() != nil {
		page.Set = d.Explanation.MissingReleaseOf()
	}
	step := d.Explanation.Decisive()
	deniedByVisibleObject := !d.Allowed && step.Kind != "" && !step.Hidden
	if deniedByVisibleObject && r.may(object.KindNamed(step.Kind).Action("Update")) {
		page.Fix = link("edit", "kind", step.Kind, "of", step.ID, "decision", d.ID)
		page.FixLabel = "Edit the " + step.Kind
	}
	if d.Context != nil {
		page.Context = report.Value(d.Context)
	}
	title := capitalize(report.Verdict(d.Allowed))
	if d.Kind == "change" && d.Allowed {
		title = "Change"
	}
	return r.render("decision", title, page)
}
