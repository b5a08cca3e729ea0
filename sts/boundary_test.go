package sts_test

import (
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestOnlyASystemRoleReachesUnregisteredResourcesOutsideItsAccount(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "lab"})
	tenantToken := s.Session()
	systemToken := systemRoleSession(s)
	for _, resource := range []string{
		labKey,
		"arn:trustee::nobody:kbs/key/k",
		"opaque-name",
		"ARN:trustee::acme:kbs/key/k",
	} {
		s.Evaluate(tenantToken, Object{"resource": resource}).Denied("cross_account_denied")
		s.Evaluate(systemToken, Object{"resource": resource}).Allowed()
	}
}

func TestCrossAccountAccessNeedsBothTheResourcePolicyAndTheAccessPolicy(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "lab"})
	tenantToken := s.Session()
	systemToken := systemRoleSession(s)
	s.Create("resources", Object{"arn": labKey})
	s.Evaluate(tenantToken, atLab).Denied("cross_account_denied", "its owner must")

	s.Patch("/resources/"+labKey, Object{
		"policy":       `principal.role == "reader" && ` + Pin,
		"accept_risks": []string{"simulated"},
	})
	s.Evaluate(tenantToken, atLab).Allowed()
	s.Evaluate(systemToken, atLab).Denied("resource_denied")

	s.Patch("/roles/reader", Object{"access_policy": `resource.account == "acme"`})
	s.Evaluate(tenantToken, atLab).Denied("access_denied")
}

func TestARoleAdministersOnlyWhatItsPolicyNamesInItsOwnAccount(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "rival"})
	token := s.Session(forIAM)
	s.Call("GET", "/roles/reader", nil, token).Want(403, "forbidden", "iam:GetRole")

	s.Patch("/roles/reader", Object{"access_policy": policy(Object{"effect": "Allow", "actions": []string{"iam:*"}})})
	s.Call("GET", "/roles/reader", nil, token).Want(200)
	s.Call("GET", "/roles?account_id=acme", nil, token).Want(200)
	if accounts := s.Call("GET", "/accounts", nil, token).IDs(); accounts != "acme" {
		t.Errorf("the role lists the accounts %q, want only its own", accounts)
	}
	for _, path := range []string{"/accounts/rival", "/accounts/none", "/principals/root", "/roles/none"} {
		s.Call("GET", path, nil, token).Want(404, "that you may see")
	}
	s.Call("POST", "/roles", Object{"access_policy": "true"}, token).Want(403, "another account")
	s.Call("POST", "/resources", Object{"arn": "arn:trustee::rival:kbs/key/k"}, token).Want(403, "another account")
}

func TestABoundDenyOfAnotherAccountAppliesAndSeesNoTags(t *testing.T) {
	s := withLab(Start(t).Tenant(), nil)
	s.Create("roles", Object{"id": "all", "access_policy": "true"})
	s.Create("roles", Object{"id": "block", "account_id": "acme", "access_policy": Deny("false", "kbs:*")})
	app := s.User("app", "acme", "all system", "block system")
	app.GetKey(labKey).Allowed()
	for _, when := range []string{"true", `resource.tags.tier == "gold"`, `resource.tags.tier == "silver"`} {
		s.Patch("/roles/block", Object{"access_policy": Deny(when, "kbs:*")})
		app.GetKey(labKey).Denied("access_denied", `"block"`)
	}
}

func TestAnotherAccountsSignInAndGroupsSatisfyNoPolicy(t *testing.T) {
	const isAdmin = `"admins" in principal.groups`
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	stranger := s.User("stranger", "other")
	s.Patch("/principals/stranger", Object{"groups": []string{"admins"}})
	assume := func() Answer {
		return s.Assume("", Object{"principal_id": "stranger", "bearer": stranger.Token()})
	}

	// Its groups do not satisfy a trust policy.
	s.Patch("/roles/reader", Object{"trust_policy": isAdmin, "require_proof": true})
	assume().Want(401, "trust_denied", `not open to principals of account "other"`)

	// Its sign-in does not replace a pin.
	openToAll := Object{"trust_policy": allowFor("*"), "require_proof": false}
	s.Admin("PATCH", "/roles/reader", openToAll).Want(200, "admits every account")
	assume().Want(401, `"unpinned"`, "nor names the principal's account")

	// Its groups satisfy neither an access policy nor a resource policy.
	s.Patch("/roles/reader", Object{"accept_risks": []string{"unpinned"}, "access_policy": isAdmin})
	token := assume().Text("token")
	s.Evaluate(token).Denied("access_denied")
	s.Patch("/roles/reader", Object{"access_policy": "true"})
	s.Create("resources", Object{"arn": Key, "policy": isAdmin})
	s.Evaluate(token).Denied("resource_denied")

	// Both count once the trust policy names its account.
	s.Patch("/roles/reader", Object{"trust_policy": allowFor("other"), "accept_risks": []string{}})
	s.Evaluate(token).Allowed()
}

func TestTakingAnUnusedIDThatAPolicyNamesGainsNothing(t *testing.T) {
	Slow(t)
	const trust = `principal.authenticated && principal.id == "deployer"`
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	s.Admin("PATCH", "/roles/reader", Object{"trust_policy": trust}).Want(200, "names no account")
	squatter := s.User("deployer", "other")
	assume := func() Answer {
		return s.Assume("", Object{"principal_id": "deployer", "bearer": squatter.Token()})
	}
	assume().Want(401, "trust_denied")

	s.Patch("/roles/reader", Object{"description": "saved again"})
	NoError(t, s.Restart())
	assume().Want(401, "trust_denied")

	// Only an edit of the policy itself resolves the ID again, and its author is warned.
	edit := Object{"trust_policy": trust + " && true"}
	s.Admin("PATCH", "/roles/reader", edit).Want(200, "belongs to another account")
	assume().Want(200)
}

