package auditquery

import (
	"context"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

const maxPreviewSessions = 1000

// previewBudget is what a preview reads of each log.
var previewBudget = audit.Bytes{Own: 1 << 30, All: 32 << 30}

// An Impact is what a revocation would do, as far as the audit log shows.
type Impact struct {
	// Sessions are the newest of those that are live, and Live counts them all.
	Sessions []HitSession `json:"sessions"`
	Live     int          `json:"live"`
	// Expired counts the sessions that have expired. Their guests would be refused when they attest again.
	Expired int `json:"expired"`
	// Since is how far back the log was read.
	Since    time.Time `json:"since"`
	Warnings []string  `json:"warnings"`
}

// A HitSession is a session that a revocation would revoke.
type HitSession struct {
	TokenID     string    `json:"token_id"`
	Account     string    `json:"account"`
	Principal   string    `json:"principal"`
	Role        string    `json:"role,omitzero"`
	SessionName string    `json:"session_name,omitzero"`
	SeenAt      time.Time `json:"seen_at"`
	ExpiresAt   time.Time `json:"expires_at"`
}

// PreviewRevocation says which sessions of the last day the revocation in body would revoke. It changes nothing.
func (s *Service) PreviewRevocation(ctx context.Context, caller sts.Caller, body []byte) (*Impact, error) {
	draft, err := s.Registry.DraftRevocation(ctx, caller, body)
	if err != nil {
		return nil, err
	}
	now := s.Now().UTC()
	impact := &Impact{Sessions: []HitSession{}, Since: now.Add(-object.LongestSession), Warnings: draft.Warnings}
	filter := audit.Filter{Since: impact.Since, Account: draft.Account, Allowed: new(true)}
	walk, err := s.Trail.Walk(ctx, audit.Scan{Filter: filter, Limit: maxPageSize, Budget: previewBudget})
	if err != nil {
		return nil, err
	}
	matcher := newRevocationMatcher(draft)
	counted := map[string]bool{} // by token id
	reached := now
	for record, err := range walk.Records(ctx) {
		if err != nil {
			return nil, err
		}
		reached = record.Time
		if record.TokenID == "" || counted[record.TokenID] {
			continue
		}
		if !usesAccount(record, draft.Account) || !draft.MayShow(record) {
			continue
		}
		if matcher.newlyRevokes(record) {
			counted[record.TokenID] = true
			impact.add(hitSession(record, draft.Account), now)
		}
	}
	impact.Warnings = append(impact.Warnings, walk.Warnings...)
	if walk.Token(false) != "" {
		impact.Since = reached
		impact.Warnings = append(impact.Warnings,
			"the log is too long to read a whole day; older sessions are left out")
	}
	return impact, nil
}

// A revocationMatcher finds the sessions that a drafted revocation would revoke.
type revocationMatcher struct {
	draft *iam.DraftedRevocation
	// drafted has only the drafted revocation.
	drafted *sts.Revocations
	// holders caches each principal's groups and bindings.
	holders map[string]sts.Objects
}

func newRevocationMatcher(draft *iam.DraftedRevocation) revocationMatcher {
	drafted := new(sts.Revocations)
	drafted.Put(draft.Revocation)
	return revocationMatcher{draft: draft, drafted: drafted, holders: map[string]sts.Objects{}}
}

// newlyRevokes reports whether the draft revokes a record's session, and no existing revocation does.
func (m revocationMatcher) newlyRevokes(r *sts.Record) bool {
	holder, known := m.holders[r.Principal]
	if !known {
		holder = m.draft.Holder(r.Principal)
		m.holders[r.Principal] = holder
	}
	account := m.draft.Account
	return m.drafted.EndsWith(r, holder, account) && !m.draft.Current.EndsWith(r, holder, "", account)
}

// usesAccount reports whether a record is about a principal, a role or a resource of an account.
// Every record is about the system's, which is "".
func usesAccount(r *sts.Record, account string) bool {
	name, _ := arn.Parse(r.Resource) // an opaque name has no account
	return account == "" || account == r.Account || account == name.Account || account == r.RoleAccount
}

// hitSession describes a record's session to an account, or to the system if account is "".
// The session's name is hidden from an account that only owns the resource.
func hitSession(r *sts.Record, account string) HitSession {
	s := HitSession{TokenID: r.TokenID, Account: r.Account, Principal: r.Principal, Role: r.Role, SeenAt: r.Time}
	s.ExpiresAt, _ = sts.TokenExpiry(r.TokenID) // one that is not ours counts as expired
	if account == "" || account == r.Account || account == r.RoleAccount {
		s.SessionName = r.SessionName
	}
	return s
}

func (i *Impact) add(s HitSession, now time.Time) {
	if !s.ExpiresAt.After(now) {
		i.Expired++
		return
	}
	i.Live++
	if i.Live <= maxPreviewSessions {
		i.Sessions = append(i.Sessions, s)
	}
}
