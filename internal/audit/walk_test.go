package audit

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

func (b *bench) writeFor(account string, change func(*sts.Record)) *sts.Record {
	r := &sts.Record{Time: b.clock.Now(), Kind: sts.KindEvaluate, Account: account, Session: new(sts.SessionFacts)}
	if change != nil {
		change(r)
	}
	NoError(b.tb, b.Write(r))
	return r
}

// step returns what one request of a walk yields, and its token.
func (b *bench) step(scan Scan, keep func(*sts.Record) bool) (ids []string, walk *Walk) {
	walk = Must(Trail{Log: b.Log}.Walk(b.tb.Context(), scan))
	walk.Keep = keep
	for r, err := range walk.Records(b.tb.Context()) {
		ids = append(ids, Must(r, err).ID)
	}
	return ids, walk
}

func TestOtherAccountsLinesDoNotUseUpAWalksOwnBudget(t *testing.T) {
	b := newBench(t)
	wanted := b.writeFor("acme", nil)
	for range 100 {
		b.writeFor("other", func(r *sts.Record) {
			r.SessionName = `","account":"acme`
			r.Context = map[string]any{"a": "", "account": "acme", "resource": "arn:trustee::acme:k/k", "role_account": "acme"}
		})
	}
	scan := Scan{Filter: Filter{Accounts: []string{"acme"}}, Limit: 10, Budget: Bytes{Own: 1 << 10, All: 1 << 20}}
	if ids, walk := b.step(scan, nil); !slices.Equal(ids, []string{wanted.ID}) || walk.Token(false) != "" {
		t.Errorf("one request found %q, and ended at %q", ids, walk.Token(false))
	}
	scan.Budget.All = 2 << 10
	if ids, walk := b.step(scan, nil); len(ids) > 0 || walk.Token(false) == "" {
		t.Errorf("with a small budget for all lines it found %q, and ended at %q", ids, walk.Token(false))
	}
}

func TestWhereAWalkStopsDoesNotDependOnHiddenMatches(t *testing.T) {
	b := newBench(t)
	for range 100 {
		b.writeFor("acme", func(r *sts.Record) { r.Detail = "hidden" })
	}
	keepNone := func(*sts.Record) bool { return false }
	var tokens []string
	for _, guess := range []string{"hidden", "wrong"} {
		scan := Scan{Filter: Filter{Text: guess}, Limit: 1, Budget: Bytes{Own: 8 << 10, All: 1 << 20}}
		_, walk := b.step(scan, keepNone)
		tokens = append(tokens, walk.Token(false))
	}
	if tokens[0] != tokens[1] || tokens[0] == "" {
		t.Errorf("a right guess ends at %q, and a wrong one at %q", tokens[0], tokens[1])
	}
}

func TestAWalkWarnsOfADamagedLine(t *testing.T) {
	b := newBench(t)
	b.write(3)
	b.edit(1, func(lines []string) []string {
		lines[2] = strings.Replace(lines[2], `"kind":"`, `"kind":[`, 1)
		return lines
	})
	ids, walk := b.step(Scan{Limit: 10, Budget: Bytes{Own: 1 << 20, All: 1 << 20}}, nil)
	if len(ids) != 2 || !strings.Contains(fmt.Sprint(walk.Warnings), "damaged records") {
		t.Errorf("it found %d records, with the warnings %q", len(ids), walk.Warnings)
	}
}

func TestMadeUpAccountsDoNotGrowTheCounts(t *testing.T) {
	b := newBench(t, func(o *Options) { o.SegmentSize = 0 })
	b.SetAccounts(func(id string) bool { return id == "acme" })
	for i := range 2 * groupsPerShare {
		b.writeFor("other", func(r *sts.Record) { r.Resource = fmt.Sprintf("arn:trustee::made-up-%d:kbs/key/k", i) })
	}
	b.writeFor("other", func(r *sts.Record) { r.Resource = "arn:trustee::acme:kbs/key/k" })
	if all := Must(b.Counts(t.Context(), time.Time{}, nil)); len(all) != groupsPerShare+2 {
		t.Errorf("there are %d groups", len(all))
	}
	if acmes := Must(b.Counts(t.Context(), time.Time{}, []string{"acme"})); len(acmes) != 1 || !acmes[0].Coarse {
		t.Errorf("the resource's account has the counts %+v", acmes)
	}
}
