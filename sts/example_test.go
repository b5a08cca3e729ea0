package sts_test

import (
	"context"
	"net/http"
	"testing"

	"connectrpc.com/connect"

	. "github.com/vouchsafe-sts/vouchsafe/internal/servertest"
	vouchsafev1 "github.com/vouchsafe-sts/vouchsafe/sts/proto/vouchsafe/v1"
	"github.com/vouchsafe-sts/vouchsafe/sts/proto/vouchsafe/v1/vouchsafev1connect"
)

func mayGetKey(ctx context.Context, vouchsafeURL, token string) (bool, error) {
	authz := vouchsafev1connect.NewAuthzServiceClient(http.DefaultClient, vouchsafeURL, connect.WithGRPCWeb())
	answer, err := authz.Evaluate(ctx, &vouchsafev1.EvaluateRequest{
		Token: token, Action: "kbs:GetKey", Resource: "arn:trustee::acme:kbs/key/model",
	})
	return answer.GetAllowed(), err
}

func TestTheDocumentedCall(t *testing.T) {
	s := Start(t).Tenant()
	if allowed, err := mayGetKey(t.Context(), s.URL, s.Session()); !allowed {
		t.Error(err)
	}
}
