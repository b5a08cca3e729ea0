package iam_test

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// withQuotas gives the account "acme" these quotas.
func withQuotas(limits map[string]int) func(*config.Config) {
	return func(c *config.Config) { c.Quotas.Accounts = map[string]map[string]int{"acme": limits} }
}

func TestEachQuotaStopsItsOwnAccountOnly(t *testing.T) {
	Slow(t)
	padding := strings.Repeat("x", 3000)
	policy := fmt.Sprintf("principal.name == %q", padding)
	bindingTo := func(principal, account string) Object {
		return Object{"principal_id": principal, "role_id": "ReadOnly", "scope": "account/" + account}
	}
	for _, c := range []struct {
		quota string
		limit int
		path  string
		// body makes an object of which the quota has room for two.
		body func(account string) Object
	}{
		{quota: "principals", limit: 3, path: "/principals", body: func(a string) Object {
			return Object{"account_id": a}
		}},
		{quota: "roles", limit: 2, path: "/roles", body: func(a string) Object {
			return Object{"account_id": a}
		}},
		{quota: "reference_sets", limit: 2, path: "/reference-sets", body: func(a string) Object {
			return Object{"account_id": a}
		}},
		{quota: "resources", limit: 2, path: "/resources", body: func(a string) Object {
			return Object{"owner_account_id": a, "resource_type": "x"}
		}},
		{quota: "api_keys", limit: 2, path: "/api-keys", body: func(a string) Object {
			return Object{"principal_id": a + "-p"}
		}},
		{quota: "bindings", limit: 2, path: "/bindings", body: func(a string) Object {
			return bindingTo(a+"-p", a)
		}},
		// Both accounts bind the same principal, which is acme's.
		{quota: "bindings_per_principal", limit: 2, path: "/bindings", body: func(a string) Object {
			return bindingTo("acme-p", a)
		}},
		{quota: "releases", limit: 5, path: "/reference-sets", body: func(a string) Object {
			return Object{"account_id": a, "releases": []Object{releaseOf("a", "12"), releaseOf("b", "34")}}
		}},
		{quota: "policy_bytes", limit: 7000, path: "/roles", body: func(a string) Object {
			return Object{"account_id": a, "trust_policy": policy}
		}},
		{quota: "policy_bytes", limit: 7000, path: "/roles", body: func(a string) Object {
			return Object{"account_id": a, "access_policy": policy}
		}},
		{quota: "policy_bytes", limit: 7000, path: "/resources", body: func(a string) Object {
			return Object{"owner_account_id": a, "resource_type": "x", "policy": policy}
		}},
		{quota: "policy_bytes", limit: 7000, path: "/bindings", body: func(a string) Object {
			return Object{"principal_id": a + "-p", "role_id": "ReadOnly", "scope": "account/" + a, "when": policy}
		}},
		{quota: "object_bytes", limit: 8000, path: "/principals", body: func(a string) Object {
			return Object{"account_id": a, "labels": Object{"note": padding}}
		}},
	} {
		t.Run(c.quota, func(t *testing.T) {
			s := Start(t, withQuotas(map[string]int{c.quota: c.limit}))
			for _, account := range []string{"acme", "other"} {
				s.Create("accounts", Object{"id": account})
				s.Create("principals", Object{"id": account + "-p", "account_id": account})
			}
			create := func(account string) Answer { return s.Admin("POST", c.path, c.body(account)) }
			for range 3 {
				create("other").Want(201)
			}
			create("acme").Want(201)
			second := create("acme").Want(201)
			says := []string{
				"limit_exceeded",
				`account "acme"`,
				fmt.Sprintf("quota %q", c.quota),
				fmt.Sprint("is ", c.limit),
			}
			create("acme").Want(400, says...)
			NoError(t, s.Restart())
			create("acme").Want(400, says...)

			kind := strings.ReplaceAll(strings.Trim(c.path, "/"), "-", "_")
			id := second.Body[strings.TrimSuffix(kind, "s")].(Object)["id"].(string)
			s.Admin("DELETE", c.path+"/"+id, nil).Want(204)
			create("acme").Want(201)
			create("acme").Want(400, says...)
		})
	}
}

func TestEveryWayToGrowMeetsTheQuota(t *testing.T) {
	limits := map[string]int{"resources": 2, "secret_bytes": 1500, "policy_bytes": 500, "principals": 2}
	s := Start(t, withQuotas(limits)).Tenant()
	for _, name := range []string{Key, Key + "2"} {
		s.Admin("POST", "/registrations", Object{"arn": name}).Want(200)
	}
	s.Admin("POST", "/registrations", Object{"arn": Key + "3"}).Want(400, `quota "resources"`)

	secret := Object{"value": strings.Repeat("s", 1000)}
	s.Admin("PUT", "/secrets/"+Key, secret).Want(204)
	s.Admin("PUT", "/secrets/"+Key, secret).Want(204)
	s.Admin("PUT", "/secrets/"+Key+"2", secret).Want(400, `quota "secret_bytes"`)

	long := fmt.Sprintf("principal.name == %q", strings.Repeat("x", 500))
	s.Admin("PATCH", "/accounts/acme", Object{"guardrails": Deny(long, "kbs:*")}).Want(400, `quota "policy_bytes"`)

	principals := []Object{{"id": "a", "account_id": "acme"}, {"id": "b", "account_id": "acme"}}
	for _, dryRun := range []bool{true, false} {
		request := Object{"manifest": Object{"principals": principals}, "dry_run": dryRun}
		s.Admin("POST", "/apply", request).Want(400, `quota "principals": this adds 2, which makes 3`)
	}
	s.Admin("GET", "/principals/a", nil).Want(404)
	// What the same manifest prunes makes room.
	s.Admin("POST", "/apply", Object{"manifest": Object{"principals": principals}, "prune": true}).Want(200)
}

