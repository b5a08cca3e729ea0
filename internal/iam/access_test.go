package iam_test

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/access"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

func decodeAccess(t *testing.T, answer Answer) access.Access {
	t.Helper()
	var report access.Access
	NoError(t, strictjson.UnmarshalOwn([]byte(answer.Want(200).Raw), &report))
	return report
}

func TestAccessListsWhoCouldGrantThemselvesAWay(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	s.Create("roles", Object{"id": "releaser", "account_id": "acme", "access_policy": Allow("iam:UpdateReferenceSet")})
	s.User("web", "acme", "ProjectMember account/acme/project/web")
	s.User("sandbox", "acme", "ProjectMember account/acme/project/sandbox")
	s.User("releases", "acme", "releaser account/acme")
	s.User("asserter", "acme", "EnvAsserter arn:trustee::acme:iam/role/reader")
	s.User("project-asserter", "acme", "EnvAsserter account/acme/project/web")
	s.User("viewer", "acme", "ReadOnly account/acme")
	s.User("neighbour", "other", "AccountAdmin account/other")

	want := map[string]string{"releases": "iam:UpdateReferenceSet", "asserter": "sts:AssertEnv"}
	check := func(state string) {
		t.Helper()
		got := map[string]string{}
		for _, way := range decodeAccess(t, s.Admin("GET", "/reach/"+Key, nil)).Granters {
			got[way.Principal] = strings.Join(way.Through, " ")
		}
		delete(got, "root")
		if !maps.Equal(got, want) {
			t.Errorf("%s: the granters are %v, want %v", state, got, want)
		}
	}
	want["web"] = "iam:CreateResource"
	want["sandbox"] = "iam:CreateResource"
	check("not registered")

	s.Create("resources", Object{"arn": Key, "project": "web"})
	want["web"] = "iam:DeleteResource"
	delete(want, "sandbox")
	check("registered")

	s.Patch("/resources/"+Key, Object{"policy": "false"})
	want["web"] = "iam:DeleteResource iam:UpdateResource"
	check("with a policy")
}

func TestAccessTellsTheOperatorThatOtherAccountsCouldAddAWay(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("resources", Object{"arn": Key})
	if unlisted := decodeAccess(t, s.Admin("GET", "/reach/"+Key, nil)).Unlisted; len(unlisted) > 0 {
		t.Errorf("without a policy, unlisted is %q", unlisted)
	}
	s.Patch("/resources/"+Key, Object{"policy": Pin})
	unlisted := decodeAccess(t, s.Admin("GET", "/reach/"+Key, nil)).Unlisted
	if !slices.Equal(unlisted, []string{"other accounts"}) {
		t.Errorf("with a policy that any account's guest can meet, unlisted is %q", unlisted)
	}
}

func TestAccessSaysThatItLeavesOutGuardrails(t *testing.T) {
	s := Start(t).Tenant()
	viewer := s.User("viewer", "acme", "ReadOnly account/acme")
	if warnings := decodeAccess(t, viewer.Do("GET /reach/"+Key)).Warnings; len(warnings) > 0 {
		t.Errorf("without guardrails, the warnings are %q", warnings)
	}
	s.Patch("/accounts/system", Object{"guardrails": Deny(`request.context.zone == "operators-zone"`, "kbs:*")})
	answer := viewer.Do("GET /reach/"+Key).Want(200, `guardrails of account "system" apply too`)
	if strings.Contains(answer.Raw, "operators-zone") {
		t.Errorf("it shows the system's guardrail: %s", answer.Raw)
	}
}
