package console

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type auditPage struct {
	form
	*auditquery.Records
	Next, First, CSV string
	More             bool // some filter beyond the first row is set
}

// decisions stands for the kinds of record that guests and brokers cause.
const decisions = sts.KindAssumeRole + "," + sts.KindEvaluate

func (v *visit) searchQuery() url.Values {
	if len(v.form) == 0 {
		v.form.Set("kind", "decisions")
	}
	query := maps.Clone(v.form)
	if query.Get("kind") == "decisions" {
		query.Set("kind", decisions)
	}
	return query
}

func (v *visit) audit() (err error) {
	query := v.searchQuery()
	page := auditPage{form: form{Values: v.form}, CSV: "./audit.csv?" + v.form.Encode()}
	query.Set("page_size", "50")
	if page.Records, err = v.AuditQuery.Search(v.ctx, v.caller, query); api.CodeOf(err) == api.InvalidRequest {
		field, _, _ := strings.Cut(err.Error(), " ")
		page.Records, page.form = new(auditquery.Records), v.failedAt(map[bool]string{true: field}[slices.Contains([]string{"since", "until", "token"}, field)], err)
	} else if err != nil {
		return err
	}
	page.More = slices.ContainsFunc(strings.Fields("until account principal role resource token api_key request_id code"), func(name string) bool { return v.get(name) != "" })
	page.Next, page.First = v.pageLinks(page.NextToken)
	return v.render("audit", "Audit log", page)
}

// asText keeps a spreadsheet from taking a cell for a formula.
func asText(text string) string {
	if strings.IndexAny(strings.TrimLeft(text, " "), "=+-@\t\r\n＝＋－＠") == 0 {
		return "'" + text
	}
	return text
}

func (v *visit) auditCSV() error {
	const mostPages = 50
	query := v.searchQuery()
	query.Set("page_size", "1000")
	query.Del("page_token")
	rows := [][]string{strings.Fields("time id kind result code account principal role action resource session_name measurement request_id token_id source_ip reason")}
	var warnings []string
	for pages := 1; ; pages++ {
		found, err := v.AuditQuery.Search(v.ctx, v.caller, query)
		if err != nil {
			return err
		}
		for _, r := range found.Records {
			rows = append(rows, []string{
				r.Time.Format(time.RFC3339), r.ID, r.Kind, report.Verdict(r.Allowed), string(r.Code), r.Account, cmp.Or(r.Principal, r.Caller), r.Role, r.Action, r.Resource,
				r.SessionName, audit.WorkloadOf(r.Claims()).Measurement, r.RequestID, r.TokenID, r.SourceIP, r.Reason,
			})
		}
		if pages == mostPages && found.NextToken != "" {
			found.Warnings = append(found.Warnings, "there are older records; 'vouchsafe audit export' gives all")
		}
		for _, warning := range found.Warnings {
			if !slices.Contains(warnings, warning) {
				warnings = append(warnings, warning)
			}
		}
		if query.Set("page_token", found.NextToken); found.NextToken == "" || pages == mostPages {
			break
		}
	}
	for _, warning := range warnings {
		rows = append(rows, append([]string{"incomplete: " + warning}, make([]string, len(rows[0])-1)...))
	}
	for _, cells := range rows {
		for i := range cells {
			cells[i] = asText(cells[i])
		}
	}
	var file bytes.Buffer
	if err := csv.NewWriter(&file).WriteAll(rows); err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	v.w.Header().Set("Content-Disposition", `attachment; filename="audit.csv"`)
	_, _ = file.WriteTo(v.w) // nobody is left to tell
	return nil
}

// trail shows one token's life, after that of the token which bought it.
func (v *visit) trail() error {
	search := func(token, kind string, size int) (*auditquery.Records, error) {
		query := url.Values{"token": {token}, "kind": {kind}, "order": {"asc"}, "page_size": {fmt.Sprint(size)}}
		if expiry, ours := sts.TokenExpiry(token); ours {
			query.Set("since", expiry.Add(-iam.LongestSession).Format(time.RFC3339))
			query.Set("until", expiry.Add(time.Hour).Format(time.RFC3339))
		}
		return v.AuditQuery.Search(v.ctx, v.caller, query)
	}
	token := v.get("token")
	if token == "" {
		return api.Errorf(api.InvalidRequest, "the link names no token")
	}
	found, err := search(token, "", 100)
	if err != nil {
		return err
	}
	if len(found.Records) > 0 && found.Records[0].CallerTokenID != "" && found.Records[0].TokenID == token {
		before, err := search(found.Records[0].CallerTokenID, "mint,login", 1)
		if err != nil {
			return err
		}
		found.Records = append(before.Records, found.Records...)
	}
	return v.render("trail", "From attestation to key", map[string]any{"Token": token, "Found": found, "From": v.get("from")})
}