func TestADraftUsesNoQuota(t *testing.T) {
	s := Start(t, withQuotas(map[string]int{"principals": 2})).Tenant()
	drafted := Object{"principals": []Object{{"id": "drafted", "account_id": "acme"}}}
	s.Admin("POST", "/replay", Object{"manifest": drafted}).Want(200)
	s.Create("principals", Object{"id": "real", "account_id": "acme"})
}

func TestAnAccountOverItsQuotasIsNotLockedOut(t *testing.T) {
	s := Start(t).Tenant()
	owner := s.User("owner", "acme", "AccountAdmin account/acme")
	s.User("worker", "acme", "ReadOnly account/acme")
	s.Create("reference-sets", imagesWith(v1(), releaseOf("v2", "34")))
	s.Create("resources", Object{"arn": Key, "tags": Object{"tier": "a"}})
	s.Admin("PUT", "/secrets/"+Key, Object{"value": "old"}).Want(204)
	s.Create("roles", Object{"id": "spaced", "account_id": "acme", "access_policy": Allow("kbs:GetKey")})

	nothing := s.Config.Quotas.For("acme")
	for name := range nothing {
		nothing[name] = 0
	}
	withQuotas(nothing)(s.Config)
	NoError(t, s.Restart())
	s.Clock.Advance(123456789 * time.Nanosecond) // which makes updated_at longer
	s.Evaluate(s.Session()).Allowed()
	owner.Do("POST /roles", Object{"account_id": "acme"}).Want(400, "quota")
	owner.Do("PATCH /roles/reader", Object{"description": "more"}).Want(400, `quota "object_bytes"`)

	// It edits without growing.
	owner.Do("PATCH /resources/"+Key, Object{"tags": Object{"tier": "b"}}).Want(200)
	owner.Do("PUT /secrets/"+Key, Object{"value": "new"}).Want(204)
	owner.Do("PUT /roles/spaced", `{"access_policy": {"statements": [
		{"sid": "Some", "effect": "Allow", "actions": ["kbs:PutKey"]} ]}}`).Want(200)

	// It revokes in every way.
	owner.Do("POST /revocations", Object{
		"account_id": "acme", "claim": "principal", "value": "worker", "reason": strings.Repeat("r", 4096),
	}).Want(201)
	owner.Do("POST /api-keys/worker-key/rotate").Want(200)
	owner.Do("PATCH /api-keys/worker-key", Object{"enabled": false}).Want(200)
	owner.Do("PATCH /bindings/worker-ReadOnly", Object{"expires_at": s.Clock.Now()}).Want(200)
	owner.Do("PATCH /bindings/worker-ReadOnly", Object{"enabled": false}).Want(200)
	owner.Do("PATCH /principals/worker", Object{"enabled": false, "description": "stolen"}).Want(200)
	retired := []Object{v1(Object{"revoked": true}), releaseOf("v2", "34", Object{"expires_at": s.Clock.Now()})}
	owner.Do("PATCH /reference-sets/images", Object{"releases": retired}).Want(200)
	owner.Do("POST /auth/logout").Want(204)
	owner.Do("DELETE /secrets/" + Key).Want(204)
	owner.Do("DELETE /api-keys/worker-key").Want(204)

	// Revoking is no way around the quota.
	bulk := Object{"note": strings.Repeat("x", 20<<10)}
	owner.Do("PATCH /principals/vm", Object{"enabled": false, "labels": bulk}).Want(400, `quota "object_bytes"`)
	owner.Do("POST /revocations", Object{"account_id": "acme", "claim": "principal", "value": "vm", "labels": bulk}).
		Want(400, `quota "object_bytes"`)
}

func TestRevocationsPastTheQuotaArePaced(t *testing.T) {
	Slow(t)
	s := Start(t, withQuotas(map[string]int{"revocations": 1})).Tenant()
	token := s.AdminToken()
	revoke := func(account string) Answer {
		return s.Call("POST", "/revocations", Object{"account_id": account, "claim": "role", "value": "reader"}, token)
	}
	for range 1 + 1000 {
		revoke("acme").Want(201)
	}
	revoke("acme").Want(429, `quota "revocations"`)
	revoke("").Want(201)
	s.Clock.Advance(time.Second)
	revoke("acme").Want(201)
}

func TestWritersTogetherStayWithinAQuota(t *testing.T) {
	s := Start(t, withQuotas(map[string]int{"roles": 5}))
	s.Create("accounts", Object{"id": "acme"})
	token := s.AdminToken()
	var created atomic.Int32
	var writers sync.WaitGroup
	for range 24 {
		writers.Go(func() {
			if s.Call("POST", "/roles", Object{"account_id": "acme"}, token).Status == 201 {
				created.Add(1)
			}
		})
	}
	writers.Wait()
	if created.Load() != 5 {
		t.Errorf("%d roles were created", created.Load())
	}
}

func TestQuotasAreReloaded(t *testing.T) {
	s := Start(t, withQuotas(map[string]int{"roles": 1})).Tenant()
	s.Admin("POST", "/roles", Object{"account_id": "acme"}).Want(400, `quota "roles"`)
	next := *s.Config
	withQuotas(map[string]int{"roles": 2})(&next)
	NoError(t, s.Reload(&next))
	s.Create("roles", Object{"account_id": "acme"})
}
