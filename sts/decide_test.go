package sts

import (
	"reflect"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

func TestOnlyAPolicysAllowBecomesAnAllow(t *testing.T) {
	allowing := policyengine.Result{Allowed: true}
	for name, v := range map[string]verdict{
		"the zero value":                    {},
		"a check that passed":               passed,
		"a grant that skipped later checks": grantedBy(allowing, ""),
		"a passed check made an allow":      allow(passed),
		"the zero value made an allow":      allow(verdict{}),
		"a denial made an allow":            allow(deniedBy(allowing, api.RiskNotAccepted, "unpinned")),
		"a policy that did not allow":       allow(grantedBy(policyengine.Result{}, "")),
	} {
		if v.allowed() || v.err() == nil || v.denialCode() == "" {
			t.Errorf("%s reads as an allow: %+v", name, v)
		}
	}
	if v := allow(grantedBy(allowing, "")); !v.allowed() || v.err() != nil || v.denialCode() != "" {
		t.Errorf("a policy's Allow reads as a denial: %+v", v)
	}
}

// openQuestion returns a request that a role with open policies allows.
func openQuestion(t *testing.T) (*Objects, *session, *request) {
	t.Helper()
	compile := func(kind policyengine.Kind) *policyengine.Policy {
		return Must(policyengine.Compile([]byte(`"true"`), policyengine.Options{Kind: kind}))
	}
	objects := &Objects{
		Revision:  7,
		Principal: &Principal{ID: "app", Account: "acme", Enabled: true},
		Role: &Role{
			ID:          "reader",
			Account:     "acme",
			Trust:       compile(policyengine.Trust),
			Access:      compile(policyengine.Access),
			AcceptRisks: []env.Risk{env.RiskSimulated},
		},
	}
	claims := &env.Env{Risks: []env.Risk{env.RiskSimulated}}
	current := newSession(&token{Subject: "app", Tenant: "acme", Role: "reader", Authenticated: true, Env: claims})
	asked := Must(parseAccess(api.Access{Action: "kbs:GetKey", Resource: "arn:trustee::acme:kbs/key/k"}))
	question := newAccessRequest(asked, "", time.Unix(0, 0), nil)
	return objects, &current, &question
}

func TestARequestWithoutAPurposeIsDenied(t *testing.T) {
	objects, current, question := openQuestion(t)
	question.purpose = 0
	if code := decide(objects, current, question).denialCode(); code != api.Internal {
		t.Errorf("got the code %q, want %q", code, api.Internal)
	}
}

func TestADecisionChangesNeitherObjectsNorSession(t *testing.T) {
	objects, current, question := openQuestion(t)
	objectsBefore := *objects
	sessionBefore := *current
	tokenBefore := *current.token

	first := decide(objects, current, question)
	if !first.allowed() {
		t.Fatalf("denied: %s", first.reason)
	}
	if again := decide(objects, current, question); !reflect.DeepEqual(again, first) {
		t.Errorf("the same question got %+v, and then %+v", first, again)
	}
	before := []any{objectsBefore, sessionBefore, tokenBefore}
	after := []any{*objects, *current, *current.token}
	if !reflect.DeepEqual(before, after) {
		t.Errorf("the inputs were %+v, and are %+v", before, after)
	}
}

func TestAnAdmissionCountsOnlyAtItsRevision(t *testing.T) {
	objects, current, question := openQuestion(t)
	question.admission = decide(objects, current, question).admission

	objects.Role.Trust = nil
	if kept := decide(objects, current, question); !kept.allowed() {
		t.Errorf("the trust policy was asked again at the same revision: %s", kept.reason)
	}
	objects.Revision++
	if code := decide(objects, current, question).denialCode(); code != api.TrustDenied {
		t.Errorf("after the trust policy was removed: got the code %q, want %q", code, api.TrustDenied)
	}
}
