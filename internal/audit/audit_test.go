package audit

import (
	"bytes"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A testLog is a log with small listSegments, and the ids of what was written to it.
type testLog struct {
	*Log
	tb    testing.TB
	clock *Clock
	ids   []string
}

func newTestLog(tb testing.TB, change ...func(*Options)) *testLog {
	l := &testLog{tb: tb, clock: NewClock()}
	dir := tb.TempDir()
	state := Must(bolt.Open(filepath.Join(dir, "db"), l.clock.Now))
	options := Options{
		DataDir:     dir,
		Store:       state,
		Key:         make([]byte, 32),
		SegmentSize: 8 << 10,
		Now:         l.clock.Now,
		Log:         slog.New(slog.DiscardHandler),
	}
	for _, c := range change {
		c(&options)
	}
	l.Log = Must(Open(tb.Context(), options))
	tb.Cleanup(func() {
		l.crash()
		state.Close()
	})
	return l
}

// crash stops the log without a last checkpoint.
func (l *testLog) crash() {
	l.stop()
	l.background.Wait()
	l.file.Close()
}

func (l *testLog) reopen() { l.Log = Must(Open(l.tb.Context(), l.options)) }

var claims = &env.Env{TEEType: "TDX", Measurement: strings.Repeat("12", 48)}

// write adds records of one session, named n0, n1 and so on. Every second one is a denial.
func (l *testLog) write(count int) {
	for range count {
		r := &sts.Record{
			Time:        l.clock.Now(),
			Kind:        sts.KindEvaluate,
			SessionName: fmt.Sprint("n", len(l.ids)),
			Allowed:     len(l.ids)%2 == 0,
			TokenID:     "token",
			Session:     &sts.SessionFacts{Audience: "kbs"},
			Env:         claims,
		}
		NoError(l.tb, l.Write(r))
		l.ids = append(l.ids, r.ID)
	}
}

func (l *testLog) writeUntilSegment(number uint32) {
	for l.at.segment < number {
		l.write(1)
	}
}

// faults returns what verification finds, or "".
func (l *testLog) faults() string {
	report := Must(Verify(l.tb.Context(), Verification{DataDir: l.options.DataDir, Store: l.options.Store}))
	return strings.Join(report.Faults, "; ")
}

func (l *testLog) wantNoFaults() {
	l.tb.Helper()
	if faults := l.faults(); faults != "" {
		l.tb.Errorf("a log that nobody has tampered with has the faults: %s", faults)
	}
}

func (l *testLog) edit(segment uint32, change func(lines []string) []string) {
	lines := slices.Collect(strings.Lines(string(Must(os.ReadFile(l.segmentPath(segment))))))
	NoError(l.tb, os.WriteFile(l.segmentPath(segment), []byte(strings.Join(change(lines), "")), 0o600))
}

// walk returns the ids of all matching records. Its budget is small, so that it is resumed many times.
func (l *testLog) walk(scan Scan) (ids []string) {
	for {
		scan.Budget = Bytes{Own: 2 << 10, All: 8 << 10}
		walk := Must(Trail{Log: l.Log}.Walk(l.tb.Context(), scan))
		for r, err := range walk.Records(l.tb.Context()) {
			ids = append(ids, Must(r, err).ID)
		}
		scan.After = walk.Token(false)
		if scan.After == "" {
			return ids
		}
	}
}

// newReopenedLog returns a log of 140 records in several segments, which was restarted halfway.
func newReopenedLog(t *testing.T) *testLog {
	l := newTestLog(t)
	l.write(70)
	NoError(t, l.Close())
	l.reopen()
	l.write(70)
	if count := len(Must(listSegments(l.options.DataDir))); count < 4 {
		t.Fatalf("the log has %d segments, want at least 4", count)
	}
	return l
}

func TestEveryRecordIsFoundAndProven(t *testing.T) {
	l := newReopenedLog(t)
	otherKey := Must(deriveKeys(bytes.Repeat([]byte{1}, 32))).public
	for i, id := range l.ids {
		r := Must(l.Find(t.Context(), id))
		if r.SessionName != fmt.Sprint("n", i) {
			t.Fatalf("the id of record %d finds another: %+v", i, r)
		}
		if r.Env.Measurement != claims.Measurement || r.Session.Audience != "kbs" {
			t.Fatalf("record %d lacks its session or claims: %+v", i, r)
		}
		proof := Must(l.Prove(t.Context(), id))
		if Must(proof.Check(l.keys.public)).ID != id {
			t.Fatal("the proof is of another record")
		}
		_, err := proof.Check(otherKey)
		WantError(t, err, "not signed")
		proof.Record = strings.Replace(proof.Record, `"n`, `"m`, 1)
		_, err = proof.Check(l.keys.public)
		WantError(t, err, "not the one in the signed log")
	}
	l.wantNoFaults()
}

func TestPagesAddUpToTheLog(t *testing.T) {
	l := newReopenedLog(t)
	for _, limit := range []int{1, 7, 1000} {
		if !slices.Equal(l.walk(Scan{Limit: limit, Forward: true}), l.ids) {
			t.Errorf("forward pages of %d do not add up to the log", limit)
		}
		backward := l.walk(Scan{Limit: limit})
		slices.Reverse(backward)
		if !slices.Equal(backward, l.ids) {
			t.Errorf("backward pages of %d do not add up to the log", limit)
		}
	}
	denied := l.walk(Scan{Limit: 9, Filter: Filter{Allowed: new(false)}})
	if len(denied) != 70 {
		t.Errorf("the filter finds %d denials, want 70", len(denied))
	}
}

func TestAnIDOfNoRecordFindsNothing(t *testing.T) {
	l := newReopenedLog(t)
	for name, id := range map[string]string{
		"empty":                  "",
		"not hex":                "x",
		"made up":                strings.Repeat("0", 32),
		"a segment's header":     l.keys.id(l.id, position{segment: 1, offset: 0}),
		"beyond a segment's end": l.keys.id(l.id, position{segment: 1, offset: 1 << 30}),
		"in a missing segment":   l.keys.id(l.id, position{segment: 99, offset: 0}),
	} {
		t.Run(name, func(t *testing.T) {
			_, err := l.Find(t.Context(), id)
			WantError(t, err, "no such record")
		})
	}
}

func editSessionName(line string) string {
	return strings.Replace(line, `"session_name":"n`, `"session_name":"m`, 1)
}

// tamperings change the lines of a segment. wantFault is a regular expression.
var tamperings = map[string]struct {
	change    func(lines []string) []string
	wantFault string
}{
	"an edit": {
		change: func(lines []string) []string {
			lines[2] = editSessionName(lines[2])
			return lines
		},
		wantFault: "line 3 was edited",
	},
	"an edit at an end": {
		change: func(lines []string) []string {
			lines[len(lines)-1] = editSessionName(lines[len(lines)-1])
			return lines
		},
		wantFault: "has signed",
	},
	"a removal": {
		change:    func(lines []string) []string { return slices.Delete(lines, 2, 3) },
		wantFault: "removed, added or reordered",
	},
	"a swap": {
		change: func(lines []string) []string {
			slices.Reverse(lines[2:4])
			return lines
		},
		wantFault: "removed, added or reordered",
	},
	"a copy": {
		change:    func(lines []string) []string { return append(lines, lines[len(lines)-1]) },
		wantFault: "removed, added or reordered",
	},
	"a cut": {
		change:    func(lines []string) []string { return lines[:len(lines)-1] },
		wantFault: "were removed|tail is cut",
	},
	"a cut in a line": {
		change: func(lines []string) []string {
			lines[len(lines)-1] = lines[len(lines)-1][:20]
			return lines
		},
		wantFault: "middle of line",
	},
	"a lost header": {
		change:    func(lines []string) []string { return lines[1:] },
		wantFault: "header",
	},
	"an emptied file": {
		change:    func([]string) []string { return nil },
		wantFault: "has no record",
	},
}

func TestTamperingShowsAndARestartDoesNotHideIt(t *testing.T) {
	const firstSegment, lastSegment = 1, 3
	for name, c := range tamperings {
		for _, segment := range []uint32{firstSegment, lastSegment} {
			t.Run(fmt.Sprintf("%s in segment %d", name, segment), func(t *testing.T) {
				l := newTestLog(t)
				l.writeUntilSegment(lastSegment)
				l.write(5)
				NoError(t, l.Close())
				l.edit(segment, c.change)
				if faults := l.faults(); !regexp.MustCompile(c.wantFault).MatchString(faults) {
					t.Errorf("the faults are %q, want %q", faults, c.wantFault)
				}

				l.reopen()
				l.write(3)
				Must(l.Prove(t.Context(), l.ids[len(l.ids)-1]))
				NoError(t, l.Close())
				if l.faults() == "" {
					t.Error("a restart has hidden the tampering")
				}
			})
		}
	}
}

func TestARemovedFileShowsAndARestartDoesNotHideIt(t *testing.T) {
	for _, removed := range [][]string{{"audit/00000001.jsonl"}, {"audit/00000002.jsonl"}, {"audit", "audit-state"}} {
		l := newTestLog(t)
		l.writeUntilSegment(2)
		NoError(t, l.Close())
		for _, path := range removed {
			NoError(t, os.RemoveAll(filepath.Join(l.options.DataDir, path)))
		}
		for restarts := range 2 {
			if faults := l.faults(); !strings.Contains(faults, "is missing") {
				t.Errorf("without %s, after %d restarts, no segment is reported missing: %q", removed, restarts, faults)
			}
			l.reopen()
			NoError(t, l.Close())
		}
	}
}

func TestARollBackShowsAgainstACheckpointKeptElsewhere(t *testing.T) {
	l := newTestLog(t)
	l.write(3)
	early := Must(l.checkpoint(t.Context(), nil)).Checkpoint
	l.crash()
	rolledBack := t.TempDir()
	NoError(t, os.CopyFS(rolledBack, os.DirFS(l.options.DataDir)))
	l.reopen()
	l.write(3)
	late := Must(l.checkpoint(t.Context(), nil)).Checkpoint

	faultsAgainst := func(checkpoint string) []string {
		return Must(Verify(t.Context(), Verification{DataDir: rolledBack, Checkpoints: []string{checkpoint}})).Faults
	}
	if faults := faultsAgainst(early); len(faults) != 0 {
		t.Errorf("against a checkpoint from before the copy, the faults are %q, want none", faults)
	}
	if faults := faultsAgainst(late); len(faults) != 1 {
		t.Errorf("against a checkpoint from after the copy, the faults are %q, want one", faults)
	}
}

func TestACrashLosesOnlyATornLine(t *testing.T) {
	for _, torn := range []string{"", `{"id":`, strings.Repeat("x", 200_000)} {
		l := newTestLog(t)
		l.write(40)
		Must(l.file.WriteString(torn))
		l.crash()
		l.wantNoFaults()

		l.reopen()
		l.write(1)
		NoError(t, l.Close())
		l.wantNoFaults()
		if got := l.walk(Scan{Limit: 100, Forward: true}); !slices.Equal(got, l.ids) {
			t.Errorf("after a torn line of %d bytes, the log has the records %q, want %q", len(torn), got, l.ids)
		}
		WantError(t, l.Write(&sts.Record{}), "closed")
	}
}

func TestOnlyARetentionRemovesSegments(t *testing.T) {
	for retention, wantKept := range map[time.Duration]int{0: 10, 72 * time.Hour: 4} {
		l := newTestLog(t, func(o *Options) { o.Retention = retention })
		for range 10 {
			l.write(1)
			NoError(t, l.removeExpired(t.Context()))
			l.clock.Advance(maxSegmentAge)
		}
		kept := l.walk(Scan{Limit: 100, Filter: Filter{Kinds: []string{sts.KindEvaluate}}})
		if len(kept) != wantKept {
			t.Errorf("a retention of %v keeps %d records, want %d", retention, len(kept), wantKept)
		}
		l.wantNoFaults()

		since := l.clock.Now().Add(-3 * maxSegmentAge)
		oneHour := Filter{Since: since, Until: since.Add(time.Hour), Token: "token"}
		for _, forward := range []bool{false, true} {
			got := l.walk(Scan{Limit: 1, Forward: forward, Filter: oneHour})
			if want := l.ids[7:8]; !slices.Equal(got, want) {
				t.Errorf("one hour has the records %q, want %q", got, want)
			}
		}
	}
}

func TestConcurrentBatchesShareWhatTheyRepeat(t *testing.T) {
	l := newTestLog(t, func(o *Options) {
		o.SyncAlways = true
		o.SegmentSize = 0
	})
	const hostile = "a\n{\"allowed\":true}\u2028"
	const batchCount, batchSize = 8, 50
	var wg sync.WaitGroup
	for range batchCount {
		wg.Go(func() {
			context := map[string]any{"big": strings.Repeat(hostile, 1000)}
			var batch []*sts.Record
			for range batchSize {
				batch = append(batch, &sts.Record{Time: l.clock.Now(), Context: context, Shown: claims})
			}
			NoError(t, l.Write(batch...))
			last := Must(l.Find(t.Context(), batch[batchSize-1].ID))
			if last.Context["big"] != context["big"] || last.Shown == nil {
				t.Errorf("the last record of a batch lacks what it shares with the first: %.100v", last)
			}
		})
	}
	wg.Wait()
	if l.at.offset > 400<<10 {
		t.Errorf("the log has %d bytes, so a batch has repeated its context", l.at.offset)
	}
	const withHeader = 1 + batchCount*batchSize
	if l.synced != withHeader {
		t.Errorf("%d records were on the disk when Write returned, want %d", l.synced, withHeader)
	}
	l.wantNoFaults()
}

// BenchmarkSize compares logs of ten thousand and a million records.
func BenchmarkSize(b *testing.B) {
	const stride = 7919 // a prime, so that reads are spread over the log
	for _, size := range []int{10_000, 1_000_000} {
		l := newTestLog(b, func(o *Options) { o.SegmentSize = 0 })
		l.write(size)
		b.Run(fmt.Sprint("find/", size), func(b *testing.B) {
			for i := 0; b.Loop(); i += stride {
				Must(l.Find(b.Context(), l.ids[i%size]))
			}
		})
	}
}

// Verification notices any edit of a segment, and reading it does not fail in any other way than with an error.
func FuzzSegment(f *testing.F) {
	l := newTestLog(f, func(o *Options) { o.SegmentSize = 2 << 10 })
	l.writeUntilSegment(2)
	l.write(3)
	NoError(f, l.Close())
	l.reopen()
	originals := [][]byte{Must(os.ReadFile(l.segmentPath(1))), Must(os.ReadFile(l.segmentPath(2)))}
	SeedEdits(f, len(originals))
	f.Fuzz(func(t *testing.T, n uint8, edits []byte) {
		l.tb = t
		segment := uint32(1 + n%2)
		original := originals[segment-1]
		path := l.segmentPath(segment)
		edited := Edited(original, edits)
		NoError(t, os.WriteFile(path, edited, 0o600))
		defer func() { NoError(t, os.WriteFile(path, original, 0o600)) }()

		faults := l.faults()
		isEdited := !bytes.Equal(edited, original)
		// What follows the newest checkpoint is not signed yet, and is reported as that.
		signedPartOfNewestIsIntact := segment == 2 && bytes.HasPrefix(edited, original)
		if (faults != "") != isEdited && !signedPartOfNewestIsIntact {
			t.Errorf("there must be faults exactly if the segment is edited; they are %q in\n%s", faults, edited)
		}
		for i, id := range l.ids {
			r, err := l.Find(t.Context(), id)
			if err == nil && r.ID != id {
				t.Errorf("the id of record %d finds another: %+v", i, r)
			}
		}
		_, _ = l.Scan(t.Context(), Scan{Limit: 5, Forward: n > 127})

		proof, err := l.Prove(t.Context(), l.ids[1])
		if err != nil {
			return
		}
		r, err := proof.Check(l.keys.public)
		if err == nil && (r.SessionName != "n1" || r.Allowed) {
			t.Errorf("an edited record has a valid proof: %+v", r)
		}
	})
}
