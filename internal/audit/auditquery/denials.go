package auditquery

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// maxExplained bounds how many groups have their cause looked up, among the reader's own requests
// and again among everyone else's. The rest are listed only by their code.
const maxExplained = 100

// Denials are the refused assume-roles and evaluations since the start of an hour, the commonest cause first.
type Denials struct {
	Since    time.Time `json:"since"`
	Causes   []*Cause  `json:"causes"`
	Warnings []string  `json:"warnings,omitzero"`
}

// A Cause is why some requests were refused.
type Cause struct {
	Code  api.Code `json:"code"`
	Cause string   `json:"cause"`
	// Claim and Value are set if the cause is a digest that the policy does not know.
	Claim string    `json:"claim,omitzero"`
	Value string    `json:"value,omitzero"`
	Count int64     `json:"count"`
	Roles []string  `json:"roles"`
	First time.Time `json:"first"`
	Last  time.Time `json:"last"`
	// Sample is the id of a decision to explain.
	Sample string `json:"sample"`

	// share is that of its first group.
	share string
}

// counts returns the counts that the caller oversees, and warns of what they lack.
func (s *Service) counts(
	ctx context.Context, authority *sts.Authority, since time.Time,
) ([]audit.Count, []string, error) {
	warnings, err := s.Registry.AuditGaps(ctx, authority, "")
	if err != nil {
		return nil, nil, err
	}
	oversees := func(account string) bool { return authority.Oversees(sts.ActionReadAudit, account) }
	reached, _ := authority.Reaches(sts.ActionReadAudit)
	for _, account := range reached {
		if !oversees(account) {
			warnings = append(warnings, fmt.Sprintf("decisions are counted by account, "+
				"and you may not read all of account %q, so its decisions are left out; "+
				"search the audit log for those that you may read", account))
		}
	}
	counts, unreachable, err := s.Trail.Counts(ctx, since, reached)
	if err != nil {
		return nil, nil, err
	}
	counts = slices.DeleteFunc(counts, func(c audit.Count) bool {
		parties := []string{c.Account, c.RoleAccount, c.ResourceAccount}
		return c.Last.Before(since) || !slices.ContainsFunc(parties, oversees)
	})
	return counts, append(warnings, unreachable...), nil
}

// Denials groups recent denials by their cause. since is a time, or how long ago; by default 24h.
func (s *Service) Denials(ctx context.Context, caller sts.Caller, since string) (*Denials, error) {
	authority, err := s.STS.AuthorizeAnywhere(ctx, caller, sts.ActionReadAudit)
	if err != nil {
		return nil, err
	}
	from, err := parseTime("since", cmp.Or(since, "24h"), s.Now())
	if err != nil {
		return nil, err
	}
	counts, warnings, err := s.counts(ctx, authority, from)
	if err != nil {
		return nil, err
	}
	oldest := s.Now().Add(-audit.CountsKept)
	if from.Before(oldest.Add(-time.Hour)) {
		from = oldest
		warnings = append(warnings, "denials are counted for a week; search the audit log for older ones")
	}
	return &Denials{
		Since:    from.UTC().Truncate(time.Hour),
		Causes:   s.causes(ctx, authority, counts),
		Warnings: warnings,
	}, nil
}

func mergeCount(into *audit.Count, c audit.Count) {
	into.Count += c.Count
	if into.First.IsZero() || c.First.Before(into.First) {
		into.First = c.First
	}
	if !c.Last.Before(into.Last) {
		into.Last = c.Last
		into.Sample = c.Sample
	}
}

// deniedGroups adds up each group's hours, and returns the largest first.
func deniedGroups(counts []audit.Count) []*audit.Count {
	groups := map[audit.Group]*audit.Count{}
	for _, c := range counts {
		if c.Code == "" {
			continue
		}
		if groups[c.Group] == nil {
			groups[c.Group] = &audit.Count{Group: c.Group}
		}
		mergeCount(groups[c.Group], c)
	}
	return slices.SortedFunc(maps.Values(groups), func(a, b *audit.Count) int {
		return cmp.Or(cmp.Compare(b.Count, a.Count), b.Last.Compare(a.Last), strings.Compare(a.Sample, b.Sample))
	})
}

