package auditquery_test

import (
	"fmt"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// flood makes denials with the given number of different actions, each twice. who says whom they are about.
func flood(s tenants, who Object, resource string, actions int) {
	const batch = 50
	for first := 0; first < actions; first += batch {
		var requests []Object
		for i := first; i < first+batch; i++ {
			request := Object{"action": fmt.Sprint("kbs:Flood", i), "resource": resource}
			requests = append(requests, request, request)
		}
		who["requests"] = requests
		s.other.Do("POST /authz/evaluate-batch", who).Want(200)
	}
}

func hasCause(causes []*auditquery.Cause, name string) bool {
	for _, c := range causes {
		if c.Cause == name {
			return true
		}
	}
	return false
}

func TestAFloodOfDenialsLeavesAnotherTenantItsCauses(t *testing.T) {
	s := startTenants(t)
	own := Object{"token": s.other.Token(), "audience": "iam"}
	flood(s, own, Key, 1100)
	flood(s, Object{"principal_id": "vm"}, "arn:trustee::other:kbs/key/k", 1100)
	NoError(t, s.Restart())

	unknown := Healthy
	unknown.Measurement[0] = 0xff
	s.Assume(s.Attest(unknown)).Want(401, "trust_denied")
	causes := decode[auditquery.Denials](s.acme.Do("GET /denials")).Causes
	if !hasCause(causes, "unknown measurement") {
		t.Errorf("the tenant's own denial is not among %d causes", len(causes))
	}
	overview := decode[auditquery.Overview](s.acme.Do("GET /overview"))
	if !hasCause(overview.Causes, "unknown measurement") || len(overview.Causes) != 10 {
		t.Errorf("the tenant's own denial is not among the overview's %d causes", len(overview.Causes))
	}
	if overview.Denied != 4401 {
		t.Errorf("the overview counts %d denials, and the tenant is a party to 4401", overview.Denied)
	}
	if !hasCause(decode[auditquery.Overview](s.Admin("GET", "/overview", nil)).Causes, "unknown measurement") {
		t.Error("the tenant's denial is not in the operator's overview")
	}
}

func TestAnAuditorOfOneResourceIsToldThatNothingIsCounted(t *testing.T) {
	s := startTenants(t)
	auditor := s.User("auditor", "acme", "Auditor "+Key)
	for _, path := range []string{"/denials", "/overview"} {
		auditor.Do("GET "+path).Want(200, `you may not read all of account "acme"`)
		wantNoText(t, s.acme.Do("GET "+path).Want(200), "warnings")
	}
}