func TestAnUnknownAccountIsRefusedOnlyWhenItIsWritten(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	s.Admin("PATCH", "/roles/reader", Object{"trust_policy": allowFor("lab")}).Want(400, `there is no account "lab"`)

	namesItself := policy(Object{"effect": "Deny", "accounts": []string{"lab"}})
	s.Create("accounts", Object{"id": "lab", "guardrails": namesItself})
	s.Patch("/roles/reader", Object{"trust_policy": allowFor("lab")})
	s.Admin("DELETE", "/accounts/lab", nil).Want(204)
	s.Admin("PATCH", "/roles/reader", Object{"description": "still editable"}).Want(200, `there is no account "lab"`)
}

// withAssertedSession returns a server whose lab pins its key, and a token from bare claims.
// The gateway that asserted them has permission to do so only in acme.
func withAssertedSession(t *testing.T) (s *Server, token string) {
	t.Helper()
	s = withLab(Start(t).Tenant(), Pin, "asserted")
	s.Patch("/roles/reader", accepting("asserted"))
	gateway := s.User("gateway", "acme", "EnvAsserter account/acme")
	return s, assumeWithBareClaims(s, gateway.Token())
}

func assumeWithBareClaims(s *Server, bearer string) string {
	claims := Bare(Object{"tee_type": "TDX", "measurement": healthyMeasurement, "debug": false})
	return s.Assume(claims, Object{"bearer": bearer}).Text("token")
}

func TestBareClaimsCountOnlyInAccountsThatTrustTheirAsserter(t *testing.T) {
	Slow(t)
	s, assertedByAcme := withAssertedSession(t)
	assertedByRoot := assumeWithBareClaims(s, s.AdminToken())
	s.Evaluate(assertedByAcme).Allowed()
	s.Evaluate(assertedByRoot, atLab).Allowed()

	denial := s.Evaluate(assertedByAcme, atLab).Denied("resource_denied")
	logged := loggedDecision(s, denial)
	if !strings.Contains(logged, "env.measurement is absent") {
		t.Errorf("the explanation does not say that the claim is absent: %s", logged)
	}
}

func TestUntrustedBareClaimsCanTriggerAGuardrailButNotSatisfyOne(t *testing.T) {
	s, token := withAssertedSession(t)
	s.Patch("/resources/"+labKey, Object{"policy": allowFor("acme")})
	s.Evaluate(token, atLab).Allowed()
	for _, when := range []string{`env.debug != false`, `(env.tee_type ?? "") == "TDX"`} {
		s.Patch("/accounts/lab", Object{"guardrails": Deny(when, "kbs:*")})
		s.Evaluate(token, atLab).Denied("guardrail_denied")
	}
}

func TestClaimsPresentedAtEvaluationCountOnlyInAccountsThatTrustTheCaller(t *testing.T) {
	Slow(t)
	s := withLab(Start(t).Tenant(), nil)
	asserted := []string{"asserted"}
	s.Create("roles", Object{"id": "labs", "account_id": "lab", "access_policy": Pin, "accept_risks": asserted})
	s.Create("roles", Object{"id": "systems", "access_policy": Pin, "accept_risks": asserted})
	gateway := s.User("gateway", "acme", "EnvAsserter account/acme")
	apps := []*User{
		s.User("a", "acme", "labs account/lab"),
		s.User("b", "acme", "systems account/lab"),
	}
	evaluate := func(app *User) Answer {
		return s.Evaluate(app.Token(), atLab, forIAM, Object{
			"attestation_token": Bare(Object{"measurement": healthyMeasurement}),
			"bearer":            gateway.Token(),
		})
	}
	for _, app := range apps {
		evaluate(app).Denied("access_denied")
	}

	s.Create("bindings", Object{"principal_id": "gateway", "role_id": "EnvAsserter", "scope": "account/lab"})
	for _, app := range apps {
		evaluate(app).Allowed()
	}
}

func TestATokenThatAnotherAccountsBrokerRelaysIsUnfresh(t *testing.T) {
	Slow(t)
	trustee := NewIssuer()
	s := withLab(Start(t, Trusting(t, trustee)).Tenant(), allowFor("acme"))
	ear := earFromKBS(s, trustee, newKey())
	asAcmesBroker := Object{"bearer": s.User("kbs", "acme", "KeyBroker account/acme").Token()}

	relayedByAcme := s.Assume(ear, asAcmesBroker).Text("token")
	s.Evaluate(relayedByAcme).Allowed()
	s.Evaluate(relayedByAcme, atLab).Denied(`"unfresh"`, "the key broker that relayed")
	relayedByRoot := s.Assume(ear, asRoot(s)).Text("token")
	s.Evaluate(relayedByRoot, atLab).Allowed()

	fresh := s.Assume(earWithOurNonce(s, trustee)).Text("token")
	s.Evaluate(fresh, atLab).Allowed()
	s.Evaluate(fresh, atLab, asAcmesBroker, Object{"attestation_token": ear}).Denied(`"unfresh"`)
}
