package attestation

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/issuer"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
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

	// Product is Milan, Genoa or Turin: the one AMD product that the service's SNP guests run on.
	// It selects the minimum TCB for tokens that do not name their product.
	Product string
}

// PrepareIssuers checks a new list of issuers. Calling use makes the verifier trust them instead of its current ones.
func (v *Verifier) PrepareIssuers(issuers []Issuer) (use func(), err error) {
	var set issuer.Set
	for _, given := range issuers {
		set, err = set.With(issuer.Config(given), v.client, v.config.Now, v.config.Log)
		if err != nil {
			return nil, fmt.Errorf("issuer %q: %w", given.Name, err)
		}
	}
	return func() { v.issuers.Store(&set) }, nil
}

// verifyIssued checks the token of an attestation service.
func (v *Verifier) verifyIssued(ctx context.Context, token string, caller Caller) (*Result, error) {
	verdict, err := v.issuers.Load().Verify(ctx, token, v.verifyAt())
	if err != nil {
		return nil, invalid("%w", err)
	}
	v.setOwner(&verdict.Env)
	v.snp.CheckReportedTCB(&verdict.Finding, verdict.ProductConfigured)

	proven, _ := jose.ParseJWK(caller.ProvenKey) // an invalid key counts as no proof
	key, thumbprint := namedKey(verdict, proven)
	redeemed, err := redeemNonces(ctx, verdict.Nonces, caller)
	if err != nil {
		return nil, err
	}
	if !redeemed {
		reason, err := whyUnfresh(verdict.WithinMaxAge, thumbprint, key, proven, caller)
		if err != nil {
			return nil, err
		}
		if reason != "" {
			verdict.Raise(env.RiskUnfresh, "the token has no nonce of this server, and "+reason)
		}
	}
	result := v.result(&verdict.Finding, env.SourceIssuer).withKey(key)
	result.KeyThumbprint = thumbprint
	return result, nil
}

// namedKey returns the guest's key and its thumbprint. A token with no place for a key names it by a
// thumbprint among its nonces. Then the key is known only from a proof, but the thumbprint is returned
// either way, so that whoever relays the token cannot unbind it by leaving the proof out.
func namedKey(verdict *issuer.Verdict, proven *jose.PublicKey) (key *jose.PublicKey, thumbprint string) {
	if verdict.Key != nil {
		return verdict.Key, verdict.Key.Thumbprint()
	}
	if proven != nil && slices.Contains(verdict.Nonces, proven.Thumbprint()) {
		return proven.ForEncryption(), proven.Thumbprint()
	}
	for _, nonce := range verdict.Nonces {
		if isThumbprint(nonce) {
			return nil, nonce
		}
	}
	return nil, ""
}

// isThumbprint reports whether text has the form of a thumbprint: a SHA-256 digest in unpadded base64url.
// The nonces of this server and of a KBS never have it.
func isThumbprint(text string) bool {
	digest, err := base64.RawURLEncoding.Strict().DecodeString(text)
	return err == nil && len(digest) == sha256.Size
}

// redeemNonces spends those of a token's nonces that are this server's, and reports whether there was one.
func redeemNonces(ctx context.Context, nonces []string, caller Caller) (redeemed bool, err error) {
	if caller.Issued == nil || caller.Redeem == nil {
		return false, nil
	}
	for _, nonce := range nonces {
		if !caller.Issued(nonce) {
			continue
		}
		if err := caller.Redeem(ctx, nonce); err != nil {
			return false, err
		}
		redeemed = true
	}
	return redeemed, nil
}

// whyUnfresh says why a token without our nonce does not count as fresh. It returns "" only where a replay
// would gain nothing, because what the token is exchanged for is of no use without the guest's key.
func whyUnfresh(withinMaxAge bool, thumbprint string, key, proven *jose.PublicKey, caller Caller) (string, error) {
	switch {
	case thumbprint == "":
		return "names no key of the TEE", nil
	case key == nil:
		return "names its TEE key only by thumbprint, and comes without a DPoP proof by that key", nil
	case !withinMaxAge:
		return "is older than its issuer's max_age", nil
	case proven != nil && proven.Thumbprint() == thumbprint:
		return "", nil
	}
	if caller.IsBroker != nil {
		isBroker, err := caller.IsBroker()
		if err != nil {
			return "", err
		}
		if isBroker {
			return "", nil
		}
	}
	return "comes neither with a DPoP proof by its TEE key nor from a key broker", nil
}
