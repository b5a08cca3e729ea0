package server_test

import (
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// internal/tests/e2e tests the doctor on what the first release has stored. These are the finer cases.
// Each run of the doctor waits for the lock on the running server's database, so tests with many runs are slow.

func upgradeWarnings(t *testing.T, s *Server, backup func(io.Writer) error) []string {
	running := runningWithBackup(backup)
	var warnings []string
	for _, f := range server.Doctor(t.Context(), s.Config, s.Clock.Now, running) {
		if f.Area == "upgrade" && f.Level != server.LevelOK && !strings.HasPrefix(f.Finding, "to silence") {
			warnings = append(warnings, f.Finding)
		}
	}
	return warnings
}

// wantWarnings checks that the doctor has one warning for each of wants, in order, and no other.
func wantWarnings(t *testing.T, s *Server, wants ...string) {
	t.Helper()
	got := upgradeWarnings(t, s, writing(downloadBackup(s)))
	if !slices.EqualFunc(got, wants, strings.Contains) {
		t.Errorf("want %q, got:\n%s", wants, strings.Join(got, "\n"))
	}
}

func bind(s *Server, id, principal, role, scope string) {
	s.Create("bindings", Object{"id": id, "principal_id": principal, "role_id": role, "scope": scope})
}

var reviewed = Object{"labels": Object{"upgrade": "reviewed"}}

func TestDoctorWithOneTenantReportsOnlyWhatRootLoses(t *testing.T) {
	Slow(t)
	t.Parallel()
	s := Start(t)
	wantWarnings(t, s)
	s.Create("accounts", Object{"id": "north"})
	s.Create("resources", Object{"arn": "arn:trustee::north:kbs/key/k", "policy": "true"})
	s.Create("roles", Object{"id": "ops", "account_id": "north", "trust_policy": `"ops" in principal.groups`})
	s.Create("revocations", Object{"account_id": "north", "claim": "tee_type", "value": "SNP"})
	wantWarnings(t, s)
	s.Create("roles", Object{"id": "any", "account_id": "north", "trust_policy": "principal.authenticated"})
	wantWarnings(t, s, `role "any", trust_policy: it no longer admits other accounts`)
	s.Create("accounts", Object{"id": "south"})
	wantWarnings(t, s, `role "any"`, `role "ops"`, "kbs/key/k", `keeps the guests of account "north"`)
}

func TestDoctorNamesSecretsThatRolesShare(t *testing.T) {
	Slow(t)
	t.Parallel()
	const secret = "arn:trustee::north:db/password"
	const crossing = `an attested session of account "south" no longer gets its secret`
	s := twoTenants(t)
	s.Create("resources", Object{"arn": secret})
	s.Admin("PUT", "/secrets/"+secret, Object{"value": "x"}).Want(204)
	s.Create("roles", Object{
		"id":            "partner",
		"account_id":    "north",
		"trust_policy":  `principal.account == "south"`,
		"access_policy": Allow("kbs:GetKey"),
	})
	wantWarnings(t, s)
	s.Patch("/roles/partner", Object{"access_policy": Allow("secret:Get")})
	wantWarnings(t, s, crossing)

	s.Patch("/roles/partner", Object{"trust_policy": nil})
	bind(s, "shared", "south-app", "partner", "account/north/project/other")
	s.Patch("/bindings/shared", reviewed)
	wantWarnings(t, s)
	s.Patch("/resources/"+secret, Object{"project": "other"})
	wantWarnings(t, s, crossing)
	s.Patch("/bindings/shared", Object{"expires_at": s.Clock.Now().Add(time.Minute)})
	s.Clock.Advance(time.Minute)
	wantWarnings(t, s)

	s.Create("roles", Object{"trust_policy": "principal.authenticated", "access_policy": Allow("secret:Get")})
	wantWarnings(t, s, crossing)
}

func TestDoctorNamesBindingsThatTrustAnotherAccount(t *testing.T) {
	Slow(t)
	t.Parallel()
	const trusts = `it trusts the administrators of account "south"`
	s := twoTenants(t)
	s.User("south-admin", "south", "AccountAdmin account/south")
	s.Create("roles", Object{"id": "keys", "account_id": "north", "access_policy": Allow("kbs:GetKey")})
	bind(s, "shared", "south-app", "keys", "account/north")
	wantWarnings(t, s, trusts)
	s.Patch("/roles/keys", Object{"accept_risks": []string{"asserted"}})
	wantWarnings(t, s, trusts, `bare claims from principal "south-admin"`)
	s.User("gateway", "south", "EnvAsserter account/south", "KeyBroker account/south")
	wantWarnings(t, s, trusts, `bare claims from principal "gateway" are`)

	// Only an issuer's token can be relayed.
	Trusting(t, NewIssuer())(s.Config)
	wantWarnings(t, s, trusts, "bare claims", "bind KeyBroker to it with the scope account/north")
	for _, role := range []string{"EnvAsserter", "KeyBroker"} {
		bind(s, role, "gateway", role, "account/north")
		s.Patch("/bindings/"+role, reviewed)
	}
	wantWarnings(t, s, trusts)

	s.Admin("DELETE", "/principals/south-app", nil).Want(204)
	s.Create("principals", Object{"id": "south-app", "account_id": "south"})
	wantWarnings(t, s)
}

func TestDoctorNamesAResourceThatIsReachedThroughABoundForeignRole(t *testing.T) {
	t.Parallel()
	s := twoTenants(t)
	s.Create("resources", Object{"arn": "arn:trustee::north:kbs/key/k", "policy": `principal.account == "north"`})
	s.Create("roles", Object{"id": "theirs", "account_id": "south", "access_policy": Allow("kbs:GetKey")})
	wantWarnings(t, s)
	bind(s, "borrowed", "north-app", "theirs", "account/north")
	wantWarnings(t, s, `through role "theirs" of account "south"`)
}

func TestDoctorNamesRevocationsThatRevokeMore(t *testing.T) {
	t.Parallel()
	s := twoTenants(t)
	bind(s, "reads", "north-app", "ReadOnly", "account/north")
	s.Create("revocations", Object{"id": "a", "claim": "role", "value": "ReadOnly"})
	s.Create("revocations", Object{"id": "b", "claim": "principal", "value": "north-app", "account_id": "north"})
	s.Create("revocations", Object{"claim": "role", "value": "Auditor"})
	s.Create("revocations", Object{"claim": "principal", "value": "south-app", "account_id": "north"})
	s.Create("revocations", Object{"claim": "tee_type", "value": "SNP"})
	wantWarnings(t, s, `hold role "ReadOnly" through a binding`, `principal "north-app" everywhere`)
	s.Clock.Advance(24 * time.Hour)
	s.Patch("/revocations/a", reviewed)
	wantWarnings(t, s)
}

func TestDoctorNamesIssuersWithoutAProduct(t *testing.T) {
	Slow(t)
	t.Parallel()
	s := Start(t, Trusting(t, NewIssuer()))
	wantWarnings(t, s)
	NoError(t, os.WriteFile(s.Path("minimum.toml"), []byte("[attestation.snp.minimum_tcb.Milan]\nsnp = 8\n"), 0o600))
	loaded := Must(config.Load(s.Path("minimum.toml"), func(string) string { return "" }, nil))
	s.Config.Attestation.SNP = loaded.Attestation.SNP
	wantWarnings(t, s, `issuer "trustee": an SNP minimum is set`)
	s.Config.Issuers[0].Product = "Milan"
	wantWarnings(t, s)
	s.Config.Issuers[0].Product = ""
	s.Config.Issuers[0].Profile = "intel"
	wantWarnings(t, s)
}

func TestDoctorSaysWhenItHasNotSeenAllObjects(t *testing.T) {
	t.Parallel()
	s := Start(t)
	file := downloadBackup(s)
	for cause, backup := range map[string]func(io.Writer) error{
		"not allowed": func(io.Writer) error { return errors.New("not allowed") },
		"damaged":     writing(file[:len(file)/2]),
	} {
		got := strings.Join(upgradeWarnings(t, s, backup), "\n")
		if !strings.Contains(got, "its objects were not checked") || !strings.Contains(got, cause) {
			t.Errorf("the doctor does not say that the backup was %s: %s", cause, got)
		}
	}
}

func TestDoctorReportsABoundRoleThatRequiresProofs(t *testing.T) {
	Slow(t)
	t.Parallel()
	s := Start(t)
	s.Create("accounts", Object{"id": "north"})
	s.Create("principals", Object{"id": "app", "account_id": "north", "principal_type": "service"})
	s.Create("roles", Object{"id": "reader", "account_id": "north", "access_policy": "true"})
	bind(s, "app-reads", "app", "reader", "account/north")
	wantWarnings(t, s)
	s.Patch("/roles/reader", Object{"require_proof": true})
	wantWarnings(t, s, `binding "app-reads": it now gives nothing to a token without a proof`)
}
