package inquiry

import (
	"context"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

const previewSessions, previewPages = 1000, 1000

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
func (o *Office) PreviewRevocation(ctx context.Context, caller sts.Caller, body []byte) (*Impact, error) {
	draft, err := o.Registry.DraftRevocation(ctx, caller, body)
	if err != nil {
		return nil, err
	}
	now, drafted := o.Now().UTC(), new(sts.Revocations)
	drafted.Put(draft.Revocation)
	impact := &Impact{Sessions: []HitSession{}, Since: now.Add(-iam.LongestSession), Warnings: draft.Warnings}
	filter := audit.Filter{Since: impact.Since, Account: draft.Account, Allowed: new(true)}
	walk, err := o.Trail.Walk(ctx, audit.Scan{Filter: filter, Limit: maxPageSize}, previewPages)
	if err != nil {
		return nil, err
	}
	hit, reached := map[string]bool{}, now
	for record, err := range walk.Records(ctx) {
		if err != nil {
			return nil, err
		}
		name, _ := arn.Parse(record.Resource) // in an assume-role it is the role; an opaque name has no account
		if reached = record.Time; record.TokenID != "" && !hit[record.TokenID] && (draft.Account == "" || name.Account == draft.Account) &&
			drafted.Ends(record, draft.Account) && !draft.Current.Ends(record, "", draft.Account) {
			hit[record.TokenID] = true
			impact.add(record, now)
		}
	}
	if impact.Warnings = append(impact.Warnings, walk.Warnings...); walk.Token(false) != "" {
		impact.Since = reached
	}
	return impact, nil
}

func (i *Impact) add(r *sts.Record, now time.Time) {
	expiry, _ := sts.TokenExpiry(r.TokenID)
	if !expiry.After(now) {
		i.Expired++
	} else if i.Live++; i.Live <= previewSessions {
		i.Sessions = append(i.Sessions, HitSession{r.TokenID, r.Account, r.Principal, r.Role, r.SessionName, r.Time, expiry})
	}
}
