package signin_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

const (
	providerURL = "https://login.example"
	appURI      = "spiffe://acme/app"
	appDNS      = "app.acme.example"
	reserved    = "reserved for another account"
)

// twoTenants is a server with a provider, to which each request shows a certificate for appURI and appDNS.
type twoTenants struct {
	*Server
	t           *testing.T
	provider    TokenIssuer
	acme, other *User
}

func startTwoTenants(t *testing.T) *twoTenants {
	s := &twoTenants{Server: Start(t).Tenant(), t: t, provider: NewIssuer()}
	s.Create("accounts", Object{"id": "other"})
	s.acme = s.User("acme-admin", "acme", "AccountAdmin account/acme")
	s.other = s.User("other-admin", "other", "AccountAdmin account/other")

	keys := filepath.Join(t.TempDir(), "keys.json")
	NoError(t, os.WriteFile(keys, s.provider.KeySet(), 0o600))
	s.Config.IdentityProviders = []config.IdentityProvider{{Issuer: providerURL, Audience: "vouchsafe", Keys: keys}}
	ca := restartWithClientCA(t, s.Server)
	presentCertificate(s.Server, ca, ca, appURI, appDNS)
	return s
}

func (s *twoTenants) reserve(reservations ...object.Reservation) {
	next := *s.Config
	next.ReservedIdentities = reservations
	NoError(s.t, s.Reload(&next))
}

func (s *twoTenants) byCertificate() Answer { return exchange(s.Server, "") }

func (s *twoTenants) byProvider(subject string) Answer {
	claims := Object{"iss": providerURL, "sub": subject, "aud": "vouchsafe", "exp": s.Clock.Now().Unix() + 120}
	return exchange(s.Server, s.provider.Sign(claims))
}

func (s *twoTenants) wantPrincipal(a Answer, want string) {
	s.t.Helper()
	token := a.Want(200).Text("access_token")
	if got := Claims(token)["sub"]; got != want {
		s.t.Errorf("it signs in as %v, want %s", got, want)
	}
}

func identities(issuer string, subjects ...string) []Object {
	all := []Object{}
	for _, subject := range subjects {
		all = append(all, Object{"issuer": issuer, "subject": subject})
	}
	return all
}

// register replaces the identities of a user's own principal.
func register(u *User, issuer string, subjects ...string) Answer {
	return u.Do("PATCH /principals/"+u.ID, Object{"identities": identities(issuer, subjects...)})
}

func TestThePrincipalThatRegisteredFirstSignsIn(t *testing.T) {
	s := startTwoTenants(t)
	// other's principal is the older one, and has had another identity for longer.
	register(s.other, "x509", "spiffe://other/x").Want(200)
	app := s.User("app", "acme", "AccountAdmin account/acme")
	register(app, "x509", appURI).Want(200)
	register(s.other, "x509", "spiffe://other/x", appDNS).Want(200)
	s.wantPrincipal(s.byCertificate(), "app")

	// An edit keeps its place, and so does a restart.
	register(app, "x509", "spiffe://acme/more", appURI).Want(200)
	NoError(t, s.Restart())
	s.wantPrincipal(s.byCertificate(), "app")

	// Disabling the first does not hand its certificate to the second.
	s.Patch("/principals/app", Object{"enabled": false})
	s.byCertificate().Want(401, "disabled")
	s.Patch("/principals/app", Object{"enabled": true})

	// An identity that is removed and added again is a new one.
	register(app, "x509").Want(200)
	register(app, "x509", appURI).Want(200)
	s.wantPrincipal(s.byCertificate(), s.other.ID)
}

func TestOfTwoThatRegisteredAtOnceNeitherSignsIn(t *testing.T) {
	s := startTwoTenants(t)
	service := func(id string, names ...string) Object {
		return Object{
			"id":             id,
			"account_id":     "acme",
			"principal_type": "service",
			"identities":     identities("x509", names...),
		}
	}
	apply := func(principals ...Object) {
		s.acme.Do("POST /apply", Object{"manifest": Object{"principals": principals}}).Want(200)
	}
	apply(service("a", appURI), service("b", appDNS))
	s.byCertificate().Want(401, "several principals")
	s.acme.Do("DELETE /principals/a").Want(204)
	s.acme.Do("DELETE /principals/b").Want(204)
	apply(service("a", appURI, appDNS))
	s.wantPrincipal(s.byCertificate(), "a")
}

