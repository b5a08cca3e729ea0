package attestation_test

import (
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestRevokingAChipReachesSessionsOfAnIssuer(t *testing.T) {
	Slow(t)
	s := servertest.Start(t, servertest.Trusting(t, service)).Tenant()
	assume := func(ppid string) servertest.Answer {
		claims := EAR(s.Clock.Now(), object{"nonce": s.Nonce()})
		return s.Assume(service.Sign(Set(claims, evidence+"tdx/platform_provider_id", ppid)))
	}
	stolen := strings.Repeat("ab", 16)
	other := strings.Repeat("cd", 16)
	onStolen := assume(stolen).Text("token")
	onOther := assume(other).Text("token")
	s.Evaluate(onStolen).Allowed()

	s.Create("revocations", object{"claim": "platform_id", "value": stolen})
	s.Evaluate(onStolen).Want(401, "revoked", "env.platform_id")
	assume(stolen).Want(401, "revoked", "env.platform_id")
	s.Evaluate(onOther).Allowed()
}
