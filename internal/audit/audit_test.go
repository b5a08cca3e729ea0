package audit

import (
	"bytes"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A bench is a log with small segments, and the ids of what was written to it.
type bench struct {
	*Log
	tb    testing.TB
	clock *Clock
	ids   []string
}

func newBench(tb testing.TB, change ...func(*Options)) *bench {
	b, dir := &bench{tb: tb, clock: NewClock()}, tb.TempDir()
	state := Must(bolt.Open(filepath.Join(dir, "db"), b.clock.Now))
	options := Options{DataDir: dir, Store: state, Key: make([]byte, 32), SegmentSize: 8 << 10, Now: b.clock.Now, Log: slog.New(slog.DiscardHandler)}
	for _, c := range change {
		c(&options)
	}
	b.Log = Must(Open(tb.Context(), options))
	tb.Cleanup(func() {
		b.crash()
		state.Close()
	})
	return b
}

func (b *bench) crash() {
	b.stop()
	b.working.Wait()
	b.file.Close()
}

func (b *bench) reopen() { b.Log = Must(Open(b.tb.Context(), b.options)) }

var claims = &env.Env{TEEType: "TDX", Measurement: strings.Repeat("12", 48)}

func (b *bench) write(count int) {
	for range count {
		r := &sts.Record{
			Time: b.clock.Now(), Kind: sts.KindEvaluate, SessionName: fmt.Sprint("n", len(b.ids)), Allowed: len(b.ids)%2 == 0,
			TokenID: "token", Session: &sts.SessionFacts{Audience: "kbs"}, Env: claims,
		}
		NoError(b.tb, b.Write(r))
		b.ids = append(b.ids, r.ID)
	}
}

func (b *bench) faults() string {
	return strings.Join(Must(Verify(b.tb.Context(), Verification{DataDir: b.options.DataDir, Store: b.options.Store})).Faults, "; ")
}

func (b *bench) edit(segment uint32, change func(lines []string) []string) {
	lines := slices.Collect(strings.Lines(string(Must(os.ReadFile(b.segmentPath(segment))))))
	NoError(b.tb, os.WriteFile(b.segmentPath(segment), []byte(strings.Join(change(lines), "")), 0o600))
}

func (b *bench) walk(scan Scan) (ids []string) {
	for {
		scan.Budget = Bytes{Own: 2 << 10, All: 8 << 10}
		walk := Must(Trail{Log: b.Log}.Walk(b.tb.Context(), scan))
		for r, err := range walk.Records(b.tb.Context()) {
			ids = append(ids, Must(r, err).ID)
		}
		if scan.After = walk.Token(false); scan.After == "" {
			return ids
		}
	}
}

func TestEveryRecordIsFoundProvenAndListed(t *testing.T) {
	b := newBench(t)
	b.write(70)
	NoError(t, b.Close())
	b.reopen()
	b.write(70)
	for i, id := range b.ids {
		if r := Must(b.Find(t.Context(), id)); r.SessionName != fmt.Sprint("n", i) || r.Env.Measurement != claims.Measurement || r.Session.Audience != "kbs" {
			t.Fatalf("record %d is %+v", i, r)
		}
		proof := Must(b.Prove(t.Context(), id))
		if Must(proof.Check(b.keys.public)).ID != id {
			t.Fatal("the proof is of another record")
		}
		_, err := proof.Check(Must(deriveKeys(bytes.Repeat([]byte{1}, 32))).public)
		WantError(t, err, "not signed")
		proof.Record = strings.Replace(proof.Record, `"n`, `"m`, 1)
		_, err = proof.Check(b.keys.public)
		WantError(t, err, "not the one in the signed log")
	}
	for _, limit := range []int{1, 7, 1000} {
		back := b.walk(Scan{Limit: limit})
		if slices.Reverse(back); !slices.Equal(back, b.ids) || !slices.Equal(b.walk(Scan{Limit: limit, Forward: true}), b.ids) {
			t.Errorf("pages of %d do not add up to the log", limit)
		}
	}
	if denied := b.walk(Scan{Limit: 9, Filter: Filter{Allowed: new(false)}}); len(denied) != 70 || len(Must(segments(b.options.DataDir))) < 4 || b.faults() != "" {
		t.Errorf("%d denials; faults: %s", len(denied), b.faults())
	}
	for _, id := range []string{"", "x", strings.Repeat("0", 32), b.keys.id(b.id, position{1, 0}), b.keys.id(b.id, position{1, 1 << 30}), b.keys.id(b.id, position{99, 0})} {
		_, err := b.Find(t.Context(), id)
		WantError(t, err, "no such record")
	}
}

func TestTamperingShowsAndARestartDoesNotHideIt(t *testing.T) {
	flip := func(line string) string { return strings.Replace(line, `"session_name":"n`, `"session_name":"m`, 1) }
	for name, c := range map[string]struct {
		change func([]string) []string
		says   string
	}{
		"an edit":           {func(l []string) []string { l[2] = flip(l[2]); return l }, "line 3 was edited"},
		"an edit at an end": {func(l []string) []string { l[len(l)-1] = flip(l[len(l)-1]); return l }, "has signed"},
		"a removal":         {func(l []string) []string { return slices.Delete(l, 2, 3) }, "removed, added or reordered"},
		"a swap":            {func(l []string) []string { l[2], l[3] = l[3], l[2]; return l }, "removed, added or reordered"},
		"a copy":            {func(l []string) []string { return append(l, l[len(l)-1]) }, "removed, added or reordered"},
		"a cut":             {func(l []string) []string { return l[:len(l)-1] }, "were removed|tail is cut"},
		"a cut in a line":   {func(l []string) []string { l[len(l)-1] = l[len(l)-1][:20]; return l }, "middle of line"},
		"a lost header":     {func(l []string) []string { return l[1:] }, "header"},
		"an emptied file":   {func([]string) []string { return nil }, "has no record"},
	} {
		for _, last := range []bool{false, true} {
			t.Run(fmt.Sprint(name, last), func(t *testing.T) {
				b := newBench(t)
				for b.write(5); b.at.segment < 3; {
					b.write(1)
				}
				b.write(5)
				NoError(t, b.Close())
				b.edit(map[bool]uint32{false: 1, true: 3}[last], c.change)
				if faults := b.faults(); !slices.ContainsFunc(strings.Split(c.says, "|"), func(s string) bool { return strings.Contains(faults, s) }) {
					t.Errorf("the faults are %q", faults)
				}
				b.reopen()
				b.write(3)
				if Must(b.Prove(t.Context(), b.ids[len(b.ids)-1])); b.Close() != nil || b.faults() == "" {
					t.Error("a restart has hidden it")
				}
			})
		}
	}
}

func TestWhatIsGoneWholeShows(t *testing.T) {
	for _, gone := range [][]string{{"audit/00000001.jsonl"}, {"audit/00000002.jsonl"}, {"audit", "audit-state"}} {
		b := newBench(t)
		for b.at.segment < 2 {
			b.write(1)
		}
		NoError(t, b.Close())
		for _, path := range gone {
			NoError(t, os.RemoveAll(filepath.Join(b.options.DataDir, path)))
		}
		for range 2 {
			if !strings.Contains(b.faults(), "is missing") {
				t.Errorf("without %s: %q", gone, b.faults())
			}
			b.reopen()
			NoError(t, b.Close())
		}
	}
}

func TestARollBackShowsAgainstACheckpointKeptElsewhere(t *testing.T) {
	b, old := newBench(t), t.TempDir()
	b.write(3)
	early := Must(b.checkpoint(t.Context(), nil)).Checkpoint
	b.crash()
	NoError(t, os.CopyFS(old, os.DirFS(b.options.DataDir)))
	b.reopen()
	b.write(3)
	late := Must(b.checkpoint(t.Context(), nil)).Checkpoint
	for kept, want := range map[string]int{early: 0, late: 1} {
		if r := Must(Verify(t.Context(), Verification{DataDir: old, Checkpoints: []string{kept}})); len(r.Faults) != want {
			t.Errorf("the faults are %q, want %d", r.Faults, want)
		}
	}
}

func TestACrashLosesOnlyATornLine(t *testing.T) {
	for _, torn := range []string{"", `{"id":`, strings.Repeat("x", 200_000)} {
		b := newBench(t)
		b.write(40)
		Must(b.file.WriteString(torn))
		b.crash()
		before := b.faults()
		b.reopen()
		b.write(1)
		if NoError(t, b.Close()); before+b.faults() != "" || !slices.Equal(b.walk(Scan{Limit: 100, Forward: true}), b.ids) {
			t.Errorf("faults: %q, then %q", before, b.faults())
		}
		WantError(t, b.Write(&sts.Record{}), "closed")
	}
}

func TestOnlyARetentionRemovesSegments(t *testing.T) {
	for retention, want := range map[time.Duration]int{0: 10, 72 * time.Hour: 4} {
		b := newBench(t, func(o *Options) { o.Retention = retention })
		for range 10 {
			b.write(1)
			NoError(t, b.expire(t.Context()))
			b.clock.Advance(segmentAge)
		}
		if kept := b.walk(Scan{Limit: 100, Filter: Filter{Kinds: []string{sts.KindEvaluate}}}); len(kept) != want || b.faults() != "" {
			t.Errorf("%v keeps %d records; faults: %s", retention, len(kept), b.faults())
		}
		since := b.clock.Now().Add(-3 * segmentAge)
		for _, forward := range []bool{false, true} {
			if got := b.walk(Scan{Limit: 1, Forward: forward, Filter: Filter{Since: since, Until: since.Add(time.Hour), Token: "token"}}); !slices.Equal(got, b.ids[7:8]) {
				t.Errorf("one hour has %d records", len(got))
			}
		}
	}
}

func TestConcurrentBatchesShareWhatTheyRepeat(t *testing.T) {
	b := newBench(t, func(o *Options) { o.SyncAlways, o.SegmentSize = true, 0 })
	const hostile = "a\n{\"allowed\":true}\u2028"
	var writing sync.WaitGroup
	for range 8 {
		writing.Go(func() {
			context, batch := map[string]any{"big": strings.Repeat(hostile, 1000)}, []*sts.Record{}
			for range 50 {
				batch = append(batch, &sts.Record{Time: b.clock.Now(), Context: context, Shown: claims})
			}
			NoError(t, b.Write(batch...))
			if r := Must(b.Find(t.Context(), batch[49].ID)); r.Context["big"] != context["big"] || r.Shown == nil {
				t.Errorf("the last of the batch is %.100v", r)
			}
		})
	}
	if writing.Wait(); b.at.offset > 400<<10 || b.synced != 401 || b.faults() != "" {
		t.Errorf("%d bytes, %d records synced; faults: %s", b.at.offset, b.synced, b.faults())
	}
}

// BenchmarkSize compares logs of ten thousand and a million records.
func BenchmarkSize(b *testing.B) {
	for _, size := range []int{10_000, 1_000_000} {
		log := newBench(b, func(o *Options) { o.SegmentSize = 0 })
		log.write(size)
		b.Run(fmt.Sprint("find/", size), func(b *testing.B) {
			for i := 0; b.Loop(); i += 7919 {
				Must(log.Find(b.Context(), log.ids[i%size]))
			}
		})
	}
}

// Verification notices any edit of a segment, and reading it does not fail in any other way than with an error.
func FuzzSegment(f *testing.F) {
	b := newBench(f, func(o *Options) { o.SegmentSize = 2 << 10 })
	for b.at.segment < 2 {
		b.write(1)
	}
	b.write(3)
	NoError(f, b.Close())
	b.reopen()
	originals := [][]byte{Must(os.ReadFile(b.segmentPath(1))), Must(os.ReadFile(b.segmentPath(2)))}
	SeedEdits(f, len(originals))
	f.Fuzz(func(t *testing.T, n uint8, edits []byte) {
		original, path := originals[n%2], b.segmentPath(uint32(1+n%2))
		b.tb = t
		edited := Edited(original, edits)
		NoError(t, os.WriteFile(path, edited, 0o600))
		defer func() { NoError(t, os.WriteFile(path, original, 0o600)) }()
		// What follows the newest checkpoint is not signed yet, and is reported as that.
		if faults := b.faults(); (faults == "") != bytes.Equal(edited, original) && (n%2 == 0 || !bytes.HasPrefix(edited, original)) {
			t.Errorf("the faults are %q in\n%s", faults, edited)
		}
		for i, id := range b.ids {
			if r, err := b.Find(t.Context(), id); err == nil && r.ID != id {
				t.Errorf("record %d is %+v", i, r)
			}
		}
		_, _ = b.Scan(t.Context(), Scan{Limit: 5, Forward: n > 127})
		if proof, err := b.Prove(t.Context(), b.ids[1]); err == nil {
			if r, err := proof.Check(b.keys.public); err == nil && (r.SessionName != "n1" || r.Allowed) {
				t.Errorf("it proves %+v", r)
			}
		}
	})
}

func TestALineHasEveryMemberOfARecord(t *testing.T) {
	for _, r := range []*sts.Record{Filled[sts.Record](), {}} {
		var m strictjson.Members
		r.ID, r.TokenID = "", "" // with a token's id, the session would be shared
		appendHead(&m, r)
		appendRecord(&m, r, part{shownIn: -1, contextIn: -1})
		if got, want := "{"+string(m.Out[1:])+"}", string(Must(strictjson.Marshal(r))); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}
