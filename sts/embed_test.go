package sts_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// An embedder is all that a program must supply to embed the service. Its parts fail on cue.
type embedder struct {
	*sts.Service

	objects                        sts.Objects
	lookupErr, auditErr, ledgerErr error
	log                            func(...*sts.Record) error
}

func (e *embedder) Lookup(sts.Query) (sts.Objects, error) { return e.objects, e.lookupErr }
func (e *embedder) Write(records ...*sts.Record) error {
	if e.log != nil {
		return e.log(records...)
	}
	return e.auditErr
}

func (e *embedder) Spend(context.Context, string, time.Duration) (bool, error) {
	return true, e.ledgerErr
}

func embed() *embedder {
	compile := func(document string, kind policyengine.Kind) *policyengine.Policy {
		return Must(policyengine.Compile([]byte(document), policyengine.Options{Kind: kind}))
	}
	e := &embedder{objects: sts.Objects{
		Principal: &sts.Principal{ID: "vm", Account: "acme", Type: "runtime", Enabled: true},
		Role: &sts.Role{
			ID: "reader", Account: "acme", AcceptRisks: []env.Risk{env.RiskSimulated},
			Trust: compile(strconv.Quote(`env.tee_type == "TDX" && !env.debug && `+servertest.Pin), policyengine.Trust),
			Access: compile(`{"statements": [
				{"effect": "Allow", "actions": ["kbs:GetKey"], "resources": ["arn:trustee::${principal.account}:kbs/key/*"], "when": "resource.tags.tier == \"model\""},
				{"effect": "Deny", "when": "!inCIDR(request.context.caller_ip, \"10.0.0.0/8\")"}]}`, policyengine.Access),
		},
		Resource: &sts.Resource{Tags: map[string]string{"tier": "model"}},
	}}
	e.Service = Must(sts.New(sts.Config{
		Directory: e, Auditor: e, Ledger: e, NonceKey: make([]byte, 32), Log: slog.New(slog.DiscardHandler),
		Verifier:    Must(attestation.NewVerifier(attestation.Config{Simulator: Simulator()})),
		SigningKeys: []sts.SigningKey{{Signer: Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}},
	}))
	return e
}

func (e *embedder) assume(ctx context.Context) (*api.Session, error) {
	runtimeData := fmt.Appendf(nil, `{"nonce":%q}`, e.Challenge().Nonce)
	evidence := Must(Must(Simulator().Launch(servertest.Healthy)).Attest(ctx, Must(envelope.Bind(runtimeData))))
	evidence.RuntimeData = runtimeData
	return e.AssumeRole(ctx, sts.Caller{}, api.AssumeRoleRequest{PrincipalID: "vm", RoleID: "reader", AttestationToken: Must(evidence.Token())})
}

func getKey(token string) api.EvaluateRequest {
	return api.EvaluateRequest{Token: token, Action: "kbs:GetKey", Resource: servertest.Key, Context: map[string]any{"caller_ip": "10.0.0.5"}}
}

func TestAFailingPartNeverAllows(t *testing.T) {
	e := embed()
	request := getKey(Must(e.assume(t.Context())).Token)
	for says, part := range map[string]*error{"audit log": &e.auditErr, "not current": &e.lookupErr, "nonce cannot be recorded": &e.ledgerErr} {
		if !Must(e.Evaluate(t.Context(), sts.Caller{}, request)).Allowed {
			t.Fatal("denied although all parts work")
		}
		*part = errors.New("/private/path: disk full")
		session, err := e.assume(t.Context())
		if WantError(t, err, says); session != nil || api.CodeOf(err) != api.Unavailable {
			t.Errorf("assume-role gave %v, %v", session, err)
		}
		if decision, err := e.Evaluate(t.Context(), sts.Caller{}, request); part != &e.ledgerErr && (decision.Allowed || api.CodeOf(err) != api.Unavailable) {
			t.Errorf("%s: evaluate gave %+v, %v", says, decision, err)
		}
		*part = nil
	}
}

// BenchmarkEvaluate compares a warm decision, its audit write aside, with one signature check.
func BenchmarkEvaluate(b *testing.B) {
	b.Run("warm", func(b *testing.B) {
		e := embed()
		request := getKey(Must(e.assume(b.Context())).Token)
		b.ReportAllocs()
		for b.Loop() {
			if decision, err := e.Evaluate(b.Context(), sts.Caller{}, request); !decision.Allowed {
				b.Fatal(decision, err)
			}
		}
	})
	for _, explainable := range []bool{true, false} {
		b.Run(fmt.Sprint("recorded/explainable=", explainable), func(b *testing.B) {
			e, dir := embed(), b.TempDir()
			state := Must(bolt.Open(filepath.Join(dir, "db"), time.Now))
			defer state.Close()
			log := Must(audit.Open(b.Context(), audit.Options{DataDir: dir, Store: state, Key: make([]byte, 32), Now: time.Now, Log: slog.Default()}))
			defer log.Close()
			e.log = func(records ...*sts.Record) error {
				if r := records[0]; !explainable {
					r.Revision, r.Session, r.Env, r.Context = 0, nil, nil, nil
				}
				return log.Write(records...)
			}
			request := getKey(Must(e.assume(b.Context())).Token)
			for b.Loop() {
				if decision, err := e.Evaluate(b.Context(), sts.Caller{}, request); !decision.Allowed {
					b.Fatal(decision, err)
				}
			}
		})
	}
	for _, count := range []int{1, 100_000} {
		b.Run(fmt.Sprint(count, "-revocations"), func(b *testing.B) {
			e := embed()
			e.objects.Revocations = new(sts.Revocations)
			claims := []string{"measurement", "jti", "principal", "role", "platform_id", "image_digest", "advisory_ids", "tdx.rtmr1"}
			for i := range count {
				e.objects.Revocations.Put(sts.Revocation{ID: fmt.Sprint(i), Account: []string{"", "acme", "other"}[i%3], Claim: claims[i%len(claims)], Value: fmt.Sprintf("%096x", i+1)})
			}
			request := getKey(Must(e.assume(b.Context())).Token)
			for b.Loop() {
				if decision, err := e.Evaluate(b.Context(), sts.Caller{}, request); !decision.Allowed {
					b.Fatal(decision, err)
				}
			}
		})
	}
	b.Run("one-ES256-verification", func(b *testing.B) {
		key, digest := Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), sha256.Sum256(nil)
		signature := Must(ecdsa.SignASN1(rand.Reader, key, digest[:]))
		for b.Loop() {
			if !ecdsa.VerifyASN1(&key.PublicKey, digest[:], signature) {
				b.Fatal("bad signature")
			}
		}
	})
}
