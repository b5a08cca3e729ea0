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

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Evaluate decides whether a token's holder may have an access now. A denial is
// an answer; a token that does not stand is an error.
func (s *Service) Evaluate(ctx context.Context, caller Caller, req api.EvaluateRequest) (api.Decision, error) {
	a, err := checkAccess(api.Access{Action: req.Action, Resource: req.Resource, Context: req.Context})
	if err != nil {
		return api.Decision{}, err
	}
	decisions, err := s.evaluate(ctx, caller, req, []access{a})
	if err != nil {
		return api.Decision{}, err
	}
	if d := decisions[0]; d.Code == api.Revoked { // by the resource's owner, which in a batch ends only its own items
		return api.Decision{}, &api.Error{Code: d.Code, Message: d.Reason, DecisionID: d.DecisionID}
	}
	return decisions[0], nil
}

// EvaluateBatch is [Service.Evaluate] for several accesses. It answers all, in order, or none.
func (s *Service) EvaluateBatch(ctx context.Context, caller Caller, req api.BatchRequest) ([]api.Decision, error) {
	if len(req.Requests) == 0 {
		return nil, api.Errorf(api.InvalidRequest, "requests must list at least one action and resource")
	} else if len(req.Requests) > maxBatch {
		return nil, api.Errorf(api.LimitExceeded, "the batch has %d requests, and the limit is %d", len(req.Requests), maxBatch)
	}
	accesses := make([]access, len(req.Requests))
	for i, given := range req.Requests {
		if _, hasClaims := given.Context["env"].(map[string]any); hasClaims {
			return nil, api.Errorf(api.InvalidRequest, "requests[%d]: context.env describes the whole batch, so it belongs in the outer context", i)
		}
		if given.Context == nil {
			given.Context = req.Context
		}
		given.Action, given.Resource = cmp.Or(given.Action, req.Action), cmp.Or(given.Resource, req.Resource)
		var err error
		if accesses[i], err = checkAccess(given); err != nil {
			return nil, api.Errorf(api.CodeOf(err), "requests[%d]: %v", i, err)
		}
	}
	return s.evaluate(ctx, caller, req.EvaluateRequest, accesses)
}

func (s *Service) evaluate(ctx context.Context, caller Caller, req api.EvaluateRequest, accesses []access) ([]api.Decision, error) {
	if err := cmp.Or(required("token", req.Token), checkText("audience", req.Audience, maxName)); err != nil {
		return nil, err
	}
	now := s.config.Now()
	first := NewRecord("evaluate", caller, now)
	first.Action, first.Resource = accesses[0].Action, accesses[0].Resource
	if s.config.RequireBrokerAuth {
		var err error
		if first.Caller, err = s.Authorize(ctx, caller, ActionEvaluate, ObjectARN("", "service", "evaluate")); err != nil {
			return nil, err
		}
	}
	t, err := s.tokens.verify(req.Token, cmp.Or(req.Audience, api.DefaultAudience), now)
	if t != nil {
		first.about(t)
	}
	if err != nil {
		return nil, s.conclude(first, invalidToken(err))
	}
	current := &session{token: t, env: t.Env, now: now}
	key, err := s.takeCredentials(ctx, caller, req, current, first)
	if err != nil {
		return nil, s.conclude(first, err)
	}

	decisions, records := make([]api.Decision, len(accesses)), make([]*Record, len(accesses))
	for i, a := range accesses {
		if current.Objects, err = s.lookup(Query{t.Subject, t.Role, a.Resource}); err != nil || ctx.Err() != nil {
			return nil, cmp.Or(err, ctx.Err())
		}
		if err := cmp.Or(current.stands(), current.checkProof()); err != nil {
			return nil, s.conclude(first, err)
		}
		register, err := s.presume(ctx, caller, req.Register, a, current)
		if err != nil {
			return nil, err
		}
		r := new(*first)
		if r.Action, r.Resource = a.Action, a.Resource; i > 0 {
			r.ID, r.Env = newID(), nil
		}
		current.decide(a, caller.SourceIP).record(r)
		records[i], decisions[i] = r, api.Decision{Allowed: r.Allowed, DecisionID: r.ID, Code: r.Code, Reason: r.Reason}
		if r.Allowed {
			decisions[i].TEEPubKey, decisions[i].Register = slices.Clone(key), register
		}
	}
	if err := s.write(records...); err != nil {
		return nil, err
	}
	return decisions, nil
}

// presume gives the session the resource that the caller is about to register, if it may.
func (s *Service) presume(ctx context.Context, caller Caller, r *api.Registration, a access, current *session) (bool, error) {
	if r == nil || current.Resource != nil || current.ResourceAccount == nil || strings.HasPrefix(a.arn.Type+"/", "iam/") {
		return false, nil
	}
	may, err := s.holds(ctx, caller, ActionRegister, ObjectARN(a.arn.Account, "resource/"+a.arn.Type, a.arn.Name))
	if may {
		current.Resource = &Resource{Tags: r.Tags}
	}
	return may, err
}

func invalidToken(cause error) error {
	return api.Errorf(api.InvalidToken, "the token is not valid: %v", cause)
}

// takeCredentials adds to a session the proof and the attestation that came with
// an evaluation, and returns the key to encrypt to.
func (s *Service) takeCredentials(ctx context.Context, caller Caller, req api.EvaluateRequest, current *session, record *Record) (json.RawMessage, error) {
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
		current.env, current.shown, current.causes, record.Env = new(*t.Env), attested.Env, attested.Causes, attested.Env
		for _, risk := range attested.Env.Risks {
			current.env.AddRisk(risk)
		}
	case thumbprint != "" && attested.Key != nil && attested.KeyThumbprint != thumbprint:
		return nil, api.Errorf(api.AttestationInvalid, "the attestation names another key than the token is bound to")
	default:
		current.env, current.causes, record.Env = attested.Env, attested.Causes, attested.Env
		key, thumbprint = attested.Key, cmp.Or(thumbprint, attested.KeyThumbprint)
	}
	current.proven = p != nil
	return key, s.spendProof(ctx, p, thumbprint)
}

// attestAgain verifies the attestation that came with an evaluation, if any did.
func (s *Service) attestAgain(ctx context.Context, caller Caller, req api.EvaluateRequest, t *token, p *proof) (*attestation.Result, error) {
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
	target := ObjectARN(t.Tenant, "principal", t.Subject)
	if objects, err := s.lookup(Query{Role: t.Role}); err != nil {
		return nil, err
	} else if objects.Role != nil {
		target = ObjectARN(objects.Role.Account, "role", t.Role)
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