// causes returns the commonest first.
func (s *Service) causes(ctx context.Context, authority *sts.Authority, counts []audit.Count) []*Cause {
	own, others := roundRobin(authority, deniedGroups(counts), func(g *audit.Count) string { return g.Share })
	type identity struct {
		code         api.Code
		cause, value string
	}
	var causes []*Cause
	known := map[identity]*Cause{}
	for _, groups := range [][]*audit.Count{own, others} {
		for i, g := range groups {
			cause := &Cause{Code: g.Code, Cause: "various", share: g.Share}
			if i < maxExplained && !g.Coarse {
				s.findCause(ctx, authority, g.Sample, cause)
			}
			key := identity{code: cause.Code, cause: cause.Cause, value: cause.Value}
			if known[key] == nil {
				known[key] = cause
				causes = append(causes, cause)
			}
			known[key].add(g)
		}
	}
	for _, cause := range causes {
		slices.Sort(cause.Roles)
		cause.Roles = slices.Compact(cause.Roles)
	}
	slices.SortStableFunc(causes, compareCauses)
	return causes
}

func compareCauses(a, b *Cause) int { return cmp.Compare(b.Count, a.Count) }

func (c *Cause) add(g *audit.Count) {
	sum := audit.Count{Count: c.Count, First: c.First, Last: c.Last, Sample: c.Sample}
	mergeCount(&sum, *g)
	c.Count = sum.Count
	c.First = sum.First
	c.Last = sum.Last
	c.Sample = sum.Sample
	if g.Role != "" {
		c.Roles = append(c.Roles, g.Role)
	}
}

// findCause names a cause from one of its decisions, if that can still be read.
func (s *Service) findCause(ctx context.Context, authority *sts.Authority, id string, c *Cause) {
	record, err := s.Trail.Find(ctx, id)
	if err != nil || !authority.Sees(sts.ActionReadAudit, record) {
		return
	}
	view := authority.View(sts.ActionReadAudit, record)
	if len(view.Risks) > 0 {
		c.Cause = fmt.Sprintf("the risk %q is not accepted", view.Risks[0])
		return
	}
	if !view.Judged() {
		c.Cause = "for example, " + view.Reason
		return
	}
	c.Cause = view.Reason
	// Denials are not grouped by principal, so this one is only an example.
	if strings.Contains(view.Reason, fmt.Sprintf("principal %q", view.Principal)) {
		c.Cause = "for example, " + view.Reason
	}
	e, err := s.explain(ctx, authority, record, view)
	if err != nil {
		return
	}
	c.Claim, c.Value = unknownDigest(policyengine.Closest(e.Decisive().Statements))
	if c.Claim != "" {
		c.Cause = "unknown " + c.Claim
	}
}

// digestClaims are the prefixes of the claims that identify a workload, the most basic first.
var digestClaims = []string{"measurement", "image_digest", "tdx.rtmr", "tpm.", "boot.", "init_data"}

// unknownDigest returns the most basic claim about the workload that kept an Allow from applying.
func unknownDigest(s *policyengine.StatementTrace) (claim, value string) {
	if s == nil || s.Effect != "Allow" {
		return "", ""
	}
	unmatched := unmatchedClaims(s)
	names := slices.Sorted(maps.Keys(unmatched))
	for _, prefix := range digestClaims {
		for _, name := range names {
			if strings.HasPrefix(name, prefix) && unmatched[name] != "" {
				return name, unmatched[name]
			}
		}
	}
	return "", ""
}

// unmatchedClaims returns the claims that a statement's false clauses read. A value that is not a string is "".
func unmatchedClaims(s *policyengine.StatementTrace) map[string]string {
	claims := map[string]string{}
	for _, clause := range s.Clauses {
		if clause.Holds {
			continue
		}
		for _, seen := range clause.Seen {
			name := strings.TrimPrefix(seen.Path, "env.")
			claims[name], _ = seen.Value.(string)
		}
		if clause.Nearest == nil {
			continue
		}
		for _, difference := range clause.Nearest.Differences {
			claims[difference.Claim], _ = difference.Seen.(string)
		}
	}
	return claims
}
