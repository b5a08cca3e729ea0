package sts_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// An embedder is all that a program must supply to embed the service. A test can make each part fail.
type embedder struct {
	*sts.Service

	objects   sts.Objects
	lookupErr error
	auditErr  error
	ledgerErr error
	// writeAudit, if set, receives the audit records.
	writeAudit func(...*sts.Record) error
}

func (e *embedder) Lookup(sts.Query) (sts.Objects, error) {
	return e.objects, e.lookupErr
}

func (e *embedder) Write(records ...*sts.Record) error {
	if e.writeAudit != nil {
		return e.writeAudit(records...)
	}
	return e.auditErr
}

func (e *embedder) Spend(context.Context, string, time.Duration) (bool, error) {
	return true, e.ledgerErr
}

const (
	embeddedTrust  = `env.tee_type == "TDX" && !env.debug && ` + servertest.Pin
	embeddedAccess = `{"statements": [
		{
			"effect": "Allow",
			"actions": ["kbs:GetKey"],
			"resources": ["arn:trustee::${principal.account}:kbs/key/*"],
			"when": "resource.tags.tier == \"model\""
		},
		{"effect": "Deny", "when": "!inCIDR(request.context.caller_ip, \"10.0.0.0/8\")"}
	]}`
)

func newEmbedder() *embedder {
	compile := func(document string, kind policyengine.Kind) *policyengine.Policy {
		return Must(policyengine.Compile([]byte(document), policyengine.Options{Kind: kind}))
	}
	e := &embedder{objects: sts.Objects{
		Principal: &sts.Principal{ID: "vm", Account: "acme", Type: "runtime", Enabled: true},
		Role: &sts.Role{
			ID:          "reader",
			Account:     "acme",
			AcceptRisks: []env.Risk{env.RiskSimulated},
			Trust:       compile(strconv.Quote(embeddedTrust), policyengine.Trust),
			Access:      compile(embeddedAccess, policyengine.Access),
		},
		Resource: &sts.Resource{Tags: map[string]string{"tier": "model"}},
	}}
	e.Service = Must(sts.New(sts.Config{
		Directory:   e,
		Auditor:     e,
		Ledger:      e,
		NonceKey:    make([]byte, 32),
		Log:         slog.New(slog.DiscardHandler),
		Verifier:    Must(attestation.NewVerifier(attestation.Config{Simulator: Simulator()})),
		SigningKeys: []sts.SigningKey{{Signer: Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}},
	}))
	return e
}

// assume attests a healthy guest, and asks for the role "reader".
func (e *embedder) assume(ctx context.Context) (*api.Session, error) {
	runtimeData := fmt.Appendf(nil, `{"nonce":%q}`, e.Challenge().Nonce)
	vm := Must(Simulator().Launch(servertest.Healthy))
	evidence := Must(vm.Attest(ctx, Must(envelope.Bind(runtimeData))))
	evidence.RuntimeData = runtimeData
	return e.AssumeRole(ctx, sts.Caller{}, api.AssumeRoleRequest{
		PrincipalID:      "vm",
		RoleID:           "reader",
		AttestationToken: Must(evidence.Token()),
	})
}

// getKeyRequest returns a request that an embedder's policies allow.
func getKeyRequest(token string) api.EvaluateRequest {
	return api.EvaluateRequest{
		Token:    token,
		Action:   "kbs:GetKey",
		Resource: servertest.Key,
		Context:  map[string]any{"caller_ip": "10.0.0.5"},
	}
}

func TestAFailingDependencyNeverAllows(t *testing.T) {
	e := newEmbedder()
	request := getKeyRequest(Must(e.assume(t.Context())).Token)
	for _, test := range []struct {
		name           string
		failure        *error
		wantText       string
		usedByEvaluate bool
	}{
		{name: "auditor", failure: &e.auditErr, wantText: "audit log", usedByEvaluate: true},
		{name: "directory", failure: &e.lookupErr, wantText: "not current", usedByEvaluate: true},
		{name: "ledger", failure: &e.ledgerErr, wantText: "nonce cannot be recorded"},
	} {
		t.Run(test.name, func(t *testing.T) {
			if !Must(e.Evaluate(t.Context(), sts.Caller{}, request)).Allowed {
				t.Fatal("denied although every dependency works")
			}
			*test.failure = errors.New("/private/path: disk full")
			defer func() { *test.failure = nil }()

			session, err := e.assume(t.Context())
			WantError(t, err, test.wantText)
			if session != nil || api.CodeOf(err) != api.Unavailable {
				t.Errorf("assume-role gave %v, %v; want no session and the code unavailable", session, err)
			}

			decision, err := e.Evaluate(t.Context(), sts.Caller{}, request)
			failedClosed := !decision.Allowed && api.CodeOf(err) == api.Unavailable
			if test.usedByEvaluate && !failedClosed {
				t.Errorf("evaluate gave %+v, %v; want no allow and the code unavailable", decision, err)
			}
		})
	}
}
