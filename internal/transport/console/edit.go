package console

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type editPage struct {
	form
	Kind *iam.Kind
	// Of is the id of the object that is being changed, and ETag its version when the form was opened.
	Of, ETag string
	Inputs   []input
	// Policies are the members that hold one, and Reference what they can read.
	Policies  []string
	Reference []row
	Replays   bool

	Replay *auditquery.Replay
	Trial  *sts.Explanation
	// Conflict is how the form differs from what someone else has saved, whose version is Latest.
	Conflict []report.Difference
	Latest   string
}

func (v *visit) kind() (*iam.Kind, error) {
	if k := iam.KindNamed(v.get("kind")); k != nil {
		return k, nil
	}
	return nil, api.Errorf(api.NotFound, "there is no such kind of object")
}

func (v *visit) editForm() error {
	k, err := v.kind()
	if err != nil {
		return err
	}
	page := &editPage{Kind: k, Of: v.get("of"), form: form{Values: v.form}}
	if page.Of == "" {
		v.form.Set("enabled", "true")
		if own := v.authority.Account(); own != sts.SystemAccount && !v.form.Has("account_id") {
			v.form.Set("account_id", own)
		}
		return v.showEditor(page)
	}
	entry, err := v.Registry.Get(v.ctx, v.caller, k, page.Of)
	if err != nil {
		return err
	}
	page.Values, page.ETag = formatObject(k, iam.Declared(entry.JSON)), entry.ETag
	page.Values.Set("decision", v.get("decision"))
	return v.showEditor(page)
}

func (v *visit) showEditor(page *editPage) error {
	for _, f := range fieldsOf(page.Kind) {
		if page.Inputs = append(page.Inputs, f.input(page.form, page.Of != "")); f.shape == policy {
			page.Policies = append(page.Policies, f.member)
		}
	}
	types := policyengine.Fields()
	for _, path := range slices.Sorted(maps.Keys(types)) {
		if !strings.HasPrefix(path, "env.tpm.") || path == "env.tpm.pcr4" || path == "env.tpm.pcr11" {
			page.Reference = append(page.Reference, row{path, strings.TrimPrefix(strings.TrimPrefix(types[path], "a "), "an ")})
		}
	}
	page.Replays = (page.Policies != nil || page.Kind == iam.ReferenceSets) && v.may(sts.ActionReadAudit)
	title := "New " + noun(page.Kind)
	if page.Of != "" {
		title = "Edit " + noun(page.Kind)
	}
	return v.render("edit", title, page)
}

// build returns the object in the form. A field that was not touched keeps the stored value exactly.
func (v *visit) build(k *iam.Kind, stored *iam.Entry) (body json.RawMessage, failed string, err error) {
	object, squeeze := map[string]any{}, strings.NewReplacer("\r", "", "\n", "")
	if stored != nil {
		object = iam.Declared(stored.JSON)
	}
	for _, f := range fieldsOf(k) {
		was, typed := strings.Join(f.format(object[f.member]), ","), strings.Join(v.form[f.member], ",")
		if stored != nil && (f.shape == fixed || was == strings.ReplaceAll(typed, "\r\n", "\n") || f.shape == line && squeeze.Replace(was) == typed) {
			continue
		}
		if object[f.member], err = f.parse(v.form[f.member]); err != nil {
			return nil, f.member, api.Errorf(api.InvalidRequest, "%v", err)
		} else if object[f.member] == nil {
			delete(object, f.member)
		}
	}
	body, err = strictjson.Marshal(object)
	return body, "", err
}

func (v *visit) edit() error {
	k, err := v.kind()
	if err != nil {
		return err
	}
	page := &editPage{Kind: k, Of: v.get("of"), ETag: v.get("etag"), form: form{Values: v.form}}
	var stored *iam.Entry
	if page.Of != "" {
		stored, err = v.Registry.Get(v.ctx, v.caller, k, page.Of)
	}
	var body json.RawMessage
	var failed string
	if err == nil {
		body, failed, err = v.build(k, stored)
	}
	switch do := v.get("do"); {
	case err != nil:
	case do == "replay":
		page.Replay, err = v.replay(k, body)
	case do == "try":
		page.Trial, failed, err = v.try(k, body)
	case do == "save", do == "overwrite":
		if do == "overwrite" {
			page.ETag = v.get("latest")
		}
		var saved *iam.Entry
		if saved, err = v.save(page, body); err == nil {
			return v.showSaved(k, saved, "Saved.")
		} else if api.CodeOf(err) == api.PreconditionFailed {
			page.Conflict, page.Latest = report.Diff(iam.Declared(stored.JSON), iam.Declared(body)), stored.ETag
			return v.showEditor(page)
		}
	}
	if err != nil {
		page.form = v.failedAt(failed, err)
		page.Error = strings.TrimPrefix(page.Error, k.ListName()+"[0]: ")
		page.Field = cmp.Or(failed, blame(k, page.Error))
	}
	return v.showEditor(page)
}

