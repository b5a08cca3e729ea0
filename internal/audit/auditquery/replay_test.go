package auditquery_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

func TestReplaySaysWhoWouldFlip(t *testing.T) {
	s := startWithImageSet(t)
	s.Create("resources", Object{"arn": Key})
	token := s.Assume(s.Attest(withKernel(1))).Text("token")
	s.Evaluate(token).Allowed()
	s.Evaluate(token, Object{"resource": Key + "2"}).Allowed()
	s.Assume(s.Attest(withKernel(2))).Want(401)
	s.Create("accounts", Object{"id": "other"})
	owner := s.User("owner", "acme", "AccountAdmin account/acme")
	neighbour := s.User("n", "other", "AccountAdmin account/other")
	onlyModel := readerRole(Object{"trust_policy": `approved("images")`, "access_policy": `resource.name == "model"`})
	otherKernel := manifestOf("reference_sets", imageSet(2))
	for _, c := range []struct {
		manifest Object
		// want has, for each flip, the draft's verdict, the code and the count.
		want string
	}{
		{manifest: otherKernel, want: "false trust_denied 3; true trust_denied 1; "},
		{manifest: manifestOf("reference_sets", imageSet(1, 2)), want: "true trust_denied 1; "},
		{manifest: manifestOf("roles", onlyModel), want: "false access_denied 1; "},
		{manifest: manifestOf("resources", Object{"arn": Key, "policy": "true"}), want: "false risk_not_accepted 1; "},
		{
			manifest: manifestOf("accounts", Object{"id": "acme", "guardrails": Deny("true", "kbs:*")}),
			want:     "false guardrail_denied 2; ",
		},
		{manifest: manifestOf("reference_sets", imageSet(1)), want: ""},
	} {
		got := ""
		for _, f := range decode[auditquery.Replay](owner.Do("POST /replay", Object{"manifest": c.manifest})).Flips {
			got += fmt.Sprintf("%v %s %d; ", f.Allowed, f.Code, f.Count)
		}
		if got != c.want {
			t.Errorf("%v: the flips are %q, want %q", c.manifest, got, c.want)
		}
		neighbour.Do("POST /replay", Object{"manifest": c.manifest}).Want(403, "is not allowed")
	}
	s.Evaluate(token, Object{"resource": Key + "2"}).Allowed()
	invalid := manifestOf("roles", Object{"id": "reader", "account_id": "acme", "access_policy": "env.x"})
	owner.Do("POST /replay", Object{"manifest": invalid}).Want(400, "roles[0]", "unknown name")

	s.Clock.Advance(25 * time.Hour)
	wantText(t, owner.Do("POST /replay", Object{"manifest": otherKernel}), `"locked_out":0`)
	wantText(t, owner.Do("POST /replay", Object{"since": "2d", "manifest": otherKernel}), `"locked_out":4`)
}

func TestDenialsOfANewFirmwareHaveOneCause(t *testing.T) {
	s := startWithImageSet(t)
	s.Create("roles", Object{
		"id":           "second",
		"account_id":   "acme",
		"trust_policy": Pin,
		"accept_risks": []string{"simulated"},
	})
	roles := []string{"reader", "second"}
	for i := range byte(6) {
		guest := withKernel(i % 3)
		guest.Measurement[0] = 0xff
		guest.Machine = fmt.Sprint(i)
		s.Assume(s.Attest(guest), Object{"role_id": roles[i%2]}).Want(401)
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
	const want = "6 unknown measurement ff12 2; 1 unknown tdx.rtmr1 0202 1; "
	if got != want {
		t.Errorf("the causes are %q, want %q", got, want)
	}
}

func TestACauseThatNamesAPrincipalIsAnExample(t *testing.T) {
	s := Start(t).Tenant()
	s.User("first", "acme").GetKey(Key).Denied()
	s.User("second", "acme").GetKey(Key).Denied()
	causes := decode[auditquery.Denials](s.Admin("GET", "/denials", nil)).Causes
	if len(causes) != 1 {
		t.Fatalf("two principals' denials have %d causes, want 1", len(causes))
	}
	if causes[0].Count != 2 || !strings.HasPrefix(causes[0].Cause, `for example, principal "second" holds no role`) {
		t.Errorf("the cause must count both, and name the last as an example: %+v", causes[0])
	}
}
