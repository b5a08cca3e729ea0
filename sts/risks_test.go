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

func TestEachRiskMustBeAccepted(t *testing.T) {
	s := Start(t).Tenant()
	debug := guest(func(g *simulator.Spec) { g.Debug = true })
	outdated := guest(func(g *simulator.Spec) {
		g.TEE = envelope.SNP
		g.Outdated = true
	})
	for risk, attest := range map[string]func() string{
		"debug":        func() string { return s.Attest(debug) },
		"tcb-outdated": func() string { return s.Attest(outdated) },
		"unfresh":      func() string { return s.AttestWith(Healthy, nil) },
	} {
		s.Patch("/roles/reader", accepting("simulated"))
		s.Assume(attest()).Want(401, "risk_not_accepted", `"`+risk+`"`, "accept_risks")
		s.Patch("/roles/reader", accepting(risk))
		s.Assume(attest()).Want(401, "risk_not_accepted", `"simulated"`)
		s.Patch("/roles/reader", accepting(risk, "simulated"))
		s.Assume(attest()).Want(200)
	}

	// A revoked platform is an error, and no risk that a role could accept.
	revoked := guest(func(g *simulator.Spec) { g.Revoked = true })
	s.Assume(s.Attest(revoked)).Want(401, "attestation_invalid", "is revoked")
}

func TestSimulatedEvidenceIsInvalidOutsideDevelopmentMode(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	s.Config.Server.Dev = false
	NoError(t, s.Restart())
	s.Assume(s.Attest(Healthy)).Want(401, "attestation_invalid", "Intel's root")
}

// unpinnedTrust admits any TDX guest, whatever image it runs.
const unpinnedTrust = `env.tee_type == "TDX"`

func TestAnUnpinnedTrustPolicyAdmitsOnlyAuthenticatedCallers(t *testing.T) {
	s := Start(t).Tenant()
	patch := Object{"trust_policy": unpinnedTrust, "accept_risks": []string{"simulated", "asserted"}}
	s.Admin("PATCH", "/roles/reader", patch).Want(200, "does not pin")

	s.Assume(s.Attest(Healthy)).Want(401, "risk_not_accepted", `"unpinned"`, "env.measurement")
	s.Assume(Bare(Object{"tee_type": "TDX"}), asRoot(s)).Want(200)
	app := s.User("app", "acme")
	s.Assume(s.Attest(Healthy), Object{"principal_id": "app", "bearer": app.Token()}).Want(200)
}

func TestUnpinnedIsCheckedAtEachEvaluationAndIsNotInTheToken(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	s.Patch("/roles/reader", Object{"trust_policy": unpinnedTrust, "accept_risks": []string{"simulated", "unpinned"}})
	token := s.Session()
	risks := Claims(token)["env"].(Object)["risks"]
	if fmt.Sprint(risks) != "[simulated]" {
		t.Errorf("env.risks is %v, want only the risks of the evidence", risks)
	}

	s.Patch("/roles/reader", accepting("simulated"))
	s.Evaluate(token).Denied("risk_not_accepted", `"unpinned"`)
}

func TestAPinOnSharedFirmwareIsUnpinned(t *testing.T) {
	Slow(t)
	s := withLab(Start(t).Tenant(), Pin, "tcb-unchecked")
	cloud := simulator.Spec{TEE: envelope.SNP, Measurement: Healthy.Measurement, VLEK: true}
	s.Patch("/roles/reader", accepting("simulated", "tcb-unchecked"))
	s.Assume(s.Attest(cloud)).Want(401, `"unpinned"`, "measurement alone")

	// The principal's own credential lifts the risk for its own role, and not for another account's resource.
	app := s.User("app", "acme")
	token := s.Assume(s.Attest(cloud), Object{"principal_id": "app", "bearer": app.Token()}).Text("token")
	s.Evaluate(token).Allowed()
	s.Evaluate(token, atLab).Denied(`resource "`+labKey, `"unpinned"`)

	// It lifts the risk there too once the resource's owner names the principal's account.
	s.Patch("/resources/"+labKey, Object{"policy": `principal.account == "acme" && ` + Pin})
	s.Evaluate(token, atLab).Allowed()

	// Only the owner can accept the risk for its resource.
	acceptUnpinned := accepting("simulated", "tcb-unchecked", "unpinned")
	s.Patch("/roles/reader", acceptUnpinned)
	anonymous := s.Assume(s.Attest(cloud)).Text("token")
	s.Evaluate(anonymous, atLab).Denied(`resource "`+labKey, `"unpinned"`)
	s.Patch("/resources/"+labKey, acceptUnpinned)
	s.Evaluate(anonymous, atLab).Allowed()
}

