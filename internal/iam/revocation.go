package iam

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

const maxRevokedValue, tokenRevocationPrefix = 1024, "token~"

// turinIDDigits is how much of a Turin chip's ID AMD prints. The rest is zeros.
const turinIDDigits = 16

var advisoryForm = regexp.MustCompile(`^(?i)INTEL-[A-Z]+-\d{5}$`)

// A revocation ends the sessions that have a value in a claim.
type revocation struct {
	Meta
	AccountID string `json:"account_id,omitzero"`
	Claim     string `json:"claim"`
	Value     any    `json:"value"`
	Reason    string `json:"reason,omitzero"`

	// The server sets these.
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	Sequence  int64     `json:"sequence"`
	// Spares is the token with which a password was changed.
	Spares string `json:"spares,omitzero"`
}

func (r *revocation) owner() *string { return &r.AccountID }

func (r *revocation) check(c *checker, old object) error {
	switch {
	case r.AccountID == sts.SystemAccount:
		return invalid("%v; leave account_id out to cover everything", errSystemAccount)
	case r.Claim == "" || r.Value == nil:
		return invalid("a revocation needs a claim (a path in env, jti, principal or role) and a value")
	case len(r.Reason) > maxDescription || len(fmt.Sprint(r.Value)) > maxRevokedValue:
		return invalid("the limit is %d bytes for a reason, and %d for a value; a token is revoked by its jti", maxDescription, maxRevokedValue)
	}
	if err := r.spell(c); err != nil {
		return err
	}
	before, replaces := old.(*revocation)
	switch {
	case replaces && (r.Claim != before.Claim || r.Value != before.Value):
		return invalid("the claim and value of a revocation never change; make another, and delete this one")
	case replaces:
		r.Spares, r.Sequence, r.ExpiresAt, c.expiresAt = before.Spares, before.Sequence, before.ExpiresAt, before.ExpiresAt
		return nil
	}
	r.Spares, r.Sequence, r.ExpiresAt = "", c.t.sequence, time.Time{}
	if kind := map[string]*Kind{sts.ClaimPrincipal: Principals, sts.ClaimRole: Roles}[r.Claim]; kind != nil {
		found, err := c.t.load(kind, r.Value.(string))
		if err == nil && found == nil && (kind != Roles || builtIn[r.Value.(string)] == nil) { // a slip would otherwise revoke nothing, and say nothing
			return notFound(kind, r.Value.(string))
		}
		return err
	}
	if r.Claim == sts.ClaimTokenID {
		return r.expireWithToken(c)
	}
	return nil
}

func (r *revocation) spell(c *checker) error {
	text, isText := r.Value.(string)
	if text = strings.TrimSpace(text); isText {
		r.Value = text
	}
	if strings.HasPrefix(text, "eyJ") && strings.Count(text, ".") == 2 {
		return invalid("the value is a whole token, which must not be stored; give its jti")
	}
	if r.Claim == sts.ClaimTokenID || r.Claim == sts.ClaimPrincipal || r.Claim == sts.ClaimRole {
		if r.Claim == sts.ClaimTokenID {
			r.Value = strings.ToLower(text)
		}
		return checkID("value", text)
	}
	path, err := env.ParsePath(r.Claim)
	if err != nil {
		return invalid("claim: %v", err)
	}
	r.Claim = path.String()
	if isChip := r.Claim == "platform_id" || r.Claim == "snp.chip_id"; isChip && len(text) == turinIDDigits {
		r.Value = text + strings.Repeat("0", 128-turinIDDigits)
	} else if r.Claim == "advisory_ids" && !advisoryForm.MatchString(text) {
		c.warnings = append(c.warnings, "the value is not like INTEL-SA-00837, so it may match nothing")
	}
	if r.Value, err = path.Parse(r.Value); errors.Is(err, env.ErrDigestLength) {
		c.warnings = append(c.warnings, fmt.Sprintf("it can only match bare claims: %v", err))
	} else if err != nil {
		return invalid("value: %v", err)
	}
	return nil
}

func (r *revocation) expireWithToken(c *checker) error {
	latest := c.t.now.Add(longestMaxSeconds*time.Second + time.Minute)
	expiry, ours := sts.TokenExpiry(r.Value.(string))
	switch {
	case !ours || expiry.After(latest):
		expiry, c.warnings = latest, append(c.warnings, "the value does not look like the jti of a token of this server")
	case !expiry.After(c.t.now):
		return invalid("the token expired at %s, so there is nothing to revoke", expiry.Format(time.RFC3339))
	}
	r.ExpiresAt, c.expiresAt = expiry, expiry
	return nil
}

func (r *revocation) entry() sts.Revocation {
	return sts.Revocation{ID: r.ID, Account: r.AccountID, Claim: r.Claim, Value: fmt.Sprint(r.Value), Sequence: r.Sequence, Spares: r.Spares}
}

func (r *revocation) enter(string, *checker) (func(*view), error) {
	entry := r.entry()
	return func(v *view) { v.revocations.Put(entry) }, nil
}

// RevokeToken serves as [sts.Config.RevokeToken]. The service has authorized it.
func (r *Registry) RevokeToken(ctx context.Context, caller sts.Caller, principal, tokenID string) (first bool, err error) {
	// No id that a user can choose has a tilde, so nobody can take this one first.
	o := &revocation{Meta: Meta{ID: tokenRevocationPrefix + tokenID}, Claim: sts.ClaimTokenID, Value: tokenID, Reason: "ended through the token's own API"}
	_, err = r.add(ctx, author{Caller: caller, principal: principal}, Revocations, "Create", o)
	if api.CodeOf(err) == api.AlreadyExists {
		return false, nil
	}
	return err == nil, err
}

// endTokens revokes all of a principal's tokens but one, which may be none.
func (t *transaction) endTokens(by author, principalID, spared, reason string) error {
	o := &revocation{
		Meta: Meta{ID: tokenRevocationPrefix + "all~" + principalID}, Claim: sts.ClaimPrincipal, Value: principalID, Reason: reason,
		Sequence: t.sequence, Spares: spared, ExpiresAt: t.now.Add(longestMaxSeconds*time.Second + time.Minute),
	}
	old, err := t.load(Revocations, o.ID)
	if err != nil {
		return err
	}
	c := t.newChecker(by, "", old)
	c.expiresAt = o.ExpiresAt
	return t.put(Revocations, o, c)
}
