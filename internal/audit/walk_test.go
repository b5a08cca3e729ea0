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

func (l *testLog) writeFor(account string, change func(*sts.Record)) *sts.Record {
	r := &sts.Record{Time: l.clock.Now(), Kind: sts.KindEvaluate, Account: account, Session: new(sts.SessionFacts)}
	if change != nil {
		change(r)
	}
	NoError(l.tb, l.Write(r))
	return r
}

// walkOnce returns the ids that one request of a walk yields, and the walk.
func (l *testLog) walkOnce(scan Scan, keep func(*sts.Record) bool) (ids []string, walk *Walk) {
	walk = Must(Trail{Log: l.Log}.Walk(l.tb.Context(), scan))
	walk.Keep = keep
	for r, err := range walk.Records(l.tb.Context()) {
		ids = append(ids, Must(r, err).ID)
	}
	return ids, walk
}

func TestOtherAccountsLinesDoNotUseUpAWalksOwnBudget(t *testing.T) {
	l := newTestLog(t)
	wanted := l.writeFor("acme", nil)
	// These records try to pass for acme's.
	for range 100 {
		l.writeFor("other", func(r *sts.Record) {
			r.SessionName = `","account":"acme`
			r.Context = map[string]any{
				"a":            "",
				"account":      "acme",
				"resource":     "arn:trustee::acme:k/k",
				"role_account": "acme",
			}
		})
	}
	scan := Scan{Filter: Filter{Accounts: []string{"acme"}}, Limit: 10, Budget: Bytes{Own: 1 << 10, All: 1 << 20}}
	ids, walk := l.walkOnce(scan, nil)
	if !slices.Equal(ids, []string{wanted.ID}) || walk.Token(false) != "" {
		t.Errorf("one request must reach the end and find acme's record: found %q, ended at %q",
			ids, walk.Token(false))
	}
	scan.Budget.All = 2 << 10
	ids, walk = l.walkOnce(scan, nil)
	if len(ids) > 0 || walk.Token(false) == "" {
		t.Errorf("the budget for all lines must stop the walk early: found %q, ended at %q",
			ids, walk.Token(false))
	}
}

func TestWhereAWalkStopsDoesNotDependOnHiddenMatches(t *testing.T) {
	l := newTestLog(t)
	for range 100 {
		l.writeFor("acme", func(r *sts.Record) { r.Detail = "hidden" })
	}
	keepNone := func(*sts.Record) bool { return false }
	var tokens []string
	for _, guess := range []string{"hidden", "wrong"} {
		scan := Scan{Filter: Filter{Text: guess}, Limit: 1, Budget: Bytes{Own: 8 << 10, All: 1 << 20}}
		_, walk := l.walkOnce(scan, keepNone)
		tokens = append(tokens, walk.Token(false))
	}
	if tokens[0] != tokens[1] || tokens[0] == "" {
		t.Errorf("a right guess ends at %q, and a wrong one at %q", tokens[0], tokens[1])
	}
}

func TestAWalkWarnsOfADamagedLine(t *testing.T) {
	l := newTestLog(t)
	l.write(3)
	l.edit(1, func(lines []string) []string {
		lines[2] = strings.Replace(lines[2], `"kind":"`, `"kind":[`, 1)
		return lines
	})
	ids, walk := l.walkOnce(Scan{Limit: 10, Budget: Bytes{Own: 1 << 20, All: 1 << 20}}, nil)
	if len(ids) != 2 || !strings.Contains(fmt.Sprint(walk.Warnings), "damaged records") {
		t.Errorf("it found %d records, with the warnings %q", len(ids), walk.Warnings)
	}
}

func TestMadeUpAccountsDoNotGrowTheCounts(t *testing.T) {
	l := newTestLog(t, func(o *Options) { o.SegmentSize = 0 })
	l.SetAccounts(func(id string) bool { return id == "acme" })
	for i := range 2 * maxGroupsPerShare {
		l.writeFor("other", func(r *sts.Record) { r.Resource = fmt.Sprintf("arn:trustee::made-up-%d:kbs/key/k", i) })
	}
	l.writeFor("other", func(r *sts.Record) { r.Resource = "arn:trustee::acme:kbs/key/k" })
	all := Must(l.Counts(t.Context(), time.Time{}, nil))
	if len(all) != maxGroupsPerShare+2 {
		t.Errorf("there are %d groups, want the quota and two coarse ones", len(all))
	}
	ofAcme := Must(l.Counts(t.Context(), time.Time{}, []string{"acme"}))
	if len(ofAcme) != 1 || !ofAcme[0].Coarse {
		t.Errorf("the resource's account has the counts %+v, want one coarse group", ofAcme)
	}
}