func TestOnlyItsAccountMayUseAReservedIdentity(t *testing.T) {
	s := startTwoTenants(t)
	register(s.other, providerURL, "bob", "carol").Want(200)
	register(s.acme, providerURL, "bob").Want(409, "another principal")
	s.wantPrincipal(s.byProvider("bob"), s.other.ID)

	s.reserve(
		object.Reservation{Issuer: providerURL, SubjectPrefix: "guest-", Account: "other"},
		object.Reservation{Issuer: providerURL, Account: "acme"},
	)
	s.byProvider("bob").Want(401, "no principal has")
	s.other.Do("PATCH /principals/other-admin", Object{"description": "edited"}).Want(200, reserved)
	register(s.other, "x509", "dave").Want(200) // another issuer's subjects are free
	register(s.other, providerURL, "dave").Want(403, reserved)
	register(s.other, providerURL, "guest-1").Want(200)
	register(s.acme, providerURL, "guest-2").Want(403, reserved)
	s.wantPrincipal(s.byProvider("guest-1"), s.other.ID)

	// The refusal is the same whether or not acme has registered the subject.
	free := register(s.other, providerURL, "bob").Want(403, reserved).Raw
	register(s.acme, providerURL, "bob").Want(200)
	taken := register(s.other, providerURL, "bob").Raw
	if taken != free || strings.Contains(taken, "acme") {
		t.Errorf("the refusal reveals another account's identity: got %s, and before %s", taken, free)
	}
	s.Admin("PATCH", "/principals/vm", Object{"identities": identities(providerURL, "bob")}).
		Want(409, "another principal")
}

func TestAnAccountReclaimsAReservedIdentity(t *testing.T) {
	s := startTwoTenants(t)
	register(s.other, providerURL, "acme|bob", "other|eve").Want(200)
	s.reserve(object.Reservation{Issuer: providerURL, SubjectPrefix: "acme|", Account: "acme"})
	register(s.acme, providerURL, "acme|bob").Want(200)
	s.wantPrincipal(s.byProvider("acme|bob"), s.acme.ID)
	s.wantPrincipal(s.byProvider("other|eve"), s.other.ID)

	if got := s.other.Do("GET /principals/other-admin").Raw; strings.Contains(got, "acme|bob") {
		t.Errorf("the identity is still there: %s", got)
	}
	changes := s.other.Do("GET /audit?kind=change&page_size=1").Want(200).Raw
	if !strings.Contains(changes, "(operator)") || strings.Contains(changes, s.acme.ID) {
		t.Errorf("other's last change must name the operator, and not acme's administrator: %s", changes)
	}

	// Neither a later edit of the former holder nor the end of the reservation gives it back.
	s.reserve()
	s.other.Do("PATCH /principals/other-admin", Object{"description": "edited"}).Want(200)
	s.wantPrincipal(s.byProvider("acme|bob"), s.acme.ID)
}

func TestOneReservedNameReservesTheCertificate(t *testing.T) {
	s := startTwoTenants(t)
	register(s.other, "x509", appDNS).Want(200)
	acmes := object.Reservation{Issuer: "x509", SubjectPrefix: "spiffe://acme/", Account: "acme"}
	s.reserve(acmes)
	s.byCertificate().Want(401, "no principal has")
	register(s.acme, "x509", appURI).Want(200)
	s.wantPrincipal(s.byCertificate(), s.acme.ID)

	// With a name for each of two accounts, each may still use only its own.
	s.reserve(
		object.Reservation{Issuer: "x509", SubjectPrefix: appDNS, Account: "acme"},
		object.Reservation{Issuer: "x509", SubjectPrefix: appURI, Account: "other"},
	)
	s.byCertificate().Want(401, "no principal has")
}

func TestAReservedIdentityDoesNotCountForTheLastAdministrator(t *testing.T) {
	s := startTwoTenants(t)
	s.Patch("/principals/root", Object{"identities": identities(providerURL, "root")})
	s.reserve(object.Reservation{Issuer: providerURL, Account: "acme"})
	s.Admin("DELETE", "/api-keys/key-root", nil).Want(409, "the only administrator")
	s.reserve()
	s.Admin("DELETE", "/api-keys/key-root", nil).Want(204)
}

func TestFaultyReservationsAreRefused(t *testing.T) {
	good := object.Reservation{Issuer: "x509", Account: "acme"}
	for wantErr, bad := range map[string]object.Reservation{
		"the same issuer and subject_prefix": good,
		"account must be":                    {Issuer: providerURL},
		"leave the star out":                 {Issuer: "x509", SubjectPrefix: "spiffe://acme/*", Account: "acme"},
		"space around it":                    {Issuer: "x509", SubjectPrefix: "acme ", Account: "acme"},
		`did you mean "` + providerURL:       {Issuer: providerURL + "/", Account: "acme"},
	} {
		c := config.Default()
		c.IdentityProviders = []config.IdentityProvider{{Issuer: providerURL, Audience: "vouchsafe"}}
		c.ReservedIdentities = object.Reservations{good, bad}
		WantError(t, c.CheckServing(), "reserved_identities[1]", wantErr)
	}
}
