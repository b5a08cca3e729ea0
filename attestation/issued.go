package attestation

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/issuer"
	"github.com/vouchsafe-sts/vouchsafe/internal/jose"
)

// An Issuer is an attestation service whose signed results count.
type Issuer struct {
	// Name becomes env.issuer.
	Name string
	// Profile is trustee-ear, trustee-simple, intel, azure or google.
	Profile string
	// Keys holds public keys or CAs in PEM, or a JWKS. Otherwise KeysURL serves a
	// JWKS, or an OIDC discovery document that names one.
	Keys    []byte
	KeysURL string

	// Issuer, if set, is the "iss" that tokens must have.
	Issuer string
	// Audience must be in the "aud" of tokens. Without it, a token that has one is refused.
	Audience string
	// MaxAge is how long a token without our nonce can count as fresh; by default five minutes.
	MaxAge time.Duration
	// PolicyIDs are the service's own policies under which a verdict counts.
	PolicyIDs []string

	// Owner becomes env.owner.
	Owner string
	// KeepClaims are paths in the token, such as "submods/gce/project_id", to keep in env.claims.
	KeepClaims []string
}

// PrepareIssuers checks other issuers, and returns what makes the verifier trust them in place of those that it has.
func (v *Verifier) PrepareIssuers(issuers []Issuer) (use func(), err error) {
	var set issuer.Set
	for _, given := range issuers {
		if set, err = set.With(issuer.Config(given), v.client, v.config.Now, v.config.Log); err != nil {
			return nil, fmt.Errorf("issuer %q: %w", given.Name, err)
		}
	}
	return func() { v.issuers.Store(&set) }, nil
}

func (v *Verifier) verifyIssued(ctx context.Context, token string, caller Caller) (*Result, error) {
	verdict, err := v.issuers.Load().Verify(ctx, token, v.verifyAt())
	if err != nil {
		return nil, invalid("%w", err)
	}
	v.snp.JudgeReported(&verdict.Finding)
	proven, _ := jose.ParseJWK(caller.ProvenKey) // what is no key proves nothing
	if proven != nil && verdict.Key == nil && slices.Contains(verdict.Nonces, proven.Thumbprint()) {
		verdict.Key = proven.ForEncryption() // a token with no place for a key names it in a nonce
	}
	redeemed := false
	for _, nonce := range verdict.Nonces {
		if caller.Issued != nil && caller.Redeem != nil && caller.Issued(nonce) {
			if err := caller.Redeem(ctx, nonce); err != nil {
				return nil, err
			}
			redeemed = true
		}
	}
	if !redeemed {
		if err := judgeWithoutNonce(verdict, proven, caller); err != nil {
			return nil, err
		}
	}
	return v.result(&verdict.Finding, env.SourceIssuer).withKey(verdict.Key), nil
}

// judgeWithoutNonce lets a token pass as fresh only where a replay would gain nothing.
func judgeWithoutNonce(verdict *issuer.Verdict, proven *jose.PublicKey, caller Caller) (err error) {
	var lacks string
	switch {
	case verdict.Key == nil:
		lacks = "names no key of the TEE"
	case !verdict.Young:
		lacks = "is older than its issuer's max_age"
	case proven != nil && proven.Thumbprint() == verdict.Key.Thumbprint():
		return nil
	default:
		if caller.IsBroker != nil {
			if isBroker, err := caller.IsBroker(); isBroker || err != nil {
				return err
			}
		}
		lacks = "comes neither with a DPoP proof by its TEE key nor from a key broker"
	}
	verdict.Raise(env.RiskUnfresh, "the token has no nonce of this server, and "+lacks)
	return nil
}