type decisionPage struct {
	*auditquery.Decision
	// Set lacks a release for this guest, and Fix is the object whose rule decided.
	Set, Fix, FixLabel string
	Context            string
	Changes            []report.Difference
}

func (v *visit) decision() error {
	d, err := v.AuditQuery.Explain(v.ctx, v.caller, v.get("id"))
	if err != nil {
		return err
	}
	page := decisionPage{Decision: d, Changes: report.Diff(iam.Declared(d.Before), iam.Declared(d.After))}
	if v.may(iam.ReferenceSets.Action("Update")) && d.Claims() != nil {
		page.Set = d.Explanation.MissingReleaseOf()
	}
	if step := d.Explanation.Decisive(); step.Kind != "" && !step.Hidden && !d.Allowed && v.may(iam.KindNamed(step.Kind).Action("Update")) {
		page.Fix, page.FixLabel = link("edit", "kind", step.Kind, "of", step.ID, "decision", d.ID), "Edit the "+step.Kind
	}
	if d.Context != nil {
		page.Context = report.Value(d.Context)
	}
	return v.render("decision", sentence(map[bool]string{true: "change", false: report.Verdict(d.Allowed)}[d.Kind == "change" && d.Allowed]), page)
}

type releasePage struct {
	form
	Set, Decision, ETag string
	Claims              []option // with each claim's value as its help
	Risks               []string
	Replay              *auditquery.Replay
}

// release takes a refused guest's claims into a reference set. It shows the replay first, and saves only what was replayed.
func (v *visit) release() error {
	d, errDecision := v.AuditQuery.Explain(v.ctx, v.caller, v.get("decision"))
	set, errSet := v.Registry.Get(v.ctx, v.caller, iam.ReferenceSets, v.get("set"))
	if err := cmp.Or(errDecision, errSet); err != nil {
		return err
	} else if d.Claims() == nil {
		return api.Errorf(api.InvalidRequest, "the decision has no verified claims")
	}
	page, claims := releasePage{form: form{Values: v.form}, Set: set.ID, Decision: d.ID, ETag: set.ETag}, policyengine.ReleaseClaims(d.Claims())
	if !v.posted() {
		v.form.Set("name", policyengine.ReleaseName(claims, v.Now()))
		v.form["claim"] = slices.Sorted(maps.Keys(claims))
	}
	for _, name := range slices.Sorted(maps.Keys(claims)) {
		chosen := slices.Contains(v.form["claim"], name)
		if page.Claims = append(page.Claims, option{name, showValue(claims[name][0]), chosen}); !chosen {
			delete(claims, name)
		}
	}
	for _, risk := range d.Claims().Risks {
		page.Risks = append(page.Risks, fmt.Sprintf("%s (%s)", risk, risk.Meaning()))
	}
	body, err := withRelease(set.JSON, policyengine.Release{Name: v.get("name"), Claims: claims})
	if err == nil && v.get("do") == "save" && v.get("replayed") == strings.Join(v.form["claim"], " ") {
		var saved *iam.Entry
		if saved, err = v.Registry.Replace(v.ctx, v.caller, iam.Target{Kind: iam.ReferenceSets, ID: set.ID, IfMatch: cmp.Or(v.get("etag"), "none")}, body); err == nil {
			return v.showSaved(iam.ReferenceSets, saved, "The release is added.")
		}
	} else if err == nil && v.get("do") == "save" {
		err = api.Errorf(api.InvalidRequest, "the claims are not those that were replayed; look at this replay, and save again")
	}
	var errReplay error
	if page.Replay, errReplay = v.replay(iam.ReferenceSets, body); cmp.Or(err, errReplay) != nil {
		err = cmp.Or(err, errReplay)
		page.form = v.failedAt(map[bool]string{true: "name"}[strings.Contains(err.Error(), "has the name")], err)
	}
	v.form.Set("replayed", strings.Join(v.form["claim"], " "))
	return v.render("release", "Add a release", page)
}

func withRelease(set json.RawMessage, release policyengine.Release) (json.RawMessage, error) {
	object := iam.Declared(set)
	releases, _ := object["releases"].([]any)
	object["releases"] = append(releases, release)
	return strictjson.Marshal(object)
}
