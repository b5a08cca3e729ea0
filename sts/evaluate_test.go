package sts_test

import (
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// An invalidation is a change after which a token that was allowed is refused or denied.
type invalidation struct {
	name       string
	change     func(*Server)
	wantStatus int
	wantText   string
	// quick marks the cases that also run under -short.
	quick bool
}

var invalidations = []invalidation{
	{
		name:       "token expired",
		change:     func(s *Server) { s.Clock.Advance(time.Second) },
		wantStatus: 401,
		wantText:   "expired at 2026-03-01T12:15:00Z",
		quick:      true,
	},
	{
		name:       "principal disabled",
		change:     patching("/principals/vm", Object{"enabled": false}),
		wantStatus: 401,
		wantText:   "is disabled",
		quick:      true,
	},
	{
		name:       "principal deleted",
		change:     deleting("/principals/vm"),
		wantStatus: 401,
		wantText:   `principal "vm" was deleted`,
	},
	{
		name:       "principal recreated",
		change:     recreating("principals", "vm"),
		wantStatus: 401,
		wantText:   `principal "vm" was deleted`,
	},
	{
		name:       "role deleted",
		change:     deleting("/roles/reader"),
		wantStatus: 401,
		wantText:   `role "reader" was deleted`,
	},
	{
		name:       "role recreated",
		change:     recreating("roles", "reader"),
		wantStatus: 401,
		wantText:   `role "reader" was deleted`,
	},
	{
		name:       "principal no longer a runtime",
		change:     patching("/principals/vm", Object{"principal_type": "human"}),
		wantStatus: 200,
		wantText:   "not of type runtime",
	},
	{
		name:       "trust policy narrowed",
		change:     patching("/roles/reader", Object{"trust_policy": Pin + ` && env.tee_type == "SNP"`}),
		wantStatus: 200,
		wantText:   "trust_denied",
		quick:      true,
	},
	{
		name:       "trust policy removed",
		change:     patching("/roles/reader", Object{"trust_policy": nil}),
		wantStatus: 200,
		wantText:   "trust_denied",
	},
	{
		name: "trust statement expired",
		change: patching("/roles/reader", Object{
			"trust_policy": policy(Object{"effect": "Allow", "when": Pin, "expires_at": "2026-03-01T12:10:00Z"}),
		}),
		wantStatus: 200,
		wantText:   "trust_denied",
	},
	{
		name:       "risk no longer accepted",
		change:     patching("/roles/reader", Object{"accept_risks": nil}),
		wantStatus: 200,
		wantText:   "risk_not_accepted",
	},
	{
		name:       "access policy narrowed",
		change:     patching("/roles/reader", Object{"access_policy": `resource.name == "other"`}),
		wantStatus: 200,
		wantText:   "access_denied",
	},
	{
		name:       "access policy removed",
		change:     patching("/roles/reader", Object{"access_policy": nil}),
		wantStatus: 200,
		wantText:   "access_denied",
	},
	{
		name: "resource policy denies",
		change: creating("resources", Object{
			"arn":          Key,
			"policy":       `principal.id == "other"`,
			"accept_risks": []string{"simulated"},
		}),
		wantStatus: 200,
		wantText:   "resource_denied",
	},
	{
		name:       "resource does not accept the risk",
		change:     creating("resources", Object{"arn": Key, "policy": "true"}),
		wantStatus: 200,
		wantText:   `resource "` + Key + `" does not accept the risk "simulated"`,
	},
}

func creating(kinds string, object Object) func(*Server) {
	return func(s *Server) { s.Create(kinds, object) }
}

func patching(path string, patch Object) func(*Server) {
	return func(s *Server) { s.Patch(path, patch) }
}

func deleting(path string) func(*Server) {
	return func(s *Server) { s.Admin("DELETE", path, nil).Want(204) }
}

// recreating deletes an object, and creates an equal one with the same ID.
func recreating(kinds, id string) func(*Server) {
	path := "/" + kinds + "/" + id
	return func(s *Server) {
		object := s.Admin("GET", path, nil).Body
		s.Admin("DELETE", path, nil).Want(204)
		s.Create(kinds, object)
	}
}

// Each change comes after the token has been evaluated once, so a stale cache would fail the test.
func TestEveryEvaluationUsesTheCurrentState(t *testing.T) {
	for _, test := range invalidations {
		t.Run(test.name, func(t *testing.T) {
			if !test.quick {
				Slow(t)
			}
			t.Parallel()
			s := Start(t).Tenant()
			token := s.Session()
			s.Clock.Advance(defaultTokenLifetime - time.Second)
			s.Evaluate(token).Allowed()

			test.change(s)
			answer := s.Evaluate(token).Want(test.wantStatus, test.wantText)
			if answer.Body["allowed"] == true {
				t.Errorf("the token is still allowed: %s", answer.Raw)
			}
			record := s.Record(answer)
			if record.Allowed || record.TokenID != tokenID(token) {
				t.Errorf("the audit record is %+v, want a denial that names the token", record)
			}
		})
	}
}

func TestTheTrustPolicySeesTheAssumeRequestAndTheAccessPolicyTheCurrentOne(t *testing.T) {
	Slow(t)
	s := Start(t, func(c *config.Config) { c.Server.TrustedProxies = []string{"127.0.0.1"} }).Tenant()
	s.Patch("/roles/reader", Object{
		"trust_policy": Pin + ` && timeBetween("12:00", "12:01")` +
			` && request.context.zone == "a" && request.source_ip == "10.0.0.7"`,
		"access_policy": `timeBetween("12:05", "12:10")` +
			` && request.context.zone == "b" && request.source_ip == "127.0.0.1"`,
	})
	request := Object{
		"principal_id":      "vm",
		"role_id":           "reader",
		"attestation_token": s.Attest(Healthy),
		"context":           Object{"zone": "a"},
	}
	token := s.Call("POST", "/sts/assume-role", request, "", "X-Forwarded-For", "10.9.9.9, 10.0.0.7").Text("token")

	inZoneB := Object{"context": Object{"zone": "b"}}
	s.Evaluate(token, inZoneB).Denied("access_denied")
	s.Clock.Advance(5 * time.Minute)
	s.Evaluate(token, inZoneB).Allowed()
}

func TestAPolicySeesThePrincipalResourceRequestAndEnvironment(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	s.Patch("/principals/vm", Object{"name": "VM", "project": "p", "attributes": Object{"big": 9007199254740993}})
	s.Create("resources", Object{
		"arn":        Key,
		"project":    "p",
		"tags":       Object{"tier": "model"},
		"attributes": Object{"values": Object{"n": 1}},
	})
	s.Patch("/roles/reader", Object{"access_policy": `
		[principal.id, principal.account, principal.name] == ["vm", "acme", "VM"]
		&& [principal.type, principal.role] == ["runtime", "reader"]
		&& !principal.authenticated
		&& "x" not in principal.groups
		&& principal.attributes.big == 9007199254740993
		&& [resource.account, resource.type] == ["acme", "kbs/key"]
		&& [request.audience, request.resource] == ["kbs", resource.arn]
		&& (resource.registered
			? resource.project == principal.project && resource.tags.tier == "model" && resource.attributes.n == 1
			: !has(resource.tags))
		&& env.risks == ["simulated"]
		&& env.attested_at == request.time`})
	token := s.Session()
	s.Evaluate(token).Allowed()
	s.Evaluate(token, Object{"resource": Key + "-unregistered"}).Allowed()
}

func TestAnAbsentClaimDoesNotLiftABoundDeny(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	badRelease := Object{"claims": Object{"measurement": strings.Repeat("ab", 48)}}
	s.Create("reference-sets", Object{"id": "bad", "account_id": "acme", "releases": []Object{badRelease}})
	s.Create("roles", Object{"id": "keys", "account_id": "acme", "access_policy": "true"})
	s.Create("roles", Object{"id": "block", "account_id": "acme", "access_policy": Allow("other:Action")})
	app := s.User("app", "acme", "keys account/acme", "block account/acme")
	s.Patch("/bindings/app-block", Object{"when": `approved("bad")`})
	app.GetKey(Key).Allowed()

	s.Patch("/roles/block", Object{"access_policy": Deny("true", "kbs:*")})
	app.GetKey(Key).Denied("access_denied", `"block"`)
}

func TestInvalidEvaluationRequestsAreRefused(t *testing.T) {
	s := Start(t).Tenant()
	token := s.Session()
	for wantText, fields := range map[string]Object{
		"token is required":         {"token": ""},
		"action is required":        {"action": nil},
		"resource is required":      {"resource": ""},
		"one action":                {"action": "kbs:*"},
		"holds '*'":                 {"resource": "arn:trustee::acme:kbs/key/*"},
		"the form is":               {"resource": "arn:aws:s3:::x"},
		"does not print":            {"resource": "a\x00"},
		"context must be an object": {"context": []any{}},
		"64 KiB":                    {"context": Object{"p": strings.Repeat("x", 64<<10)}},
	} {
		s.Evaluate(token, fields).Want(400, wantText)
	}

	// An unknown field and a null context are not errors.
	s.Evaluate(token, Object{"unknown": 1, "context": nil}).Allowed()
}

func TestRequireBrokerAuthAdmitsOnlyCallersThatMayEvaluate(t *testing.T) {
	s := Start(t, func(c *config.Config) { c.Server.RequireBrokerAuth = true }).Tenant()
	token := s.Session()
	s.Evaluate(token).Want(401, "unauthenticated")
	s.Evaluate(token, Object{"bearer": s.Session(forIAM)}).Want(403, "sts:Evaluate")

	answer := s.Evaluate(token, asRoot(s)).Allowed()
	if caller := s.Record(answer).Caller; caller != "root" {
		t.Errorf("the audit record names the caller %q, want root", caller)
	}
}
