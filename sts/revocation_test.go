package sts_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestARevocationEndsExactlyWhatItNames(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("principals", Object{"id": "vm2", "account_id": "acme", "principal_type": "runtime"})
	open := Object{"trust_policy": "true", "access_policy": "true", "accept_risks": []string{"simulated", "unpinned", "tcb-outdated", "asserted"}}
	s.Patch("/roles/reader", open)
	s.Create("roles", Set(Set(open, "id", "writer"), "account_id", "acme"))
	bare := func(claims Object) func() Answer {
		return func() Answer { return s.Assume(Bare(claims), Object{"bearer": s.AdminToken()}) }
	}
	of := func(change func(*simulator.Spec), more ...Object) func() Answer {
		return func() Answer { return s.Assume(s.Attest(guest(change)), more...) }
	}
	same, image := func(*simulator.Spec) {}, strings.Repeat("ab", 32)
	guests := map[string]func() Answer{
		"jti": of(same), "principal": of(same, Object{"principal_id": "vm2"}), "role": of(same, Object{"role_id": "writer"}), "nothing": of(same),
		"measurement":  of(func(g *simulator.Spec) { g.Measurement[0] = 0xab }),
		"platform_id":  of(func(g *simulator.Spec) { g.Machine = "stolen" }),
		"advisory_ids": of(func(g *simulator.Spec) { g.Outdated = true }),
		"image_digest": bare(Object{"image_digest": image}),
		"claims.a.b":   bare(Object{"a": Object{"b": []int{6, 7}}}),
	}
	tokens := map[string]string{}
	for claim, assume := range guests {
		tokens[claim] = assume().Text("token")
	}
	env := func(claim string) any { return Claims(tokens[claim])["env"].(Object)[claim] }
	for _, c := range []struct {
		claim string
		value any
	}{
		{"measurement", "0x" + strings.ToUpper(env("measurement").(string))}, {"platform_id", env("platform_id")},
		{"advisory_ids", strings.ToLower(env("advisory_ids").([]any)[0].(string))}, {"image_digest", image}, {"claims.a.b", "7"},
		{"jti", Claims(tokens["jti"])["jti"]}, {"principal", "vm2"}, {"role", "writer"},
	} {
		revocation := Object{"id": "r", "claim": c.claim, "value": c.value}
		impact := s.Admin("POST", "/revocations/preview", revocation).Want(200)
		if !strings.Contains(impact.Raw, Claims(tokens[c.claim])["jti"].(string)) || impact.Body["live"] != int64(1) {
			t.Errorf("%s: the preview is %s", c.claim, impact.Raw)
		}
		s.Evaluate(tokens[c.claim]).Allowed()
		s.Create("revocations", revocation)
		NoError(t, s.Restart())
		for claim, token := range tokens {
			if claim == c.claim {
				s.Evaluate(token).Want(401, "revoked", `revocation "r"`)
			} else {
				s.Evaluate(token).Allowed()
			}
		}
		// The clock stands still, so only the order tells an earlier token from a later one.
		if again := guests[c.claim](); c.claim == "jti" || c.claim == "principal" || c.claim == "role" {
			s.Evaluate(again.Text("token")).Allowed()
		} else {
			again.Want(401, "revoked", "env."+c.claim)
		}
		s.Admin("DELETE", "/revocations/r", nil).Want(204)
		s.Evaluate(tokens[c.claim]).Allowed()
	}
}

func TestAnAccountsRevocationCoversItsRolesAndResources(t *testing.T) {
	s := Start(t).Tenant()
	const theirs = "arn:trustee::owner:kbs/key/k"
	s.Create("accounts", Object{"id": "owner"})
	s.Create("resources", Object{"arn": theirs, "policy": `principal.account == "acme"`, "accept_risks": []string{"simulated"}})
	token, idle := s.Session(), s.Session()
	s.Evaluate(token, Object{"resource": theirs}).Allowed()
	revocation := Object{"account_id": "owner", "claim": "measurement", "value": strings.Repeat("12", 48)}
	if impact := s.Admin("POST", "/revocations/preview", revocation).Want(200); impact.Body["live"] != int64(1) || strings.Contains(impact.Raw, Claims(idle)["jti"].(string)) {
		t.Errorf("the preview is %s", impact.Raw)
	}
	s.Create("revocations", revocation)
	s.Evaluate(token, Object{"resource": theirs}).Want(401, "revoked")
	s.Evaluate(s.Session()).Allowed()
	batch := s.Call("POST", "/authz/evaluate-batch", Object{"token": token, "action": "kbs:GetKey", "requests": []Object{{"resource": theirs}, {"resource": Key}}}, "").Want(200)
	if results := batch.Body["results"].([]any); results[0].(Object)["code"] != "revoked" || results[1].(Object)["allowed"] != true {
		t.Errorf("got %s", batch.Raw)
	}
	s.Create("revocations", Set(revocation, "account_id", "acme"))
	s.Evaluate(token).Want(401, "revoked")
	s.Assume(s.Attest(Healthy)).Want(401, "revoked")
}

