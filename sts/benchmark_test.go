package sts_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"path/filepath"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// BenchmarkEvaluate compares a warm decision, its audit write aside, with one signature check.
func BenchmarkEvaluate(b *testing.B) {
	b.Run("warm", func(b *testing.B) {
		b.ReportAllocs()
		evaluateRepeatedly(b, newEmbedder())
	})
	for _, explainable := range []bool{true, false} {
		b.Run(fmt.Sprint("recorded/explainable=", explainable), func(b *testing.B) {
			benchmarkWithAuditLog(b, explainable)
		})
	}
	for _, count := range []int{1, 100_000} {
		b.Run(fmt.Sprint(count, "-revocations"), func(b *testing.B) {
			e := newEmbedder()
			e.objects.Revocations = unrelatedRevocations(count)
			evaluateRepeatedly(b, e)
		})
	}
	b.Run("one-ES256-verification", benchmarkSignatureCheck)
}

func evaluateRepeatedly(b *testing.B, e *embedder) {
	request := getKeyRequest(Must(e.assume(b.Context())).Token)
	for b.Loop() {
		decision, err := e.Evaluate(b.Context(), sts.Caller{}, request)
		if !decision.Allowed {
			b.Fatal(decision, err)
		}
	}
}

// benchmarkWithAuditLog writes each decision to a real audit log, with or without what an explanation needs.
func benchmarkWithAuditLog(b *testing.B, explainable bool) {
	dir := b.TempDir()
	state := Must(bolt.Open(filepath.Join(dir, "db"), time.Now))
	defer state.Close()
	log := Must(audit.Open(b.Context(), audit.Options{
		DataDir: dir,
		Store:   state,
		Key:     make([]byte, 32),
		Now:     time.Now,
		Log:     slog.Default(),
	}))
	defer log.Close()

	e := newEmbedder()
	e.writeAudit = func(records ...*sts.Record) error {
		if !explainable {
			record := records[0]
			record.Revision = 0
			record.Session = nil
			record.Env = nil
			record.Context = nil
		}
		return log.Write(records...)
	}
	evaluateRepeatedly(b, e)
}

// unrelatedRevocations returns revocations of several accounts and claims, none of which matches the session.
func unrelatedRevocations(count int) *sts.Revocations {
	accounts := []string{"", "acme", "other"}
	claims := []string{
		"measurement", "jti", "principal", "role", "platform_id", "image_digest", "advisory_ids", "tdx.rtmr1",
	}
	revocations := new(sts.Revocations)
	for i := range count {
		revocations.Put(sts.Revocation{
			ID:      fmt.Sprint(i),
			Account: accounts[i%len(accounts)],
			Claim:   claims[i%len(claims)],
			Value:   fmt.Sprintf("%096x", i+1),
		})
	}
	return revocations
}

func benchmarkSignatureCheck(b *testing.B) {
	key := Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	digest := sha256.Sum256(nil)
	signature := Must(ecdsa.SignASN1(rand.Reader, key, digest[:]))
	for b.Loop() {
		if !ecdsa.VerifyASN1(&key.PublicKey, digest[:], signature) {
			b.Fatal("bad signature")
		}
	}
}
