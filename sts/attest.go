package sts

import (
	"context"
	"errors"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// attested is an attestation token that has verified.
type attested struct {
	attestation.Result
	// vouchingAction is the permission that the caller needed for the token to count, if any.
	// vouchedIn is the scope in which it has that permission.
	vouchingAction string
	vouchedIn      string
}

// attest verifies an attestation token and uses up its nonce. If the token counts only from
// a trusted caller, that caller's permission is checked on target.
func (s *Service) attest(
	ctx context.Context, caller Caller, attestationToken string, p *proof, target Target,
) (attested, error) {
	v := &voucher{service: s, caller: caller, target: target}
	presenter := attestation.Caller{
		Peer:      caller.SourceIP,
		ProvenKey: p.key(),
		Issued:    s.isOurNonce,
		Redeem:    s.redeemNonce,
		IsBroker:  v.isBroker,
		MayAssert: v.checkMayAssert,
	}
	var verified *attestation.Result
	verify := func() error {
		var err error
		verified, err = s.config.Verifier.Verify(ctx, attestationToken, presenter)
		return attestationError(err)
	}
	if err := s.throttled(ctx, caller.SourceIP, attestationToken, verify); err != nil {
		return attested{}, err
	}
	return attested{Result: *verified, vouchingAction: v.action, vouchedIn: v.scope}, nil
}

// attestationError gives the verifier's errors their codes.
func attestationError(err error) error {
	switch {
	case errors.Is(err, attestation.ErrMalformed):
		return api.Errorf(api.InvalidRequest, "%v", err)
	case errors.Is(err, attestation.ErrInvalid):
		genuine := errors.Is(err, attestation.ErrVerdict)
		return &api.Error{Code: api.AttestationInvalid, Message: err.Error(), Genuine: genuine}
	default:
		return err
	}
}

// A voucher answers the verifier's questions about the caller, and remembers which permission was used.
type voucher struct {
	service *Service
	caller  Caller
	target  Target

	action string
	scope  string
}

func (v *voucher) isBroker() (bool, error) {
	return v.hasPermission(ActionRelayAttestation)
}

func (v *voucher) checkMayAssert() error {
	permitted, err := v.hasPermission(ActionAssertEnv)
	if err != nil {
		return err
	}
	if permitted {
		return nil
	}
	if v.caller.Unvouched {
		return api.Errorf(api.Unauthenticated, "bare claims in a header are the client's own word, "+
			"unless they come from one of the server's asserting_proxies")
	}
	return api.Errorf(api.Unauthenticated, "bare claims prove nothing, "+
		"and count only from a caller whose bearer token holds %s; send evidence instead", ActionAssertEnv)
}

func (v *voucher) hasPermission(action string) (bool, error) {
	// A gateway's permission must not rub off on what its clients have put in a header.
	if v.caller.Unvouched {
		return false, nil
	}
	permitted, err := v.service.hasPermission(v.caller, action, v.target, nil)
	if err != nil || !permitted {
		return false, err
	}
	v.action = action
	v.scope = v.service.vouchingScope(v.caller, action, v.target)
	return true, nil
}
