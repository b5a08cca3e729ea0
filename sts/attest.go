package sts

import (
	"context"
	"errors"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// An attested is an attestation token that has verified.
type attested struct {
	attestation.Result
	// vouchedBy is the action that the caller needed for it to count, if any, and vouchedIn the scope in which it held that.
	vouchedBy, vouchedIn string
}

// attest verifies an attestation token. Whether the caller may assert bare claims, or is a key broker, is decided for target.
func (s *Service) attest(ctx context.Context, caller Caller, attestationToken string, p *proof, target Target) (*attested, error) {
	a := new(attested)
	holds := func(action string) (bool, error) {
		if caller.Unvouched {
			return false, nil
		}
		may, err := s.holds(ctx, caller, action, target)
		if may {
			a.vouchedBy, a.vouchedIn = action, s.vouchingScope(caller, action, target)
		}
		return may, err
	}
	err := s.throttled(ctx, caller.SourceIP, attestationToken, func() error {
		result, err := s.config.Verifier.Verify(ctx, attestationToken, s.attestationCaller(caller, p, holds))
		switch {
		case errors.Is(err, attestation.ErrMalformed):
			return api.Errorf(api.InvalidRequest, "%v", err)
		case errors.Is(err, attestation.ErrInvalid):
			return &api.Error{Code: api.AttestationInvalid, Message: err.Error(), Genuine: errors.Is(err, attestation.ErrVerdict)}
		case err != nil:
			return err
		}
		a.Result = *result
		return nil
	})
	if err != nil {
		return nil, err
	}
	return a, nil
}

func (s *Service) attestationCaller(caller Caller, p *proof, holds func(action string) (bool, error)) attestation.Caller {
	return attestation.Caller{
		Redeem: s.redeem, ProvenKey: p.key(), Peer: caller.SourceIP,
		Issued: func(nonce string) bool {
			_, ours := s.issued(nonce)
			return ours
		},
		IsBroker: func() (bool, error) { return holds(ActionRelayAttestation) },
		MayAssert: func() error {
			if may, err := holds(ActionAssertEnv); may || err != nil {
				return err
			}
			if caller.Unvouched {
				return api.Errorf(api.Unauthenticated, "bare claims in a header are the client's own word, unless they come from one of the server's asserting_proxies")
			}
			return api.Errorf(api.Unauthenticated, "bare claims prove nothing, and count only from a caller whose bearer token holds %s; send evidence instead", ActionAssertEnv)
		},
	}
}
