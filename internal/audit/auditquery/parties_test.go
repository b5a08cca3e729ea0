package auditquery_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

func TestTheRolesAccountSeesWhatIsDoneWithItsRole(t *testing.T) {
	s := startTenants(t)
	s.Create("roles", Object{
		"id": "shared", "account_id": "acme", "access_policy": "true", "federated_audiences": []string{"aws"},
		"trust_policy": `principal.account == "other"`,
	})
	token := s.other.Do("POST /sts/assume-role", Object{"role_id": "shared"}).Text("token")
	issued := exchange(s.Server, token, "aws").Text("access_token")
	exchange(s.Server, token, "gcp").Want(400, "invalid_target")
	s.Assume("", Object{"role_id": "shared", "principal_id": "nobody"}).Want(404, "no principal")
	s.Clock.Advance(2 * time.Hour)
	s.Evaluate(token, Object{"resource": "opaque"}).Want(401, "expired")

	want := "assume-role, exchange, exchange invalid_target, assume-role not_found, evaluate invalid_token"
	records := search(s.acme, "role=shared&order=asc")
	if got := outcomes(records); got != want {
		t.Fatalf("the role's account sees %q, want %q", got, want)
	}
	id := fmt.Sprint(Claims(issued)["jti"])
	if len(id) < 32 || !strings.HasSuffix(records[1].Detail, id) {
		t.Errorf("the token's id is %q, and its record says %q", id, records[1].Detail)
	}
}

func TestThePrincipalsAccountSeesItsRefusals(t *testing.T) {
	s := startTenants(t)
	service := s.User("service", "acme")
	s.Patch("/principals/service", Object{"enabled": false})
	s.Call("POST", "/token", Object{"aud": "iam", "scopes": []string{"iam"}}, service.Key).Want(401, "disabled")
	s.Assume(s.Attest(Healthy), Object{"role_id": "raeder"}).Want(404, "no role")

	want := "mint unauthenticated, assume-role not_found"
	if got := outcomes(search(s.acme, "result=deny&order=asc")); got != want {
		t.Errorf("the principals' account sees %q, want %q", got, want)
	}
	if got := outcomes(search(s.other, "result=deny")); got != "" {
		t.Errorf("another account sees %q", got)
	}
}
