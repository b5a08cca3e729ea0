package sts_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"

	"connectrpc.com/connect"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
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

// A service that does not embed Vouchsafe asks it over RPC.
func Example_rpc() {
	vouchsafe, stop := ForExample()
	defer stop()
	fmt.Println(mayGetKey(context.Background(), vouchsafe.URL, vouchsafe.Session()))
	// Output: true <nil>
}

// parts are what a program supplies. Real ones are durable, and safe for concurrent use.
type parts struct {
	vm     *sts.Principal
	reader *sts.Role
	spent  map[string]bool
}

func (p *parts) Lookup(q sts.Query) (objects sts.Objects, err error) {
	if q.Principal == p.vm.ID {
		objects.Principal = p.vm
	}
	if q.Role == p.reader.ID {
		objects.Role = p.reader
	}
	return objects, nil
}

func (p *parts) Write(records ...*sts.Record) error {
	for _, r := range records {
		r.ID = rand.Text()
		fmt.Println("audit:", r.Action, r.Resource, r.Allowed)
	}
	return nil
}

func (p *parts) Spend(_ context.Context, id string, _ time.Duration) (first bool, err error) {
	first = !p.spent[id]
	p.spent[id] = true
	return first, nil
}

// newParts returns a principal, and a role that lets one image get one key.
func newParts() *parts {
	trust := []byte(`"env.measurement == '` + strings.Repeat("00", 48) + `'"`)
	access := []byte(`"resource.name == 'model'"`)
	return &parts{
		vm: &sts.Principal{ID: "vm", Account: "acme", Type: "runtime", Enabled: true},
		reader: &sts.Role{
			ID:          "reader",
			Account:     "acme",
			AcceptRisks: []env.Risk{env.RiskSimulated},
			Trust:       Must(policyengine.Compile(trust, policyengine.Options{Kind: policyengine.Trust})),
			Access:      Must(policyengine.Compile(access, policyengine.Options{Kind: policyengine.Access})),
		},
		spent: map[string]bool{},
	}
}

func Example() {
	ctx := context.Background()
	hardware := simulator.New()
	nonceKey := make([]byte, 32)
	rand.Read(nonceKey)
	own := newParts()
	service := Must(sts.New(sts.Config{
		Directory:   own,
		Auditor:     own,
		Ledger:      own,
		NonceKey:    nonceKey,
		Verifier:    Must(attestation.NewVerifier(attestation.Config{Simulator: hardware})),
		SigningKeys: []sts.SigningKey{{Signer: Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}},
	}))

	// The guest binds the service's nonce to its evidence, and exchanges that for a role token.
	runtimeData := fmt.Appendf(nil, `{"nonce": %q}`, service.Challenge().Nonce)
	vm := Must(hardware.Launch(simulator.Spec{TEE: envelope.TDX}))
	evidence := Must(vm.Attest(ctx, Must(envelope.Bind(runtimeData))))
	evidence.RuntimeData = runtimeData
	session := Must(service.AssumeRole(ctx, sts.Caller{}, api.AssumeRoleRequest{
		PrincipalID:      "vm",
		RoleID:           "reader",
		AttestationToken: Must(evidence.Token()),
	}))

	// A key broker asks whether that token may get a key.
	decision := Must(service.Evaluate(ctx, sts.Caller{}, api.EvaluateRequest{
		Token:    session.Token,
		Action:   "kbs:GetKey",
		Resource: "arn:trustee::acme:kbs/key/model",
	}))
	fmt.Println(decision.Allowed)
	// Output:
	// audit: sts:AssumeRole arn:trustee::acme:iam/role/reader true
	// audit: kbs:GetKey arn:trustee::acme:kbs/key/model true
	// true
}
