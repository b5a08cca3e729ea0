package iam_test

import (
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

func TestNobodyMakesAPrincipalThatCouldPerhapsAssumeMore(t *testing.T) {
	const sre = `principal.attributes.team == "sre"`
	s := Start(t).Tenant()
	admin := s.User("admin", "acme", "AccountAdmin account/acme")
	s.Create("roles", Object{"id": "sre", "access_policy": Allow("iam:*")})
	for _, trust := range []string{
		`inCIDR(request.source_ip, "10.0.0.0/8") && ` + sre, `request.context.ticket != "" && ` + sre,
		`timeBetween("01:00", "02:00") && ` + sre, Pin + ` && ` + sre,
	} {
		s.Patch("/roles/sre", Object{"trust_policy": trust})
		admin.Do("POST /principals", Object{"account_id": "acme", "attributes": Object{"team": "sre"}}).
			Want(403, "could assume")
		admin.Do("PATCH /principals/admin", Object{"attributes": Object{"team": "sre"}}).Want(403, "could assume")
		admin.Do("POST /principals", Object{"account_id": "acme", "attributes": Object{"team": "dev"}}).Want(201)
	}

	// One that the operator has made can be described and disabled, and gets no key.
	s.Create("principals", Object{"id": "oncall", "account_id": "acme", "attributes": Object{"team": "sre"}})
	admin.Do("PATCH /principals/oncall", Object{"description": "nights"}).Want(200)
	admin.Do("POST /api-keys", Object{"principal_id": "oncall"}).Want(403, "could assume")
	admin.Do("PATCH /principals/oncall", Object{"enabled": false}).Want(200)
	admin.Do("PATCH /principals/oncall", Object{"enabled": true}).Want(403, "could assume")
}

func TestASystemRoleThatIsOpenToAllDoesNotStopTenantsMakingPrincipals(t *testing.T) {
	s := Start(t).Tenant()
	admin := s.User("admin", "acme", "AccountAdmin account/acme")
	s.Create("roles", Object{"id": "open", "access_policy": "true"})
	for _, trust := range []string{
		Pin,
		Pin + ` && principal.type == "runtime"`,
		`principal.authenticated && request.audience == "x"`,
	} {
		s.Patch("/roles/open", Object{"trust_policy": trust})
		admin.Do("POST /principals", Object{"account_id": "acme", "principal_type": "runtime"}).Want(201)
	}

	// An author whose token cannot assume the role does not hold it.
	narrow := mintToken(s, admin, "iam", "iam:CreatePrincipal")
	s.Call("POST", "/principals", Object{"account_id": "acme"}, narrow).Want(403, "could assume")
}

func TestARoleTokenGivesNothingThatOutlastsIt(t *testing.T) {
	s := Start(t).Tenant()
	oncall := s.User("oncall", "acme")
	trust := Object{"effect": "Allow", "when": `principal.id == "oncall"`}
	s.Create("roles", Object{
		"id":            "admin",
		"account_id":    "acme",
		"trust_policy":  Object{"statements": []Object{trust}},
		"access_policy": Allow("iam:*", "sts:*"),
	})
	token := s.Assume("", Object{
		"principal_id": "oncall",
		"role_id":      "admin",
		"audience":     "iam",
		"bearer":       oncall.Token(),
	}).Text("token")
	bind := func(life time.Duration) Answer {
		binding := Object{"principal_id": "oncall", "role_id": "AccountAdmin", "scope": "account/acme"}
		if life != 0 {
			binding["expires_at"] = s.Clock.Now().Add(life)
		}
		return s.Call("POST", "/bindings", binding, token)
	}
	bind(0).Want(403, "for as long")
	bind(16*time.Minute).Want(403, "for as long")
	bind(15 * time.Minute).Want(201)

	trust["expires_at"] = s.Clock.Now().Add(5 * time.Minute)
	s.Patch("/roles/admin", Object{"trust_policy": Object{"statements": []Object{trust}}})
	bind(6*time.Minute).Want(403, "for as long")
	bind(5 * time.Minute).Want(201)
}

func TestAnotherTenantsBindingNeitherFreezesNorRevealsAPrincipal(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	admin := s.User("admin", "acme", "AccountAdmin account/acme")
	stranger := s.User("stranger", "other", "AccountAdmin account/other")
	stranger.Do("POST /roles", Object{"id": "block", "account_id": "other", "access_policy": Deny("true", "iam:*")}).
		Want(201)
	bind := func(principal, role string) Answer {
		return stranger.Do("POST /bindings", Object{
			"principal_id": principal,
			"role_id":      role,
			"scope":        "account/other",
		})
	}
	// The answer is the same for acme's administrator as for a principal that holds nothing.
	for _, principal := range []string{"vm", "admin"} {
		bind(principal, "block").Want(201, `belongs to account "acme"`)
		bind(principal, "AccountAdmin").Want(201)
		admin.Do("POST /api-keys", Object{"principal_id": principal}).Want(201)
	}
	bind("root", "block").Want(403, "holds more than you")
}