func TestARevocationOfATokenGoesWithIt(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "empty"})
	token := s.Session()
	revocation := Object{"id": "r", "account_id": "empty", "claim": "jti", "value": Claims(token)["jti"]}
	s.Create("revocations", revocation)
	s.Clock.Advance(899 * time.Second)
	s.Patch("/revocations/r", Object{"reason": "stolen"})
	s.Admin("DELETE", "/accounts/empty", nil).Want(409, `revocation "r"`)
	s.Clock.Advance(2 * time.Second)
	s.Admin("GET", "/revocations/r", nil).Want(404)
	if list := s.Admin("GET", "/revocations", nil).Want(200); fmt.Sprint(list.Body["revocations"]) != "[]" {
		t.Errorf("got %s", list.Raw)
	}
	s.Admin("POST", "/revocations", revocation).Want(400, "nothing to revoke")
	s.Admin("DELETE", "/accounts/empty", nil).Want(204)
}

func TestRevokingAnAdministratorsTokens(t *testing.T) {
	s := Start(t)
	old := s.AdminToken()
	s.Create("revocations", Object{"claim": "principal", "value": "root"})
	s.Call("GET", "/accounts", nil, old).Want(401, "unauthenticated", "revoked")
	s.Admin("GET", "/accounts", nil).Want(200)
}

func TestBadRevocations(t *testing.T) {
	s := Start(t).Tenant()
	for says, revocation := range map[string]Object{
		"needs a claim":              {"value": "x"},
		`did you mean "measurement"`: {"claim": "measurment", "value": "x"},
		"not a digest":               {"claim": "measurement", "value": "v1.2"},
		"is empty":                   {"claim": "owner", "value": " "},
		"must be a string":           {"claim": "measurement", "value": []string{"a"}},
		"its jti":                    {"claim": "jti", "value": s.AdminToken()},
	} {
		s.Admin("POST", "/revocations", revocation).Want(400, says)
	}
	s.Admin("POST", "/revocations", Object{"claim": "role", "value": "raeder"}).Want(404, `no role "raeder"`)
	s.Create("revocations", Object{"id": "r", "claim": "jti", "value": "of-another-server"}).Want(201, "does not look like")
	s.Admin("PATCH", "/revocations/r", Object{"value": "other"}).Want(400, "never change")
	s.Call("POST", "/revocations/preview", Object{"claim": "role", "value": "reader"}, "").Want(401)
}

func TestARollOut(t *testing.T) {
	s := Start(t).Tenant()
	v1, v2 := Healthy, guest(func(g *simulator.Spec) { g.Measurement[0], g.RTMRs[1][0] = 2, 2 })
	release := func(name string, g simulator.Spec) Object {
		return Object{"name": name, "claims": Object{"measurement": fmt.Sprintf("%X", g.Measurement), "tdx.rtmr1": []string{fmt.Sprintf("%x", g.RTMRs[1])}}}
	}
	releases := func(all ...Object) Object { return Object{"releases": all} }
	s.Create("reference-sets", Object{"id": "set-1", "name": "inference", "account_id": "acme", "releases": []Object{release("v1", v1)}})
	s.Patch("/roles/reader", Object{"trust_policy": `approved("inference")`})
	old := s.Session()
	s.Assume(s.Attest(v2)).Want(401, "trust_denied")

	s.Patch("/reference-sets/set-1", releases(Set(release("v1", v1), "expires_at", s.Clock.Now().Add(time.Minute)), release("v2", v2)))
	NoError(t, s.Restart())
	current := s.Assume(s.Attest(v2)).Text("token")
	s.Assume(s.Attest(guest(func(g *simulator.Spec) { g.RTMRs = v2.RTMRs }))).Want(401, "trust_denied") // half of each
	s.Evaluate(old).Allowed()
	s.Clock.Advance(time.Minute)
	s.Evaluate(old).Denied("trust_denied")
	s.Evaluate(current).Allowed()
	s.Patch("/reference-sets/set-1", releases(Set(release("v2", v2), "revoked", true)))
	s.Evaluate(current).Denied("trust_denied")
}

func TestWhichSetsAPolicySees(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	healthy := []Object{{"claims": Object{"measurement": strings.Repeat("12", 48)}}}
	s.Create("reference-sets", Object{"id": "theirs", "name": "base", "account_id": "other", "releases": healthy})
	for _, name := range []string{"theirs", "base"} {
		s.Admin("PATCH", "/roles/reader", Object{"trust_policy": fmt.Sprintf("approved(%q)", name)}).Want(400, "there is no reference set")
	}
	s.Create("reference-sets", Object{"id": "systems", "name": "base", "releases": healthy}).Want(201, "measurement alone")
	s.Admin("PATCH", "/roles/reader", Object{"trust_policy": `approved("bsae")`}).Want(400, `did you mean "base"`)
	s.Patch("/roles/reader", Object{"trust_policy": `approved("base")`})
	s.Admin("DELETE", "/reference-sets/systems", nil).Want(409, `role "reader"`)
	s.Admin("PATCH", "/reference-sets/systems", Object{"name": "renamed"}).Want(409, "cannot be renamed")

	// A later set of the same name changes nothing until the policy itself is edited.
	s.Create("reference-sets", Object{"id": "own", "name": "base", "account_id": "acme"})
	s.Admin("POST", "/reference-sets", Object{"name": "own", "account_id": "acme"}).Want(409, `"own" already has`)
	NoError(t, s.Restart())
	token := s.Session()
	s.Patch("/roles/reader", Object{"description": "saved again"})
	s.Evaluate(token).Allowed()
	s.Patch("/roles/reader", Object{"access_policy": `approved("base")`})
	s.Evaluate(token).Allowed()
	s.Patch("/roles/reader", Object{"trust_policy": `(approved("base"))`, "access_policy": "true"})
	s.Evaluate(token).Denied("trust_denied")
	s.Admin("DELETE", "/reference-sets/systems", nil).Want(204)
}