func TestStrictPinsApplyToLiveSessionsAndSurviveAnOldClient(t *testing.T) {
	s := withLab(Start(t).Tenant(), Pin)
	token := s.Session()
	s.Evaluate(token, atLab).Allowed()
	s.Patch("/accounts/lab", Object{"strict_pins": true})
	s.Evaluate(token, atLab).Denied(`"unpinned"`, "strict_pins")
	s.Evaluate(token).Allowed()

	// A client that does not know the field leaves it out of a PUT.
	s.Patch("/accounts/acme", Object{"strict_pins": true})
	s.Admin("PUT", "/accounts/acme", Object{"name": "renamed"}).Want(200)
	s.Evaluate(token).Denied(`role "reader"`, `"unpinned"`, "strict_pins")
	s.Patch("/accounts/acme", Object{"strict_pins": false})
	s.Evaluate(token).Allowed()
}

func TestASystemRoleDoesNotWeakenAResourcesStrictPin(t *testing.T) {
	Slow(t)
	s := withLab(Start(t).Tenant(), Pin)
	s.Create("roles", Object{
		"id":            "everywhere",
		"trust_policy":  Pin,
		"access_policy": Allow("kbs:*"),
		"accept_risks":  []string{"simulated"},
	})
	token := s.Session(Object{"role_id": "everywhere"})
	s.Evaluate(token, atLab).Allowed()

	s.Patch("/accounts/lab", Object{"strict_pins": true})
	s.Evaluate(token, atLab).Denied("risk_not_accepted", `resource "`+labKey, `"unpinned"`)

	s.Patch("/resources/"+labKey, accepting("simulated", "unpinned"))
	s.Evaluate(token, atLab).Allowed()
}

// withSecrets returns a server that stores a secret at [Key] and at [labKey], which is open to acme.
func withSecrets(t *testing.T) *Server {
	t.Helper()
	s := withLab(Start(t).Tenant(), allowFor("acme"))
	s.Create("resources", Object{"arn": Key})
	for _, name := range []string{Key, labKey} {
		s.Admin("PUT", "/secrets/"+name, Object{"value": "weights"}).Want(204)
	}
	return s
}

func TestASecretCrossesAccountsOnlyEncrypted(t *testing.T) {
	s := withSecrets(t)
	keyed := s.Assume(attestWithKey(s, newKey().Public.ForEncryption().JWK())).Text("token")
	encrypted := s.Call("GET", "/secrets/"+labKey, nil, keyed).Want(200)
	if encrypted.Body["jwe"] == nil {
		t.Error("a session with a key did not get a JWE")
	}

	keyless := s.Session()
	s.Call("GET", "/secrets/"+Key, nil, keyless).Want(200)
	refusal := s.Call("GET", "/secrets/"+labKey, nil, keyless).Want(403, `"plaintext"`)
	logged := loggedDecision(s, refusal)
	if strings.Contains(logged, "cannot be retraced") {
		t.Errorf("the refusal has no explanation: %s", logged)
	}

	s.Patch("/resources/"+labKey, accepting("simulated", "plaintext"))
	s.Call("GET", "/secrets/"+labKey, nil, keyless).Want(200)
}

func TestASystemRoleNeedsNoResourcePolicyButThePlaintextRiskApplies(t *testing.T) {
	Slow(t)
	s := withSecrets(t)
	keyless := systemRoleSession(s)
	s.Patch("/resources/"+labKey, Object{"policy": nil, "accept_risks": []string{"simulated", "plaintext"}})
	s.Call("GET", "/secrets/"+labKey, nil, keyless).Want(200)

	s.Patch("/resources/"+labKey, accepting())
	s.Call("GET", "/secrets/"+labKey, nil, keyless).Want(403, `"plaintext"`)
}
