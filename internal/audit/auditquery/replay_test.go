package auditquery_test

import (
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

func TestReplaySaysWhoWouldFlip(t *testing.T) {
	s := approving(t)
	s.Create("resources", Object{"arn": Key})
	token := s.Assume(s.Attest(withKernel(1))).Text("token")
	s.Evaluate(token).Allowed()
	s.Evaluate(token, Object{"resource": Key + "2"}).Allowed()
	s.Assume(s.Attest(withKernel(2))).Want(401)
	s.Create("accounts", Object{"id": "other"})
	owner, neighbour := s.User("owner", "acme", "AccountAdmin account/acme"), s.User("n", "other", "AccountAdmin account/other")
	reader := Object{"id": "reader", "account_id": "acme", "trust_policy": `approved("images")`, "access_policy": `resource.name == "model"`, "accept_risks": []string{"simulated"}}
	for want, manifest := range map[string]Object{
		"false trust_denied 3; true trust_denied 1; ": {"reference_sets": []Object{set(2)}},
		"true trust_denied 1; ":                       {"reference_sets": []Object{set(1, 2)}},
		"false access_denied 1; ":                     {"roles": []Object{reader}},
		"false risk_not_accepted 1; ":                 {"resources": []Object{{"arn": Key, "policy": "true"}}},
		"false guardrail_denied 2; ":                  {"accounts": []Object{{"id": "acme", "guardrails": Deny("true", "kbs:*")}}},
		"":                                            {"reference_sets": []Object{set(1)}},
	} {
		got := ""
		for _, f := range decode[auditquery.Replay](owner.Do("POST /replay", Object{"manifest": manifest})).Flips {
			got += fmt.Sprintf("%v %s %d; ", f.Allowed, f.Code, f.Count)
		}
		if got != want {
			t.Errorf("%v: got %q, want %q", manifest, got, want)
		}
		neighbour.Do("POST /replay", Object{"manifest": manifest}).Want(403, "is not allowed")
	}
	s.Evaluate(token, Object{"resource": Key + "2"}).Allowed()
	owner.Do("POST /replay", Object{"manifest": Object{"roles": []Object{{"id": "reader", "account_id": "acme", "access_policy": "env.x"}}}}).Want(400, "roles[0]", "unknown name")
	s.Clock.Advance(25 * time.Hour)
	has(t, owner.Do("POST /replay", Object{"manifest": Object{"reference_sets": []Object{set(2)}}}), `"locked_out":0`)
	has(t, owner.Do("POST /replay", Object{"since": "2d", "manifest": Object{"reference_sets": []Object{set(2)}}}), `"locked_out":4`)
}

func TestANewFirmwareIsOneLine(t *testing.T) {
	s := approving(t)
	s.Create("roles", Object{"id": "second", "account_id": "acme", "trust_policy": Pin, "accept_risks": []string{"simulated"}})
	for i := range byte(6) {
		guest := withKernel(i % 3)
		guest.Measurement[0], guest.Machine = 0xff, fmt.Sprint(i)
		s.Assume(s.Attest(guest), Object{"role_id": []string{"reader", "second"}[i%2]}).Want(401)
		s.Clock.Advance(20 * time.Minute)
	}
	s.Assume(s.Attest(withKernel(2))).Want(401)
	if err := s.Restart(); err != nil {
		t.Fatal(err)
	}
	got := ""
	for _, c := range decode[auditquery.Denials](s.Admin("GET", "/denials", nil)).Causes {
		got += fmt.Sprintf("%d %s %.4s %d; ", c.Count, c.Cause, c.Value, len(c.Roles))
	}
	if got != "6 unknown measurement ff12 2; 1 unknown tdx.rtmr1 0202 1; " {
		t.Error(got)
	}
}

func TestACauseThatNamesAPrincipalIsAnExample(t *testing.T) {
	s := Start(t).Tenant()
	s.User("first", "acme").GetKey(Key).Denied()
	s.User("second", "acme").GetKey(Key).Denied()
	causes := decode[auditquery.Denials](s.Admin("GET", "/denials", nil)).Causes
	if len(causes) != 1 {
		t.Fatalf("got %d causes", len(causes))
	}
	if causes[0].Count != 2 || !strings.HasPrefix(causes[0].Cause, `for example, principal "second" holds no role`) {
		t.Errorf("got %+v", causes[0])
	}
}

func TestAReleaseIsFollowedBack(t *testing.T) {
	s := Start(t).Tenant()
	u := s.User("service", "acme")
	bearer := u.Token()
	s.Clock.Advance(time.Minute)
	token := s.Session(Object{"principal_id": "service", "bearer": bearer})
	const parent = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"
	s.Call("POST", "/authz/evaluate", Object{"token": token, "action": "kbs:GetKey", "resource": Key}, "", "Traceparent", parent).Allowed()
	s.Evaluate(token, Object{"resource": "opaque"}).Denied()
	kinds := func(query string) (all string) {
		values, _ := url.ParseQuery(query + "&page_size=1")
		for {
			page := decode[auditquery.Records](s.Admin("GET", "/audit?"+values.Encode(), nil))
			for _, r := range page.Records {
				all += r.Kind + " "
			}
			if values.Set("page_token", page.NextToken); page.NextToken == "" {
				return strings.TrimSpace(all)
			}
		}
	}
	for query, want := range map[string]string{
		"request_id=" + parent: "evaluate", "request_id=" + parent[3:35]: "evaluate", fmt.Sprint("token=", Claims(token)["jti"]): "evaluate evaluate assume-role",
		fmt.Sprint("order=asc&token_id=", Claims(bearer)["jti"]): "mint assume-role", "api_key=service-key": "evaluate evaluate assume-role mint", "result=deny": "evaluate",
		"role=reader&result=allow": "evaluate assume-role", "resource=arn:trustee::acme:kbs/*": "evaluate", "principal=service&until=30s": "mint",
		"account=acme&since=30s": "evaluate evaluate assume-role", "account=acm": "", "kind=change&action=iam:CreateRole": "change",
	} {
		if got := kinds(query); got != want {
			t.Errorf("%s: got %q, want %q", query, got, want)
		}
	}
	has(t, s.Admin("GET", "/audit?request_id="+parent, nil), digest(0x12), `"revision":`)
	has(t, s.Admin("GET", "/audit?action=iam:CreateRole&kind=change", nil), `"caller":"root"`, `"caller_api_key_id":"key-root"`, `"after":`)
	for query, says := range map[string]string{"rol=x": `did you mean "role"`, "since=then": "since must be", "result=no": "one of", "page_token=x": "page_token", "token=" + token: "give its jti"} {
		s.Admin("GET", "/audit?"+query, nil).Want(400, says)
	}
}
