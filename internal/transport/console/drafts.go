package console

import (
	"cmp"
	"encoding/json"
	"net/http"
	"regexp"
	"strconv"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file tests an object that is not saved yet: by replaying decisions, by trying one, and as the user types.

// maxReplayPages bounds how long a page waits for a replay.
const maxReplayPages = 10

func draftManifest(kind *object.Kind, draft json.RawMessage) apply.Manifest {
	return apply.Manifest{kind.ListName(): {draft}}
}

// trimManifestPosition removes a start such as "roles[0]: " from a message about a [draftManifest],
// since the user has never seen that manifest.
func trimManifestPosition(kind *object.Kind, message string) string {
	return strings.TrimPrefix(message, kind.ListName()+"[0]: ")
}

// replay makes the last day's decisions again with the draft, or as many as fit in [maxReplayPages].
func (r *request) replay(kind *object.Kind, draft json.RawMessage) (*auditquery.Replay, error) {
	query := auditquery.ReplayRequest{Manifest: draftManifest(kind, draft)}
	total := new(auditquery.Replay)
	for range maxReplayPages {
		page, err := r.AuditQuery.Replay(r.ctx, r.caller, query)
		if err != nil {
			return nil, err
		}
		total.Add(page)
		if page.NextToken == "" {
			break
		}
		query.PageToken = page.NextToken
	}
	for i, warning := range total.Warnings {
		total.Warnings[i] = trimManifestPosition(kind, warning)
	}
	return total, nil
}

// tryDraft decides a recorded request with the draft, or else runs one of its policies on a pasted input.
func (r *request) tryDraft(kind *object.Kind, draft json.RawMessage) (_ *sts.Explanation, badField string, _ error) {
	if r.param("input") != "" {
		return r.tryPolicyOnInput(r.param("member"))
	}
	trial := auditquery.TrialRequest{Manifest: draftManifest(kind, draft), DecisionID: r.param("decision")}
	explanation, err := r.AuditQuery.Trial(r.ctx, r.caller, trial)
	if err == nil {
		return explanation, "", nil
	}
	isAboutDraft := strings.HasPrefix(err.Error(), kind.ListName())
	if isAboutDraft {
		return nil, "", err
	}
	return nil, "decision", err
}

func (r *request) tryPolicyOnInput(policyField string) (_ *sts.Explanation, badField string, _ error) {
	check, err := r.newPolicyCheck(policyField)
	if err != nil {
		return nil, policyField, invalidRequest(err)
	}
	check.Input, err = textfile.ToJSON([]byte(r.multilineParam("input")))
	if err != nil {
		return nil, "input", invalidRequest(err)
	}
	checked, err := r.Registry.CheckPolicy(r.ctx, r.caller, check)
	if err != nil {
		return nil, "input", err
	}
	if checked.Error != nil {
		return nil, policyField, api.Errorf(api.InvalidRequest, "%v", checked.Error)
	}
	return checked.Verdict, "", nil
}

// newPolicyCheck returns the request to check the policy in one field of the form.
func (r *request) newPolicyCheck(policyField string) (iam.PolicyCheck, error) {
	encoded, err := textfile.Policy([]byte(r.multilineParam(policyField)), "")
	if err != nil {
		return iam.PolicyCheck{}, err
	}
	return iam.PolicyCheck{Kind: policyKinds[policyField], Account: r.policyAccount(policyField), Policy: encoded}, nil
}

// policyAccount returns the account that a policy will belong to, according to the form's other fields.
func (r *request) policyAccount(policyField string) string {
	if policyField == "guardrails" {
		return r.param("id")
	}
	resource, _ := arn.Parse(cmp.Or(r.param("arn"), r.param("scope"))) // What is not an ARN names no account.
	// A scope that is not an ARN may be "account/ID", or begin so.
	_, afterKeyword, _ := strings.Cut(r.param("scope"), "/")
	scopeAccount, _, _ := strings.Cut(afterKeyword, "/")
	return cmp.Or(r.param("account_id"), resource.Account, scopeAccount)
}

// A problem is an error or a warning about a policy. Its position is in the text as typed, and zero if unknown.
type problem struct {
	Message string `json:"message"`
	Line    int    `json:"line"`
	Column  int    `json:"column"`
	IsError bool   `json:"is_error"`
}

// checkPolicy answers the editor's script with the problems in the field that "check" names.
func (r *request) checkPolicy() error {
	policyField := r.param("check")
	check, err := r.newPolicyCheck(policyField)
	if err != nil {
		return r.writeProblems([]problem{syntaxProblem(err)})
	}
	checked, err := r.Registry.CheckPolicy(r.ctx, r.caller, check)
	if err != nil {
		message := "It cannot be checked as you type: " + r.publicError(err).Message
		return r.writeProblems([]problem{{Message: message}})
	}
	isError := checked.Error != nil
	findings := checked.Warnings
	if isError {
		findings = []policyengine.Problem{*checked.Error}
	}
	text := []byte(r.multilineParam(policyField))
	var problems []problem
	for _, finding := range findings {
		p := problem{Message: capitalize(finding.Message), IsError: isError}
		p.Line, p.Column = textfile.Locate(text, finding.Where, finding.Line, finding.Column)
		problems = append(problems, p)
	}
	return r.writeProblems(problems)
}

var lineNumberPattern = regexp.MustCompile(`line (\d+)`)

// syntaxProblem describes text that is not valid YAML or JSON. Only the error's text has the line.
func syntaxProblem(err error) problem {
	p := problem{Message: err.Error(), IsError: true}
	if match := lineNumberPattern.FindStringSubmatch(p.Message); match != nil {
		p.Line, _ = strconv.Atoi(match[1]) // The pattern matches only digits.
	}
	return p
}

func (r *request) writeProblems(problems []problem) error {
	encoded, err := strictjson.Marshal(problems)
	if err != nil {
		return err
	}
	r.write(http.StatusOK, "application/json", encoded)
	return nil
}
