package auditquery_test

import (
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

const warnsOfAcme = `in account \"acme\"`

func TestTheOperatorIsToldWhatAGuardrailHides(t *testing.T) {
	s := startTenants(t)
	s.Evaluate(s.Session()).Allowed()
	hidden := []string{
		"/accounts", "/roles", "/principals?search=nothing", "/bindings", "/audit", "/audit?search=nothing",
	}
	for _, path := range hidden {
		wantNoText(t, s.Admin("GET", path, nil).Want(200), "guardrail denies")
	}

	s.acme.Do("PATCH /accounts/acme", Object{"guardrails": Deny(`principal.account != "acme"`, "iam:*")}).Want(200)
	for _, path := range hidden {
		answer := s.Admin("GET", path, nil).Want(200, "a guardrail denies you iam:")
		wantText(t, answer, warnsOfAcme)
		wantNoText(t, answer, `"kind":"evaluate"`)
		wantNoText(t, s.acme.Do("GET "+path).Want(200), "guardrail denies")
		wantNoText(t, s.other.Do("GET "+path).Want(200), "acme")
	}
	for _, path := range []string{"/roles?account_id=other", "/audit?account=other"} {
		wantNoText(t, s.Admin("GET", path, nil).Want(200), "guardrail denies")
	}
}

func TestAnAuditorOfSomeResourcesIsToldWhatAGuardrailHides(t *testing.T) {
	s := startTenants(t)
	s.Create("resources", Object{"arn": Key, "project": "web", "tags": Object{"tier": "top"}})
	ofProject := s.User("of-project", "acme", "Auditor account/acme/project/web")
	ofARN := s.User("of-arn", "acme", "Auditor "+Key+"-unregistered")
	for _, c := range []struct {
		when       string
		wantWarned *User // nil for neither
	}{
		{when: `principal.id == "nobody"`},
		{when: `(resource.tags.tier ?? "") == "top"`, wantWarned: ofProject},
		{when: `resource.name == "model-unregistered"`, wantWarned: ofARN},
	} {
		s.Patch("/accounts/acme", Object{"guardrails": Deny(c.when, "iam:ReadAudit")})
		for _, auditor := range []*User{ofProject, ofARN} {
			answer := auditor.Do("GET /audit").Want(200)
			if auditor == c.wantWarned {
				wantText(t, answer, warnsOfAcme)
			} else {
				wantNoText(t, answer, warnsOfAcme)
			}
		}
	}
}

func TestAPreviewLeavesOutWhatAGuardrailHides(t *testing.T) {
	s := startTenants(t)
	s.Session(Object{"session_name": "nightly"})
	s.Create("roles", Object{"id": "revoker", "account_id": "acme", "access_policy": Allow("iam:CreateRevocation")})
	withoutGrant := s.User("without-grant", "acme", "revoker account/acme")
	revocation := Object{"account_id": "acme", "claim": "principal", "value": "vm"}
	everywhere := Object{"claim": "principal", "value": "vm"}
	previews := func() []Answer {
		return []Answer{
			s.acme.Do("POST /revocations/preview", revocation),
			withoutGrant.Do("POST /revocations/preview", revocation),
			s.Admin("POST", "/revocations/preview", revocation),
			s.Admin("POST", "/revocations/preview", everywhere),
		}
	}
	for _, guardrails := range []any{nil, Deny(`principal.id == "nobody"`, "iam:ReadAudit")} {
		s.Patch("/accounts/acme", Object{"guardrails": guardrails})
		for _, preview := range previews() {
			answer := preview.Want(200)
			wantText(t, answer, "nightly", `"live":1`)
			wantNoText(t, answer, "guardrail")
		}
	}
	s.Patch("/accounts/acme", Object{"guardrails": Deny("true", "iam:ReadAudit")})
	for _, preview := range previews() {
		answer := preview.Want(200, "a guardrail denies you iam:ReadAudit")
		wantText(t, answer, warnsOfAcme, `"live":0`)
		wantNoText(t, answer, "nightly")
	}
}
