package sts

import (
	"context"
	"encoding/json"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A proof is a DPoP proof that has verified, and is not yet spent. Nil is none.
type proof jose.Proof

// verifyProof checks that a proof is recent, and is for this method, URL and any access token.
// It returns nil if there is no proof.
func (s *Service) verifyProof(jwt, method, url, accessToken string) (*proof, error) {
	if jwt == "" {
		return nil, nil
	}
	p, err := jose.VerifyProof(jwt, method, url, accessToken, s.config.Now())
	if err != nil {
		return nil, api.Errorf(api.InvalidProof, "the DPoP proof is not valid: %v", err)
	}
	return (*proof)(p), nil
}

func (p *proof) key() json.RawMessage {
	if p == nil {
		return nil
	}
	return p.Key.JWK()
}

// spendProof uses up a proof, which must be by the key with this thumbprint. It
// comes after every other credential, so that strangers cannot fill the ledger.
func (s *Service) spendProof(ctx context.Context, p *proof, thumbprint string) error {
	switch {
	case p == nil:
		return nil
	case thumbprint == "":
		return api.Errorf(api.InvalidProof,
			"there is a DPoP proof, but the attestation or token names no key for it to prove")
	case p.Key.Thumbprint() != thumbprint:
		return api.Errorf(api.InvalidProof, "the DPoP proof is by another key than the attestation or token names")
	}
	first, forgotten, err := s.spend(ctx, "proof/"+p.ID, 2*jose.ProofWindow+clockSlack, p.IssuedAt)
	if err != nil {
		return s.unavailable("the proof cannot be recorded", err)
	}
	if forgotten {
		return api.Errorf(api.InvalidProof, "the DPoP proof is older than a restore of the store; make a new one")
	}
	if !first {
		return api.Errorf(api.InvalidProof, "the DPoP proof was used before; make a new one for each request")
	}
	return nil
}

// checkProofRequirement makes a stolen token of such a role useless without its key. role may be nil.
func checkProofRequirement(role *Role, proven bool) error {
	if role != nil && role.RequireProof && !proven {
		return api.Errorf(api.ProofRequired,
			"role %q requires a DPoP proof by the token's key with each request", role.ID)
	}
	return nil
}
