package grpcapi_test

import (
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

func TestRPCTakesQualifiedNames(t *testing.T) {
	s := Start(t).Tenant()
	s.Patch("/roles/reader", Object{"name": "inference"})
	s.Create("roles", Object{"id": "getter", "account_id": "acme", "access_policy": "true"})
	s.User("u", "acme", "getter account/acme")
	s.Patch("/principals/u", Object{"name": "bot"})
	conn := dial(t, s, insecure.NewCredentials())

	request := Object{"principal_id": "acme/vm", "role_id": "acme/inference", "attestation_token": s.Attest(Healthy)}
	session, code := assume.call(t.Context(), conn, request)
	if code != codes.OK || Claims(session["token"].(string))["role"] != "reader" {
		t.Errorf("assume-role gives %v: %v", code, session)
	}

	request = Object{"principal_id": "acme/bot", "action": "kbs:GetKey", "resource": Key}
	decision, code := evaluate.call(as(t.Context(), s.AdminToken()), conn, request)
	if code != codes.OK || decision["allowed"] != true {
		t.Errorf("evaluate gives %v: %v", code, decision)
	}
}
