package sts_test

import (
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// Some tests run with and without a caller, because root's token must not help a guest.
func noBearerAndRoot(s *Server) []Object {
	return []Object{{"bearer": ""}, asRoot(s)}
}

func TestAGuestMayNameOnlyAnEnabledRuntimeOfTheRolesAccount(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "rival"})
	s.Create("principals", Object{"id": "rival-vm", "account_id": "rival", "principal_type": "runtime"})
	s.Create("principals", Object{"id": "alice", "account_id": "acme", "principal_type": "human"})
	s.Create("principals", Object{"id": "off", "account_id": "acme", "principal_type": "runtime", "enabled": false})
	for _, caller := range noBearerAndRoot(s) {
		assumeAs := func(principal string) Answer {
			return s.Assume(s.Attest(Healthy), caller, Object{"principal_id": principal})
		}
		assumeAs("rival-vm").Want(401, "unauthenticated", "not in the account")
		assumeAs("alice").Want(401, "unauthenticated", "not of type runtime")
		assumeAs("off").Want(401, "unauthenticated", "disabled")
	}
	s.Assume(s.Attest(Healthy), Object{"principal_id": "root"}).Want(401, "unauthenticated")

	// A system role is open to the runtimes of every account.
	s.Create("roles", Object{"id": "anywhere", "trust_policy": Pin, "accept_risks": []string{"simulated"}})
	s.Session(Object{"principal_id": "rival-vm", "role_id": "anywhere"})
}

func TestAssumeRoleNeedsAValidCredential(t *testing.T) {
	s := Start(t).Tenant()
	for _, caller := range noBearerAndRoot(s) {
		s.Assume("", caller).Want(401, "unauthenticated", "neither an attestation_token nor")
	}
	s.Assume(s.Attest(Healthy), Object{"bearer": "junk"}).Want(401, "unauthenticated", "bearer token is not valid")
}

func TestARoleWithoutATrustPolicyCannotBeAssumed(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	s.Create("roles", Object{"id": "bound-only"})
	role := Object{"role_id": "bound-only"}
	s.Assume(s.Attest(Healthy), role).Want(401, "risk_not_accepted")
	s.Assume("", role, asRoot(s), Object{"principal_id": nil}).Want(401, "trust_denied", "no trust policy")
}

func TestOnlyItsOwnTokenAuthenticatesAPrincipal(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("roles", Object{
		"id":           "signed-in",
		"trust_policy": "principal.authenticated",
		"accept_risks": []string{"simulated"},
	})
	role := Object{"role_id": "signed-in"}
	s.Assume("", role, asRoot(s), Object{"principal_id": "root"}).Want(200)
	s.Assume(s.Attest(Healthy), role, asRoot(s)).Want(401, "trust_denied")

	roleToken := s.Session(forIAM)
	s.Assume("", Object{"bearer": roleToken}).Want(401, "unauthenticated")
	s.Assume(s.Attest(Healthy), role, Object{"bearer": roleToken}).Want(401, "trust_denied")

	s.Assume("", role, Object{"principal_id": "root", "bearer": narrowRootToken(s)}).Want(401, "unauthenticated")
}

func TestBareClaimsNeedThePermissionToAssert(t *testing.T) {
	s := Start(t).Tenant()
	s.Patch("/roles/reader", accepting("simulated", "asserted"))
	bare := Bare(Object{"measurement": healthyMeasurement})
	for _, bearer := range []string{"", narrowRootToken(s), s.Session(forIAM)} {
		s.Assume(bare, Object{"bearer": bearer}).Want(401, "unauthenticated", "sts:AssertEnv")
	}
	s.Evaluate(s.Assume(bare, asRoot(s)).Text("token")).Allowed()

	s.Patch("/roles/reader", accepting("simulated"))
	s.Assume(bare, asRoot(s)).Want(401, "risk_not_accepted", `"asserted"`)
}

func TestATrustStatementAppliesOnlyToTheRolesThatItNames(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	assumeWithTrustFor := func(resource string) Answer {
		s.Patch("/roles/reader", Object{"trust_policy": policy(Object{
			"effect":    "Allow",
			"actions":   []string{"sts:AssumeRole"},
			"resources": []string{resource},
			"when":      Pin,
		})})
		return s.Assume(s.Attest(Healthy))
	}
	assumeWithTrustFor("reader").Want(200)
	assumeWithTrustFor("role/reader").Want(200)
	assumeWithTrustFor("arn:trustee::acme:iam/role/*").Want(200)
	assumeWithTrustFor("role/other").Want(401)
}

func TestATrustDenialIsExplainedInTheLogAndNotToTheCaller(t *testing.T) {
	s := Start(t).Tenant()
	s.Patch("/roles/reader", Object{"trust_policy": Pin + ` && principal.attributes.wanted == "top-secret"`})
	refusal := s.Assume(s.Attest(Healthy)).Want(401, "trust_denied")
	if strings.Contains(refusal.Raw, "wanted") {
		t.Errorf("the refusal reveals the trust policy: %s", refusal.Raw)
	}
	logged := loggedDecision(s, refusal)
	if !strings.Contains(logged, "principal.attributes.wanted is absent") {
		t.Errorf("the log does not say which condition failed: %s", logged)
	}
}

func TestInvalidAssumeRoleRequestsAreRefused(t *testing.T) {
	s := Start(t).Tenant()
	s.Assume("", Object{"session_name": "a\nb"}).Want(400, "session_name holds a character")
	s.Assume("", Object{"role_id": nil}).Want(400, "role_id is required")
	s.Assume("", Object{"requested_duration_seconds": -1}).
		Want(400, "requested_duration_seconds must be a whole number")
	s.Assume("!").Want(400, "neither a JWT nor base64")

	// The principal is looked up first, then the role, and only then is the attestation read.
	s.Assume("junk", Object{"principal_id": "nobody", "role_id": "none"}).Want(404, `no principal "nobody"`)
	s.Assume("junk", Object{"role_id": "none"}).Want(404, `no role "none"`)
}

func TestTheSizesOfAContextAndOfATokenAreLimited(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	contextOf := func(size int) Object {
		return Object{"context": Object{"p": strings.Repeat("x", size-len(`{"p":""}`))}}
	}
	longName := Object{"session_name": strings.Repeat("n", 256)}
	s.Assume("", contextOf(4097)).Want(400, "limit_exceeded", "4 KiB")
	s.Assume(s.Attest(Healthy), contextOf(4096), longName).Want(400, "limit_exceeded", "8 KiB")
	s.Evaluate(s.Session(contextOf(3000))).Allowed()
}

func TestTheNestingOfAContextIsLimited(t *testing.T) {
	Slow(t)
	const maxLists = 62 // the request and its context are the other two of the 64 levels
	s := Start(t).Tenant()
	deep := any("x")
	for range maxLists {
		deep = []any{deep}
	}
	s.Evaluate(s.Session(Object{"context": Object{"deep": deep}})).Allowed()
	s.Assume("", Object{"context": Object{"deep": []any{deep}}}).Want(400, "nesting limit of 64")
}
