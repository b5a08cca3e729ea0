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

// takeCredentials adds to a session the proof and the attestation that came with
// an evaluation, and returns the key to encrypt to.
func (s *Service) takeCredentials(
	ctx context.Context, caller Caller, req api.EvaluateRequest, accesses []access, current *session, record *Record,
) (json.RawMessage, error) {
	t := current.token
	p, err := s.verifyProof(cmp.Or(req.Proof, caller.Proof), cmp.Or(req.ProofMethod, caller.Method), cmp.Or(req.ProofURL, caller.URL), req.Token)
	if err != nil {
		return nil, err
	}
	attested, err := s.attestAgain(ctx, caller, req, t, p)
	if err != nil {
		return nil, err
	}
	key, thumbprint := t.TEEPubKey, t.Confirmation.Thumbprint
	switch {
	case attested == nil:
	case t.Env != nil:
		// The trust policy has judged the token's claims and not these, so these add risks and give no key.
	case thumbprint != "" && attested.KeyThumbprint != "" && attested.KeyThumbprint != thumbprint:
		return nil, api.Errorf(api.AttestationInvalid, "the attestation names another key than the token is bound to")
	default:
		key, thumbprint = attested.Key, cmp.Or(thumbprint, attested.KeyThumbprint)
		current.shownKeyBound = attested.KeyThumbprint != ""
	}
	if current.proven = p != nil; attested != nil {
		current.causes, record.Shown = attested.Causes, attested.Env
		current.shownVouchedIn = s.vouchingScopes(caller, attested, accesses)
		record.ShownVouchedIn, record.ShownKeyBound = current.shownVouchedIn, current.shownKeyBound
		current.show(attested.Env)
	}
	return key, s.spendProof(ctx, p, thumbprint)
}

// show gives claims to a session that has none, and to any other their risks.
func (s *session) show(claims *env.Env) {
	if s.env == nil {
		s.env = claims
		return
	}
	s.env, s.shown = new(*s.env), claims
	for _, risk := range claims.Risks {
		s.env.AddRisk(risk)
	}
}

// attestAgain verifies the attestation that came with an evaluation, if any did.
func (s *Service) attestAgain(ctx context.Context, caller Caller, req api.EvaluateRequest, t *token, p *proof) (*attested, error) {
	attestationToken := req.AttestationToken
	if bare, given := req.Context["env"].(map[string]any); given {
		encoded, err := strictjson.Marshal(bare)
		if err != nil || attestationToken != "" {
			return nil, api.Errorf(api.InvalidRequest, "give either attestation_token or claims in context.env, not both")
		}
		attestationToken = base64.StdEncoding.EncodeToString(encoded)
	}
	if attestationToken == "" {
		return nil, nil
	}
	target := s.principalTarget(t)
	if objects, err := s.lookup(Query{Role: t.Role}); err != nil {
		return nil, err
	} else if objects.Role != nil {
		target = Target{ARN: ObjectARN(objects.Role.Account, "role", t.Role)}
	}
	result, err := s.attest(ctx, caller, attestationToken, p, target)
	if err != nil || t.Env == nil {
		return result, err
	}
	if err := sameWorkload(t.Env, result.Env); err != nil {
		return nil, api.Errorf(api.AttestationInvalid, "the attestation does not show the token's workload: %v", err)
	}
	return result, nil
}

// workloadClaims say what runs, as opposed to where, when and how it was checked.
var workloadClaims = slices.DeleteFunc(env.Claims(), func(c *env.Claim) bool {
	return !slices.ContainsFunc([]string{"tee_type", "measurement", "image_digest", "init_data", "debug", "owner", "tdx.rtmr", "tpm.", "boot."},
		func(prefix string) bool { return strings.HasPrefix(c.Path(), prefix) })
})

func isRegister(path string) bool {
	return strings.HasPrefix(path, "tdx.rtmr") || strings.HasPrefix(path, "tpm.")
}

// sameWorkload requires that shown names the token's workload, and contradicts it nowhere.
func sameWorkload(ofToken, shown *env.Env) error {
	for _, claim := range workloadClaims {
		if a, b := claim.Value(ofToken), claim.Value(shown); a != nil && b != nil && !reflect.DeepEqual(a, b) {
			return fmt.Errorf("its %s differs", claim.Path())
		} else if a != nil && b == nil && shown.Source != env.SourceAsserted && isRegister(claim.Path()) {
			return fmt.Errorf("it has no %s", claim.Path())
		}
	}
	if shown.ImageDigest != ofToken.ImageDigest && ofToken.ImageDigest != "" {
		return errors.New("it has no image_digest")
	}
	if shown.Measurement != ofToken.Measurement && ofToken.Measurement != "" {
		return errors.New("it has no measurement")
	}
	if ofToken.Measurement == "" && ofToken.ImageDigest == "" {
		return errors.New("the token has no measurement or image_digest to compare it with")
	}
	return nil
}
