package sts_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

const labKey = "arn:trustee::lab:kbs/key/weights"

var atLab = Object{"resource": labKey}

// withLab adds the account "lab", and registers its key with a policy.
func withLab(s *Server, policy any, risks ...string) *Server {
	s.Create("accounts", Object{"id": "lab"})
	s.Create("resources", Object{"arn": labKey, "policy": policy, "accept_risks": append(risks, "simulated"), "tags": Object{"tier": "gold"}})
	return s
}

func allowFor(accounts ...string) Object {
	return Object{"statements": []Object{{"effect": "Allow", "accounts": accounts}}}
}

func TestAClosedResourceLooksLikeOneThatIsNotRegistered(t *testing.T) {
	s := withLab(Start(t).Tenant(), "true")
	s.Patch("/roles/reader", Object{"access_policy": `resource.tags.tier == "gold"`})
	token, auditor := s.Session(), s.User("auditor", "acme", "Auditor account/acme")
	seen := func() string {
		answer := s.Evaluate(token, atLab, Object{"explain": true, "bearer": auditor.Token()}).Denied("cross_account_denied")
		return strings.ReplaceAll(answer.Raw, answer.Text("decision_id"), "")
	}
	withPolicy := seen()
	if !strings.Contains(withPolicy, `\"accounts\": [\"acme\"]`) || strings.Contains(withPolicy, "resource.tags") {
		t.Errorf("want the line to add, and no run of the access policy; got %s", withPolicy)
	}
	s.Patch("/resources/"+labKey, Object{"policy": Deny("true", "*"), "accept_risks": []string{}})
	withDeny := seen()
	s.Admin("DELETE", "/resources/"+labKey, nil).Want(204)
	if unregistered := seen(); withPolicy != unregistered || withDeny != unregistered {
		t.Errorf("the answers differ:\n%s\n%s\n%s", withPolicy, withDeny, unregistered)
	}
}

