package audit

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// openWithFixedID opens a log whose id is not random, so that the same records always give the same bytes.
func openWithFixedID(t *testing.T, clock *Clock) *Log {
	dir := t.TempDir()
	key := make([]byte, 32)
	signed := Must(Must(deriveKeys(key)).sign(`{"log":1,"kept_from":1}` + "\n"))
	NoError(t, os.Mkdir(filepath.Join(dir, stateDir), 0o700))
	NoError(t, os.WriteFile(filepath.Join(dir, stateDir, stateFile), []byte(signed), 0o600))
	db := Must(bolt.Open(filepath.Join(dir, "db"), clock.Now))
	t.Cleanup(func() { db.Close() })
	options := Options{DataDir: dir, Store: db, Key: key, Now: clock.Now, Log: slog.New(slog.DiscardHandler)}
	return Must(Open(t.Context(), options))
}

// Logs and proofs outlive versions, and other programs read them. The expected file has
// headers, an extract, salts, and references to an earlier session, shown claims and context.
func TestTheFormatOnDiskDoesNotChange(t *testing.T) {
	clock := NewClock()
	l := openWithFixedID(t, clock)
	guest := &env.Env{TEEType: "TDX", Measurement: "1212"}
	context := map[string]any{"text": "a\n\"b\" <\u2028", "zone": "eu"}
	decision := func(resourceAccount string) *sts.Record {
		return &sts.Record{
			Time:      clock.Now(),
			Kind:      sts.KindEvaluate,
			Account:   "acme",
			Principal: "vm",
			TokenID:   "token",
			Action:    "kbs:GetKey",
			Resource:  "arn:trustee::" + resourceAccount + ":kbs/key/k",
			Allowed:   resourceAccount == "acme",
			Session:   &sts.SessionFacts{Audience: "kbs"},
			Env:       guest,
			Shown:     guest,
			Context:   context,
		}
	}
	withoutToken := decision("acme")
	withoutToken.TokenID = ""
	withoutToken.Context = map[string]any{"n": 1}
	NoError(t, l.Write(decision("acme"), decision("other"), withoutToken, decision("acme")))
	Must(l.ProveExtract(t.Context(), &sts.Record{ID: withoutToken.ID, Time: clock.Now(), Kind: sts.KindEvaluate}))
	clock.Advance(maxSegmentAge)
	NoError(t, l.Write(decision("other")))
	NoError(t, l.Write(decision("acme")))
	NoError(t, l.Close())

	var got strings.Builder
	for _, number := range []uint32{1, 2} {
		got.Write(Must(os.ReadFile(l.segmentPath(number))))
	}
	if want := string(Must(os.ReadFile("testdata/segments.jsonl"))); got.String() != want {
		t.Errorf("the format has changed:\ngot\n%s\nwant\n%s", &got, want)
	}
}
