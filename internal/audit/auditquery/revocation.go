package auditquery

import (
	"context"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

const previewSessions = 1000

// previewBudget is what a preview reads of each log.
var previewBudget = audit.Bytes{Own: 1 << 30, All: 32 << 30}

// An Impact is what a revocation would do, as far as the audit log shows.
type Impact struct {
	// Sessions are the newest of those that are live, and Live counts them all.
	Sessions []HitSession `json:"sessions"`
	Live     int          `json:"live"`
	// Expired counts those that have ended by now. Their guests would be refused when they attest again.
	Expired int `json:"expired"`
	// Since is how far back the log was read.
	Since    time.Time `json:"since"`
	Warnings []string  `json:"warnings"`
}

// A HitSession is one that a revocation names.
type HitSession struct {
	TokenID     string    `json:"token_id"`
	Account     string    `json:"account"`
	Principal   string    `json:"principal"`
	Role        string    `json:"role,omitzero"`
	SessionName string    `json:"session_name,omitzero"`
	SeenAt      time.Time `json:"seen_at"`
	ExpiresAt   time.Time `json:"expires_at"`
}

// PreviewRevocation says which sessions of the last day the revocation in body would hit. It changes nothing.
func (o *Service) PreviewRevocation(ctx context.Context, caller sts.Caller, body []byte) (*Impact, error) {
	draft, err := o.Registry.DraftRevocation(ctx, caller, body)
	if err != nil {
		return nil, err
	}
	now, drafted := o.Now().UTC(), new(sts.Revocations)
	drafted.Put(draft.Revocation)
	impact := &Impact{Sessions: []HitSession{}, Since: now.Add(-iam.LongestSession), Warnings: draft.Warnings}
	filter := audit.Filter{Since: impact.Since, Account: draft.Account, Allowed: new(true)}
	walk, err := o.Trail.Walk(ctx, audit.Scan{Filter: filter, Limit: maxPageSize, Budget: previewBudget})
	if err != nil {
		return nil, err
	}
	holders := holderCache{draft: draft, known: map[string]sts.Objects{}}
	hit, reached := map[string]bool{}, now
	for record, err := range walk.Records(ctx) {
		if err != nil {
			return nil, err
		}
		reached = record.Time
		if record.TokenID == "" || hit[record.TokenID] || !usesAccount(record, draft.Account) {
			continue
		}
		if !draft.MayShow(record) {
			continue
		}
		holder := holders.of(record.Principal)
		if drafted.EndsWith(record, holder, draft.Account) && !draft.Current.EndsWith(record, holder, "", draft.Account) {
			hit[record.TokenID] = true
			impact.add(hitSession(record, draft.Account), now)
		}
	}
	impact.Warnings = append(impact.Warnings, walk.Warnings...)
	if walk.Token(false) != "" {
		impact.Since = reached
		impact.Warnings = append(impact.Warnings, "the log is too long to read a whole day; older sessions are left out")
	}
	return impact, nil
}

// A holderCache looks each principal's groups and bindings up once.
type holderCache struct {
	draft *iam.DraftedRevocation
	known map[string]sts.Objects
}

func (c holderCache) of(principal string) sts.Objects {
	objects, known := c.known[principal]
	if !known {
		objects = c.draft.Holder(principal)
		c.known[principal] = objects
	}
	return objects
}

// usesAccount reports whether a record is about a principal, a role or a resource of an account. All are about the system's.
func usesAccount(r *sts.Record, account string) bool {
	name, _ := arn.Parse(r.Resource) // an opaque name has no account
	return account == "" || account == r.Account || account == name.Account || account == r.RoleAccount
}

// hitSession describes a record's session to an account, or with none to the system.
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
	if i.Live <= previewSessions {
		i.Sessions = append(i.Sessions, s)
	}
}
