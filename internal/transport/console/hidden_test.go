package console_test

import (
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

func TestConsoleAndTerminalShowNoOutcomeOfADenyThatReadsHiddenValues(t *testing.T) {
	const labKey = "arn:trustee::lab:kbs/key/k"
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "lab"})
	s.Create("resources", Object{"arn": labKey, "accept_risks": []string{"simulated"}, "policy": Object{
		"statements": []Object{
			{"effect": "Allow", "accounts": []string{"acme"}},
			{"sid": "NoML", "effect": "Deny", "when": `principal.project == "ml"`},
		},
	}})
	owner := s.User("owner", "lab", "AccountAdmin account/lab")
	for _, project := range []string{"ml", "web"} {
		s.Patch("/principals/vm", Object{"project": project})
		id := s.Evaluate(s.Session(), Object{"resource": labKey}).Text("decision_id")

		var decision auditquery.Decision
		NoError(t, strictjson.UnmarshalOwn([]byte(owner.Do("GET /decisions/"+id).Want(200).Raw), &decision))
		var terminal strings.Builder
		report.Page{Writer: &terminal}.Explanation(decision.Explanation)
		page := signedIn(t, s, owner.Key).get("decision?id=" + id)

		for _, shown := range []string{terminal.String(), page} {
			misleads := strings.Contains(shown, "(Deny) applies") || strings.Contains(shown, "could not be evaluated")
			if misleads || !strings.Contains(shown, "(Deny): its outcome is not shown, because it reads another") {
				t.Errorf("the outcome of the Deny is not hidden in the project %s:\n%s", project, shown)
			}
		}
	}
}
