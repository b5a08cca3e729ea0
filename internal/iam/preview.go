package iam

import (
	"context"
	"math"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

const previewSessions, previewRecords = 1000, 2_000_000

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
func (r *Registry) PreviewRevocation(ctx context.Context, caller sts.Caller, body []byte) (*Impact, error) {
	o, by, err := r.admit(ctx, caller, Revocations, body, "")
	if err != nil {
		return nil, err
	}
	now := r.now().UTC()
	c := r.begin(ctx).newChecker(by, *o.owner(), nil)
	if err := o.check(c, nil); err != nil {
		return nil, err
	}
	draft := o.(*revocation).entry()
	draft.Sequence = math.MaxInt64
	drafted := new(sts.Revocations)
	drafted.Put(draft)
	current, err := r.directory.Lookup(sts.Query{})
	if err != nil {
		return nil, err
	}
	impact := &Impact{Sessions: []HitSession{}, Since: now.Add(-longestMaxSeconds * time.Second), Warnings: c.warnings}
	// Going backwards, a session's requests come before the record that has its claims.
	covered, hit, read := map[string]bool{}, map[string]bool{}, 0
	for record, err := range r.auditor.Backward(ctx) {
		if err != nil {
			return nil, err
		}
		if read++; record.Time.Before(impact.Since) {
			break
		} else if read > previewRecords {
			impact.Since = record.Time
			break
		}
		if !record.Allowed || record.TokenID == "" || hit[record.TokenID] {
			continue
		}
		if name, err := arn.Parse(record.Resource); err == nil && name.Account == draft.Account {
			covered[record.TokenID] = true // in an assume-role, the resource is the role
		}
		if (draft.Account == "" || covered[record.TokenID]) && drafted.Ends(record, draft.Account) && !current.Revocations.Ends(record, "", draft.Account) {
			hit[record.TokenID] = true
			impact.add(record, now)
		}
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
