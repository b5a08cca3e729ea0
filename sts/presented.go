package sts

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// presentedCredentials are what an evaluation has proved besides its token.
type presentedCredentials struct {
	// attestation is zero if the request has none.
	attestation presentedAttestation
	riskCauses  map[env.Risk]string
	// proof may be nil. It is not yet spent, and must be by the key with this thumbprint.
	proof      *proof
	thumbprint string
	// teeKey is the key that the broker must encrypt to, if there is one.
	teeKey json.RawMessage
}

// withCredentials completes the session of an evaluation.
func (s session) withCredentials(presented presentedCredentials) session {
	s = s.withAttestation(presented.attestation)
	s.riskCauses = presented.riskCauses
	s.proven = presented.proof != nil
	s.plaintext = s.claims != nil && presented.teeKey == nil
	return s
}

// verifyPresented verifies the proof and the attestation of an evaluation, where it has them.
func (s *Service) verifyPresented(
	ctx context.Context, caller Caller, req api.EvaluateRequest, accesses []access, t *token,
) (presentedCredentials, error) {
	// A key broker passes the guest's proof on in the body. A guest that asks for itself sends a header.
	p, err := s.verifyProof(
		cmp.Or(req.Proof, caller.Proof),
		cmp.Or(req.ProofMethod, caller.Method),
		cmp.Or(req.ProofURL, caller.URL),
		req.Token,
	)
	if err != nil {
		return presentedCredentials{}, err
	}
	presented := presentedCredentials{proof: p, thumbprint: t.Confirmation.Thumbprint, teeKey: t.TEEPubKey}

	attestationToken, err := attestationOf(req)
	if err != nil {
		return presentedCredentials{}, err
	}
	if attestationToken == "" {
		return presented, nil
	}
	target, err := s.vouchingTarget(t)
	if err != nil {
		return presentedCredentials{}, err
	}
	evidence, err := s.attest(ctx, caller, attestationToken, p, target)
	if err != nil {
		return presentedCredentials{}, err
	}
	if err := checkMatchesToken(evidence, t); err != nil {
		return presentedCredentials{}, err
	}
	presented.riskCauses = evidence.Causes
	presented.attestation.claims = evidence.Env
	presented.attestation.vouchedIn = s.vouchingScopes(caller, evidence, accesses)

	// An attested token keeps its own key. The trust policy has judged that guest, and not this one.
	if t.Env == nil {
		presented.teeKey = evidence.Key
		presented.thumbprint = cmp.Or(presented.thumbprint, evidence.KeyThumbprint)
		presented.attestation.keyBound = evidence.KeyThumbprint != ""
	}
	return presented, nil
}

// attestationOf returns the request's attestation token, if any. Bare claims in context.env are one too.
func attestationOf(req api.EvaluateRequest) (string, error) {
	bare, hasBare := req.Context["env"].(map[string]any)
	if !hasBare {
		return req.AttestationToken, nil
	}
	encoded, err := strictjson.Marshal(bare)
	if err != nil || req.AttestationToken != "" {
		return "", api.Errorf(api.InvalidRequest, "give either attestation_token or claims in context.env, not both")
	}
	return base64.StdEncoding.EncodeToString(encoded), nil
}

// checkMatchesToken keeps one guest's attestation from being used with another guest's token.
func checkMatchesToken(evidence attested, t *token) error {
	if t.Env != nil {
		if err := checkSameWorkload(t.Env, evidence.Env); err != nil {
			return api.Errorf(api.AttestationInvalid, "the attestation does not show the token's workload: %v", err)
		}
		return nil
	}
	bound := t.Confirmation.Thumbprint
	if bound != "" && evidence.KeyThumbprint != "" && evidence.KeyThumbprint != bound {
		return api.Errorf(api.AttestationInvalid, "the attestation names another key than the token is bound to")
	}
	return nil
}

// workloadPrefixes begin the claims that say what runs, as opposed to where, when and how it was checked.
var workloadPrefixes = []string{
	"tee_type", "measurement", "image_digest", "init_data", "debug", "owner", "tdx.rtmr", "tpm.", "boot.",
}

var workloadClaims = slices.DeleteFunc(env.Claims(), func(claim *env.Claim) bool {
	return !hasAnyPrefix(claim.Path(), workloadPrefixes...)
})

// checkSameWorkload requires that presented claims name the token's workload, and contradict it nowhere.
func checkSameWorkload(inToken, presented *env.Env) error {
	for _, claim := range workloadClaims {
		want := claim.Value(inToken)
		if want == nil {
			continue
		}
		got := claim.Value(presented)
		if got != nil && !reflect.DeepEqual(want, got) {
			return fmt.Errorf("its %s differs", claim.Path())
		}
		// Evidence without the registers could be from any guest that has the same firmware.
		isRegister := hasAnyPrefix(claim.Path(), "tdx.rtmr", "tpm.")
		if got == nil && isRegister && presented.Source != env.SourceAsserted {
			return fmt.Errorf("it has no %s", claim.Path())
		}
	}
	if inToken.ImageDigest != "" && presented.ImageDigest != inToken.ImageDigest {
		return errors.New("it has no image_digest")
	}
	if inToken.Measurement != "" && presented.Measurement != inToken.Measurement {
		return errors.New("it has no measurement")
	}
	if inToken.Measurement == "" && inToken.ImageDigest == "" {
		return errors.New("the token has no measurement or image_digest to compare it with")
	}
	return nil
}

func hasAnyPrefix(text string, prefixes ...string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(text, prefix) })
}