func TestABoundDenyOfAnotherAccountCountsAndSeesNoTags(t *testing.T) {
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

func TestAnAccountThatIsShutOutCannotGuessTags(t *testing.T) {
	guardrail := Deny(`principal.account == "acme"`, "kbs:*")
	for _, test := range []struct {
		name    string
		shutOut func(*Server)
		code    string
	}{
		{"by the owner's guardrail", func(s *Server) {
			s.Patch("/accounts/lab", Object{"guardrails": guardrail})
		}, "guardrail_denied"},
		{"by the system's guardrail", func(s *Server) {
			s.Patch("/accounts/system", Object{"guardrails": guardrail})
		}, "guardrail_denied"},
		{"by the owner's revocation", func(s *Server) {
			s.Create("revocations", Object{"account_id": "lab", "claim": "measurement", "value": strings.Repeat("12", 48)})
		}, "revoked"},
	} {
		t.Run(test.name, func(t *testing.T) {
			s := withLab(Start(t).Tenant(), allowFor("acme"))
			token := s.Session()
			s.Evaluate(token, atLab).Allowed()
			test.shutOut(s)
			for _, guess := range []string{"gold", "silver"} {
				s.Patch("/roles/reader", Object{"access_policy": fmt.Sprintf("resource.tags.tier == %q", guess)})
				if got := s.Evaluate(token, atLab).Body["code"]; got != test.code {
					t.Errorf("the guess %q gets %q; every guess must get %q", guess, got, test.code)
				}
			}
		})
	}
}

func TestAStrangersSignInAndProfileCountForNothing(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	stranger := s.User("stranger", "other")
	s.Patch("/principals/stranger", Object{"groups": []string{"admins"}})
	assume := func() Answer { return s.Assume("", Object{"principal_id": "stranger", "bearer": stranger.Token()}) }

	s.Patch("/roles/reader", Object{"trust_policy": `"admins" in principal.groups`, "require_proof": true})
	assume().Want(401, "trust_denied", `not open to principals of account "other"`)
	s.Admin("PATCH", "/roles/reader", Object{"trust_policy": allowFor("*"), "require_proof": false}).Want(200, "admits every account")
	assume().Want(401, `"unpinned"`, "nor names the principal's account")

	s.Patch("/roles/reader", Object{"accept_risks": []string{"unpinned"}, "access_policy": `"admins" in principal.groups`})
	token := assume().Text("token")
	s.Evaluate(token).Denied("access_denied")
	s.Patch("/roles/reader", Object{"access_policy": "true"})
	s.Create("resources", Object{"arn": Key, "policy": `"admins" in principal.groups`})
	s.Evaluate(token).Denied("resource_denied")
	s.Patch("/roles/reader", Object{"trust_policy": allowFor("other"), "accept_risks": []string{}})
	s.Evaluate(token).Allowed()
}

func TestNamingAPrincipalDoesNotShowItsState(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	for _, account := range []string{"acme", "other"} {
		id := "person-of-" + account
		s.Create("principals", Object{"id": id, "account_id": account, "principal_type": "human"})
		refusal := func() any {
			return s.Assume(s.Attest(Healthy), Object{"principal_id": id}).Want(401, "its own bearer token").Body["error"]
		}
		enabled := refusal()
		s.Patch("/principals/"+id, Object{"enabled": false})
		if disabled := refusal(); disabled != enabled {
			t.Errorf("an anonymous caller can tell that %s is disabled: %q, then %q", id, enabled, disabled)
		}
	}
}

func TestTakingAFreeIDThatAPolicySpellsOutGainsNothing(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	policy := `principal.authenticated && principal.id == "deployer"`
	s.Admin("PATCH", "/roles/reader", Object{"trust_policy": policy}).Want(200, "names no account")
	squatter := s.User("deployer", "other")
	assume := func() Answer { return s.Assume("", Object{"principal_id": "deployer", "bearer": squatter.Token()}) }
	assume().Want(401, "trust_denied")

	s.Patch("/roles/reader", Object{"description": "saved again"})
	NoError(t, s.Restart())
	assume().Want(401, "trust_denied")
	s.Admin("PATCH", "/roles/reader", Object{"trust_policy": policy + " && true"}).Want(200, "belongs to another account")
	assume().Want(200)
}

func TestAnUnknownAccountIsRefusedOnlyWhenItIsWritten(t *testing.T) {
	s := Start(t).Tenant()
	s.Admin("PATCH", "/roles/reader", Object{"trust_policy": allowFor("lab")}).Want(400, `there is no account "lab"`)
	s.Create("accounts", Object{"id": "lab", "guardrails": Object{"statements": []Object{{"effect": "Deny", "accounts": []string{"lab"}}}}})
	s.Patch("/roles/reader", Object{"trust_policy": allowFor("lab")})
	s.Admin("DELETE", "/accounts/lab", nil).Want(204)
	s.Admin("PATCH", "/roles/reader", Object{"description": "still editable"}).Want(200, `there is no account "lab"`)
}

func TestAPinOnSharedFirmwareIsUnpinned(t *testing.T) {
	s := withLab(Start(t).Tenant(), Pin, "tcb-unchecked")
	cloud := simulator.Spec{TEE: envelope.SNP, Measurement: Healthy.Measurement, VLEK: true}
	risks := []string{"simulated", "tcb-unchecked"}
	s.Patch("/roles/reader", Object{"accept_risks": risks})
	s.Assume(s.Attest(cloud)).Want(401, `"unpinned"`, "measurement alone")

	// The principal's own credential lifts the risk for its own role, and not for another account's resource.
	token := s.Assume(s.Attest(cloud), Object{"principal_id": "app", "bearer": s.User("app", "acme").Token()}).Text("token")
	s.Evaluate(token).Allowed()
	s.Evaluate(token, atLab).Denied(`resource "`+labKey, `"unpinned"`)

	// Once the owner names the account it does, but another account's accepting the risk never counts.
	s.Patch("/resources/"+labKey, Object{"policy": `principal.account == "acme" && ` + Pin})
	s.Evaluate(token, atLab).Allowed()
	s.Patch("/roles/reader", Object{"accept_risks": append(risks, "unpinned")})
	anonymous := s.Assume(s.Attest(cloud)).Text("token")
	s.Evaluate(anonymous, atLab).Denied(`resource "`+labKey, `"unpinned"`)
	s.Patch("/resources/"+labKey, Object{"accept_risks": append(risks, "unpinned")})
	s.Evaluate(anonymous, atLab).Allowed()
}

func TestStrictPinsReachLiveSessionsAndSurviveAnOldClient(t *testing.T) {
	s := withLab(Start(t).Tenant(), Pin)
	token := s.Session()
	s.Evaluate(token, atLab).Allowed()
	s.Patch("/accounts/lab", Object{"strict_pins": true})
	s.Evaluate(token, atLab).Denied(`"unpinned"`, "strict_pins")
	s.Evaluate(token).Allowed()

	s.Patch("/accounts/acme", Object{"strict_pins": true})
	s.Admin("PUT", "/accounts/acme", Object{"name": "renamed"}).Want(200)
	s.Evaluate(token).Denied(`role "reader"`, `"unpinned"`, "strict_pins")
	s.Patch("/accounts/acme", Object{"strict_pins": false})
	s.Evaluate(token).Allowed()
}

func TestASystemRoleDoesNotWeakenAResourcesStrictPin(t *testing.T) {
	s := withLab(Start(t).Tenant(), Pin)
	s.Create("roles", Object{
		"id":            "everywhere",
		"trust_policy":  Pin,
		"access_policy": Allow("true", "kbs:*"),
		"accept_risks":  []string{"simulated"},
	})
	token := s.Assume(s.Attest(Healthy), Object{"role_id": "everywhere"}).Text("token")
	s.Evaluate(token, atLab).Allowed()

	s.Patch("/accounts/lab", Object{"strict_pins": true})
	s.Evaluate(token, atLab).Denied("risk_not_accepted", `resource "`+labKey, `"unpinned"`)

	s.Patch("/resources/"+labKey, Object{"accept_risks": []string{"simulated", "unpinned"}})
	s.Evaluate(token, atLab).Allowed()
}

func TestBareClaimsCountOnlyWhereTheirVoucherIsBelieved(t *testing.T) {
	s := withLab(Start(t).Tenant(), Pin, "asserted")
	s.Patch("/roles/reader", Object{"accept_risks": []string{"asserted"}})
	claims := Bare(Object{"tee_type": "TDX", "measurement": strings.Repeat("12", 48), "debug": false})
	gateway := s.User("gateway", "acme", "EnvAsserter account/acme")
	tenants := s.Assume(claims, Object{"bearer": gateway.Token()}).Text("token")
	systems := s.Assume(claims, Object{"bearer": s.AdminToken()}).Text("token")
	s.Evaluate(tenants).Allowed()
	s.Evaluate(systems, atLab).Allowed()
	denial := s.Evaluate(tenants, atLab).Denied("resource_denied")
	if raw := s.Admin("GET", "/decisions/"+denial.Text("decision_id"), nil).Raw; !strings.Contains(raw, "env.measurement is absent") {
		t.Errorf("the explanation is %s", raw)
	}

	// They cannot satisfy the owner's guardrails, and can still trip them.
	s.Patch("/resources/"+labKey, Object{"policy": allowFor("acme")})
	s.Evaluate(tenants, atLab).Allowed()
	for _, when := range []string{`env.debug != false`, `(env.tee_type ?? "") == "TDX"`} {
		s.Patch("/accounts/lab", Object{"guardrails": Deny(when, "kbs:*")})
		s.Evaluate(tenants, atLab).Denied("guardrail_denied")
	}
}

func TestShownClaimsCountInEachAccountThatBelievesTheCaller(t *testing.T) {
	s := withLab(Start(t).Tenant(), nil)
	for _, role := range []Object{{"id": "labs", "account_id": "lab"}, {"id": "systems"}} {
		role["access_policy"], role["accept_risks"] = Pin, []string{"asserted"}
		s.Create("roles", role)
	}
	gateway := s.User("gateway", "acme", "EnvAsserter account/acme")
	apps := []*User{s.User("a", "acme", "labs account/lab"), s.User("b", "acme", "systems account/lab")}
	ask := func(app *User) Answer {
		claims := Bare(Object{"measurement": strings.Repeat("12", 48)})
		return s.Evaluate(app.Token(), atLab, Object{"audience": "iam", "attestation_token": claims, "bearer": gateway.Token()})
	}
	for _, app := range apps {
		ask(app).Denied("access_denied")
	}
	s.Create("bindings", Object{"principal_id": "gateway", "role_id": "EnvAsserter", "scope": "account/lab"})
	for _, app := range apps {
		ask(app).Allowed()
	}
}

func TestATokenThatAnotherAccountsBrokerRelaysIsUnfresh(t *testing.T) {
	trustee := NewIssuer()
	s := withLab(Start(t, Trusting(t, trustee)).Tenant(), allowFor("acme"))
	ear := trustee.Sign(EAR(s.Clock.Now(), Object{"nonce": "the KBS's", "tee-pubkey": newKey().Public.ForEncryption().JWK()}))
	tenants := Object{"bearer": s.User("kbs", "acme", "KeyBroker account/acme").Token()}
	relayed := s.Assume(ear, tenants).Text("token")
	s.Evaluate(relayed).Allowed()
	s.Evaluate(relayed, atLab).Denied(`"unfresh"`, "the key broker that relayed")
	s.Evaluate(s.Assume(ear, Object{"bearer": s.AdminToken()}).Text("token"), atLab).Allowed()

	fresh := s.Assume(trustee.Sign(EAR(s.Clock.Now(), Object{"nonce": s.Nonce()}))).Text("token")
	s.Evaluate(fresh, atLab).Allowed()
	s.Evaluate(fresh, atLab, tenants, Object{"attestation_token": ear}).Denied(`"unfresh"`)
}

func TestASecretCrossesAccountsOnlyEncrypted(t *testing.T) {
	s := withLab(Start(t).Tenant(), allowFor("acme"))
	s.Create("resources", Object{"arn": Key})
	for _, name := range []string{Key, labKey} {
		s.Admin("PUT", "/secrets/"+name, Object{"value": "weights"}).Want(204)
	}
	keyless := s.Session()
	keyed := s.Assume(s.AttestWith(Healthy, Object{"nonce": s.Nonce(), "tee-pubkey": newKey().Public.ForEncryption().JWK()})).Text("token")
	if s.Call("GET", "/secrets/"+labKey, nil, keyed).Want(200).Body["jwe"] == nil {
		t.Error("a session with a key did not get a JWE")
	}
	s.Call("GET", "/secrets/"+Key, nil, keyless).Want(200)
	refusal := s.Call("GET", "/secrets/"+labKey, nil, keyless).Want(403, `"plaintext"`)
	if raw := s.Admin("GET", fmt.Sprint("/decisions/", refusal.Body["decision_id"]), nil).Raw; strings.Contains(raw, "cannot be retraced") {
		t.Errorf("the explanation is %s", raw)
	}

	s.Patch("/resources/"+labKey, Object{"accept_risks": []string{"simulated", "plaintext"}})
	s.Call("GET", "/secrets/"+labKey, nil, keyless).Want(200)

	// A system role needs no policy on the resource, and the risk still counts.
	s.Create("roles", Object{"id": "anywhere", "trust_policy": Pin, "access_policy": "true", "accept_risks": []string{"simulated"}})
	viaSystem := s.Session(Object{"role_id": "anywhere"})
	s.Patch("/resources/"+labKey, Object{"policy": nil})
	s.Call("GET", "/secrets/"+labKey, nil, viaSystem).Want(200)
	s.Patch("/resources/"+labKey, Object{"accept_risks": []string{}})
	s.Call("GET", "/secrets/"+labKey, nil, viaSystem).Want(403, `"plaintext"`)
}

func TestKeyBoundMeansThatAttestationNamedTheKey(t *testing.T) {
	s, key := Start(t).Tenant(), newKey()
	s.Patch("/roles/reader", Object{"access_policy": "session.key_bound"})
	keyed := s.AttestWith(Healthy, Object{"nonce": s.Nonce(), "tee-pubkey": key.Public.ForEncryption().JWK()})
	s.Evaluate(s.Assume(keyed).Text("token")).Allowed()
	s.Evaluate(s.Session()).Denied("access_denied")
	s.Evaluate(s.Session(proveAssume(s, key))).Denied("access_denied")
}

func TestAskingAboutAnotherAccountsPrincipalRevealsNothingOfIt(t *testing.T) {
	s := withLab(Start(t).Tenant(), nil)
	s.Create("roles", Object{"id": "probe", "account_id": "lab", "access_policy": `principal.type == "runtime"`})
	s.Admin("POST", "/bindings", Object{"principal_id": "vm", "role_id": "probe", "scope": "account/lab"}).Want(201, `belongs to account "acme"`)
	ask := Object{"principal_id": "vm", "action": "kbs:GetKey", "resource": labKey}
	owner := s.User("owner", "lab", "AccountAdmin account/lab")
	owner.Do("POST /authz/evaluate", ask).Denied("access_denied")
	s.Admin("POST", "/authz/evaluate", ask).Allowed()
	s.Patch("/roles/probe", Object{"access_policy": `principal.account == "acme"`})
	owner.Do("POST /authz/evaluate", ask).Allowed()
	s.Patch("/accounts/lab", Object{"guardrails": Deny(`principal.type == "human"`, "kbs:*")})
	owner.Do("POST /authz/evaluate", ask).Denied("guardrail_denied")
}

func TestABatchHasOneBudget(t *testing.T) {
	s := Start(t).Tenant()
	s.Patch("/roles/reader", Object{"access_policy": `all(request.context.list, # == 0)`})
	batch := Object{
		"token": s.Session(), "action": "kbs:GetKey", "resource": Key,
		"context": Object{"list": make([]int, 20_000)}, "requests": make([]struct{}, 100),
	}
	results := s.Call("POST", "/authz/evaluate-batch", batch, "").Want(200).Body["results"].([]any)
	first, last := results[0].(Object), results[len(results)-1].(Object)
	if first["allowed"] != true || last["allowed"] != false || last["code"] != "limit_exceeded" {
		t.Errorf("the first result is %v, and the last %v", first, last)
	}
}

func TestAnAbsentClaimDoesNotLiftABoundDeny(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("reference-sets", Object{"id": "bad", "account_id": "acme", "releases": []Object{{"claims": Object{"measurement": strings.Repeat("ab", 48)}}}})
	s.Create("roles", Object{"id": "keys", "account_id": "acme", "access_policy": "true"})
	s.Create("roles", Object{"id": "block", "account_id": "acme", "access_policy": Allow("other:Action")})
	app := s.User("app", "acme", "keys account/acme", "block account/acme")
	s.Patch("/bindings/app-block", Object{"when": `approved("bad")`})
	app.GetKey(Key).Allowed()
	s.Patch("/roles/block", Object{"access_policy": Deny("true", "kbs:*")})
	app.GetKey(Key).Denied("access_denied", `"block"`)
}