func (v *visit) save(page *editPage, body json.RawMessage) (*iam.Entry, error) {
	if page.Of == "" {
		return v.Registry.Create(v.ctx, v.caller, page.Kind, body, "")
	}
	return v.Registry.Replace(v.ctx, v.caller, iam.Target{Kind: page.Kind, ID: page.Of, IfMatch: cmp.Or(page.ETag, "none")}, body)
}

func (v *visit) showSaved(k *iam.Kind, saved *iam.Entry, done string) error {
	if saved.Secret != "" {
		return v.render("secret", "Your new API key", saved)
	}
	notices := []string{done}
	for _, warning := range saved.Warnings {
		notices = append(notices, "Warning: "+warning)
	}
	return v.redirect(objectLink(k.Name, saved.ID), notices...)
}

// replay goes back a day, or as far as a page can be kept waiting.
func (v *visit) replay(k *iam.Kind, body json.RawMessage) (*auditquery.Replay, error) {
	const mostPages = 10
	req, whole := auditquery.ReplayRequest{Manifest: iam.Manifest{k.ListName(): {body}}}, new(auditquery.Replay)
	for range mostPages {
		next, err := v.AuditQuery.Replay(v.ctx, v.caller, req)
		if err != nil {
			return nil, err
		}
		if whole.Add(next); next.NextToken == "" {
			break
		}
		req.PageToken = next.NextToken
	}
	for i, warning := range whole.Warnings {
		whole.Warnings[i] = strings.TrimPrefix(warning, k.ListName()+"[0]: ")
	}
	return whole, nil
}

// try decides a recorded request under the whole draft, or a pasted input under one of its policies.
func (v *visit) try(k *iam.Kind, body json.RawMessage) (e *sts.Explanation, failed string, err error) {
	if v.get("input") == "" {
		e, err = v.AuditQuery.Trial(v.ctx, v.caller, auditquery.TrialRequest{Manifest: iam.Manifest{k.ListName(): {body}}, DecisionID: v.get("decision")})
		if err != nil && !strings.HasPrefix(err.Error(), k.ListName()) {
			failed = "decision"
		}
		return e, failed, err
	}
	member := v.get("member")
	req, err := v.policyCheck(member)
	if err != nil {
		return nil, member, api.Errorf(api.InvalidRequest, "%v", err)
	}
	if req.Input, err = textfile.ToJSON([]byte(strings.ReplaceAll(v.form.Get("input"), "\r\n", "\n"))); err != nil {
		return nil, "input", api.Errorf(api.InvalidRequest, "%v", err)
	}
	switch checked, err := v.Registry.CheckPolicy(v.ctx, v.caller, req); {
	case err != nil:
		return nil, "input", err
	case checked.Error != nil:
		return nil, member, api.Errorf(api.InvalidRequest, "%v", checked.Error)
	default:
		return checked.Verdict, "", nil
	}
}

// policyCheck asks about one of the form's policies, in the account that the form's other fields name.
func (v *visit) policyCheck(member string) (req iam.PolicyCheck, err error) {
	name, _ := arn.Parse(cmp.Or(v.get("arn"), v.get("scope"))) // what is no ARN names no account
	scope := append(strings.Split(v.get("scope"), "/"), "")
	req = iam.PolicyCheck{Kind: policyKinds[member], Account: cmp.Or(v.get("account_id"), name.Account, scope[1])}
	if member == "guardrails" {
		req.Account = v.get("id")
	}
	req.Policy, err = textfile.Policy(v.policyText(member), "")
	return req, err
}

func (v *visit) policyText(member string) []byte {
	return []byte(strings.ReplaceAll(v.form.Get(member), "\r\n", "\n"))
}

// A problem has a place in the text as it was typed.
type problem struct {
	Message string `json:"message"`
	Line    int    `json:"line"`
	Column  int    `json:"column"`
	IsError bool   `json:"is_error"`
}

var lineInMessage = regexp.MustCompile(`line (\d+)`)

// check answers the editor's script.
func (v *visit) check() error {
	member := v.get("check")
	req, err := v.policyCheck(member)
	if err != nil {
		p := problem{Message: err.Error(), IsError: true}
		if found := lineInMessage.FindStringSubmatch(p.Message); found != nil {
			p.Line, _ = strconv.Atoi(found[1]) // zero is unknown
		}
		return v.answerProblems([]problem{p})
	}
	checked, err := v.Registry.CheckPolicy(v.ctx, v.caller, req)
	if err != nil {
		return v.answerProblems([]problem{{Message: "It cannot be checked as you type: " + v.refusal(err).Message}})
	}
	if checked.Error != nil {
		checked.Warnings = []policyengine.Problem{*checked.Error}
	}
	var problems []problem
	for _, found := range checked.Warnings {
		p := problem{Message: sentence(found.Message), IsError: checked.Error != nil}
		p.Line, p.Column = textfile.Locate(v.policyText(member), found.Where, found.Line, found.Column)
		problems = append(problems, p)
	}
	return v.answerProblems(problems)
}

func (v *visit) answerProblems(problems []problem) error {
	encoded, err := strictjson.Marshal(problems)
	if err == nil {
		v.w.Header().Set("Content-Type", "application/json")
		v.w.WriteHeader(http.StatusOK)
		_, _ = v.w.Write(encoded) // nobody is left to tell
	}
	return err
}
