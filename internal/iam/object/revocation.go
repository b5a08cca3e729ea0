package object

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// Revocations is the kind of [Revocation].
var Revocations = &Kind{
	Name:      "revocation",
	Fields:    []string{"account_id", "claim", "value", "reason"},
	idPrefix:  "rev-",
	newObject: func() Object { return new(Revocation) },
}

// A Revocation revokes the sessions that have a value in a claim.
type Revocation struct {
	Meta
	AccountID string `json:"account_id,omitzero"`
	Claim     string `json:"claim"`
	Value     any    `json:"value"`
	Reason    string `json:"reason,omitzero"`

	// The server sets these.
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	Sequence  int64     `json:"sequence"`
	// Spares is the id of the one token that stays valid: that with which a password was changed.
	Spares string `json:"spares,omitzero"`
}

func (r *Revocation) owner() *string { return &r.AccountID }

// RevokedKinds has the claims of a revocation whose value is an object's id.
var RevokedKinds = map[string]*Kind{sts.ClaimPrincipal: Principals, sts.ClaimRole: Roles}

const (
	// TokenRevocationPrefix begins the ids of the revocations that the server makes.
	// No id that a user can choose has a tilde, so nobody can take one of these first.
	TokenRevocationPrefix = "token~"
	// TokenRevocationLife outlasts every token that exists when a revocation is made.
	TokenRevocationLife = LongestSession + time.Minute

	maxRevokedValueBytes = 1024

	// AMD prints only the first turinIDDigits of a Turin chip's ID. The rest of its chipIDDigits are zeros.
	turinIDDigits = 16
	chipIDDigits  = 128
)

var advisoryForm = regexp.MustCompile(`^(?i)INTEL-[A-Z]+-\d{5}$`)

// Validate implements [Object]. Package rules sets the sequence of a new revocation.
func (r *Revocation) Validate(old Object, now time.Time) (warnings []string, err error) {
	switch {
	case r.AccountID == sts.SystemAccount:
		return nil, Invalid("%v; leave account_id out to cover everything", ErrSystemAccount)
	case r.Claim == "" || r.Value == nil:
		return nil, Invalid("a revocation needs a claim (a path in env, jti, principal or role) and a value")
	case len(r.Reason) > maxDescriptionBytes || len(fmt.Sprint(r.Value)) > maxRevokedValueBytes:
		return nil, Invalid("the limit is %d bytes for a reason, and %d for a value; a token is revoked by its jti",
			maxDescriptionBytes, maxRevokedValueBytes)
	}
	warnings, err = r.normalize()
	if err != nil {
		return nil, err
	}
	if before, replaces := old.(*Revocation); replaces {
		return warnings, r.inherit(before)
	}
	r.Spares = ""
	r.ExpiresAt = time.Time{}
	if r.Claim == sts.ClaimTokenID {
		return r.expireWithToken(now) // normalize has no warning about a jti
	}
	return warnings, nil
}

// inherit keeps the fields that the server has set, so that an update cannot change which tokens are revoked.
func (r *Revocation) inherit(before *Revocation) error {
	if r.Claim != before.Claim || r.Value != before.Value {
		return Invalid("the claim and value of a revocation never change; make another, and delete this one")
	}
	r.Spares = before.Spares
	r.Sequence = before.Sequence
	r.ExpiresAt = before.ExpiresAt
	return nil
}

// normalize gives the claim and the value the form that tokens have, since another form would match nothing.
func (r *Revocation) normalize() (warnings []string, err error) {
	text, isText := r.Value.(string)
	text = strings.TrimSpace(text)
	if isText {
		r.Value = text
	}
	looksLikeJWT := strings.HasPrefix(text, "eyJ") && strings.Count(text, ".") == 2
	if looksLikeJWT {
		return nil, Invalid("the value is a whole token, which must not be stored; give its jti")
	}
	switch r.Claim {
	case sts.ClaimTokenID:
		r.Value = strings.ToLower(text)
		return nil, CheckID("value", text)
	case sts.ClaimPrincipal, sts.ClaimRole:
		return nil, CheckID("value", text)
	default:
		return r.normalizeEnvClaim(text)
	}
}

// normalizeEnvClaim is for a claim that is a path in env. text is the value if that is a string.
func (r *Revocation) normalizeEnvClaim(text string) (warnings []string, err error) {
	path, err := env.ParsePath(r.Claim)
	if err != nil {
		return nil, Invalid("claim: %v", err)
	}
	r.Claim = path.String()
	isChipID := r.Claim == "platform_id" || r.Claim == "snp.chip_id"
	if isChipID && len(text) == turinIDDigits {
		r.Value = text + strings.Repeat("0", chipIDDigits-turinIDDigits)
	}
	if r.Claim == "advisory_ids" && !advisoryForm.MatchString(text) {
		warnings = append(warnings, "the value is not like INTEL-SA-00837, so it may match nothing")
	}
	r.Value, err = path.Parse(r.Value)
	if errors.Is(err, env.ErrDigestLength) {
		return append(warnings, fmt.Sprintf("it can only match bare claims: %v", err)), nil
	}
	if err != nil {
		return nil, Invalid("value: %v", err)
	}
	return warnings, nil
}

// expireWithToken has the revocation of a single token last no longer than that token.
func (r *Revocation) expireWithToken(now time.Time) (warnings []string, err error) {
	latest := now.Add(TokenRevocationLife)
	expiry, isOurs := sts.TokenExpiry(fmt.Sprint(r.Value))
	if !isOurs || expiry.After(latest) {
		r.ExpiresAt = latest
		return []string{"the value does not look like the jti of a token of this server"}, nil
	}
	if !expiry.After(now) {
		return nil, Invalid("the token expired at %s, so there is nothing to revoke", expiry.Format(time.RFC3339))
	}
	r.ExpiresAt = expiry
	return nil, nil
}

// Compile returns the revocation as decisions read it.
func (r *Revocation) Compile() sts.Revocation {
	return sts.Revocation{
		ID:       r.ID,
		Account:  r.AccountID,
		Claim:    r.Claim,
		Value:    fmt.Sprint(r.Value),
		Sequence: r.Sequence,
		Spares:   r.Spares,
	}
}
