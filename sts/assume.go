package sts

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// AssumeRole verifies a guest's attestation, checks its risks and the role's
// trust policy, and signs a role token.
func (s *Service) AssumeRole(ctx context.Context, caller Caller, req api.AssumeRoleRequest) (*api.Session, error) {
	if err := cmp.Or(
		required("role_id", req.RoleID), required("principal_id", cmp.Or(req.PrincipalID, caller.Bearer)),
		checkText("role_id", req.RoleID, maxName), checkText("principal_id", req.PrincipalID, maxName),
		checkText("session_name", req.SessionName, maxName), checkText("audience", req.Audience, maxName),
		checkContext(req.Context, maxAssumeContext),
	); err != nil {
		return nil, err
	}
	record := NewRecord(KindAssumeRole, caller, s.config.Now())
	record.Action, record.Role, record.SessionName = policyengine.AssumeRole, req.RoleID, redactText(req.SessionName)
	answer, err := s.assumeRole(ctx, caller, req, record)
	if err := s.conclude(record, err); err != nil {
		return nil, err
	}
	answer.DecisionID = record.ID
	return answer, nil
}

func (s *Service) assumeRole(ctx context.Context, caller Caller, req api.AssumeRoleRequest, record *Record) (*api.Session, error) {
	self, err := s.ownToken(caller, &req, record)
	if err != nil {
		return nil, err
	}
	current, err := s.findParties(req, self, record)
	if err != nil {
		return nil, err
	}
	p, err := s.verifyProof(caller.Proof, caller.Method, caller.URL, "")
	if current.proven = p != nil; err != nil || current.checkProof() != nil { // before a nonce is spent on it
		return nil, cmp.Or(err, current.checkProof())
	}
	var attested attestation.Result
	if req.AttestationToken != "" {
		result, err := s.attest(ctx, caller, req.AttestationToken, p, Target{ARN: ObjectARN(current.Objects.Role.Account, "role", req.RoleID)})
		if err != nil {
			return nil, err
		}
		attested, record.Env = *result, result.Env
	}
	// Without a key of the TEE, a token is bound to whichever key the caller holds, as in plain DPoP.
	if p != nil && attested.Key == nil && (attested.Env == nil || !current.Objects.Role.RequireProof) {
		attested.KeyThumbprint = p.Key.Thumbprint()
	}
	if err := s.spendProof(ctx, p, attested.KeyThumbprint); err != nil {
		return nil, err
	}
	// Verifying takes time, in which the objects may have changed.
	if current, err = s.findParties(req, self, record); err != nil {
		return nil, err
	}
	t := current.token
	t.Env, t.TEEPubKey, t.Confirmation.Thumbprint, t.SourceIP = attested.Env, attested.Key, attested.KeyThumbprint, caller.SourceIP
	current.env, current.causes, current.proven = attested.Env, attested.Causes, p != nil
	if err := cmp.Or(current.stands(), current.checkProof()); err != nil {
		return nil, err
	}
	v := current.decideAssuming()
	record.Time, record.Session = current.now.UTC(), t.sessionFacts()
	if current.record(v, record); !v.allowed() {
		return nil, v.err()
	}
	signed, err := s.tokens.sign(t)
	if err != nil {
		return nil, err
	}
	record.TokenID, record.Epoch = t.ID, t.Epoch
	answer := &api.Session{Token: signed, TokenType: "Bearer", ExpiresAt: time.Unix(t.ExpiresAt, 0).UTC()}
	if current.Objects.Role.RequireProof {
		answer.TokenType = "DPoP"
	}
	return answer, nil
}

// ownToken returns the caller's token if it shows that the caller is the
// principal of the request, which it fills in if left out.
func (s *Service) ownToken(caller Caller, req *api.AssumeRoleRequest, record *Record) (*token, error) {
	if caller.Bearer == "" && caller.APIKey == "" {
		return nil, nil
	}
	t, err := s.authenticate(caller)
	if err != nil {
		return nil, err
	}
	record.calledWith(t)
	req.PrincipalID = cmp.Or(req.PrincipalID, t.Subject)
	// A role token must not count, or a guest could renew it without attesting again.
	if t.Role != "" || t.Subject != req.PrincipalID || !covers(t.Scopes, policyengine.AssumeRole) {
		return nil, nil
	}
	return t, nil
}

// findParties returns a session, with a token that is not yet signed, if the
// caller may ask for one.
func (s *Service) findParties(req api.AssumeRoleRequest, self *token, record *Record) (*session, error) {
	query := Query{Principal: req.PrincipalID, Role: req.RoleID}
	if self != nil {
		query.APIKey = self.APIKeyVersion
	}
	objects, err := s.lookup(query)
	record.Principal = req.PrincipalID
	switch {
	case err != nil:
		return nil, err
	case objects.Principal == nil:
		return nil, api.Errorf(api.NotFound, "there is no principal %q", req.PrincipalID)
	case objects.Role == nil:
		return nil, api.Errorf(api.NotFound, "there is no role %q", req.RoleID)
	}
	if query.Place.Account = objects.Role.Account; query.Place.Account != "" && query.Place.Account != objects.Principal.Account {
		if objects, err = s.lookup(query); err != nil || objects.Principal == nil || objects.Role == nil { // for that account's guardrails
			return nil, cmp.Or(err, error(api.Errorf(api.NotFound, "the principal or the role has just been deleted")))
		}
	}
	principal, role, now := objects.Principal, objects.Role, s.config.Now()
	record.Account, record.RoleAccount, record.Resource = principal.Account, role.Account, ObjectARN(role.Account, "role", role.ID).String()

	longest := cmp.Or(role.MaxDuration, defaultMaxDuration)
	asked := time.Duration(min(req.RequestedDurationSeconds, uint64(longest/time.Second))) * time.Second
	t := s.tokens.begin(objects, cmp.Or(req.Audience, api.DefaultAudience), now, min(cmp.Or(asked, s.config.DefaultDuration), longest))
	t.SessionName, t.Custom = req.SessionName, orEmpty(req.Context)
	if self != nil {
		// An account that has revoked the caller's token must not see it turned into a new one.
		own := session{token: self, Objects: objects, now: now}
		if err := own.stands(); err != nil {
			return nil, err
		}
		t.Authenticated = true
	}

	current := &session{token: t, Objects: objects, now: now}
	switch v := current.mayBeNamed(); {
	case !principal.Enabled:
		return nil, api.Errorf(api.Unauthenticated, "principal %q is disabled", principal.ID)
	case !v.allowed():
		return nil, v.err()
	case !t.Authenticated && req.AttestationToken == "":
		return nil, api.Errorf(api.Unauthenticated, "the request has neither an attestation_token nor a bearer token of principal %q", principal.ID)
	default:
		return current, nil
	}
}

// attest verifies an attestation token. Whether the caller may assert bare claims, or is a key broker, is decided for target.
func (s *Service) attest(ctx context.Context, caller Caller, attestationToken string, p *proof, target Target) (result *attestation.Result, err error) {
	err = s.throttled(ctx, caller.SourceIP, attestationToken, func() error {
		result, err = s.config.Verifier.Verify(ctx, attestationToken, s.attestationCaller(ctx, caller, p, target))
		switch {
		case errors.Is(err, attestation.ErrMalformed):
			return api.Errorf(api.InvalidRequest, "%v", err)
		case errors.Is(err, attestation.ErrInvalid):
			return &api.Error{Code: api.AttestationInvalid, Message: err.Error(), Genuine: errors.Is(err, attestation.ErrVerdict)}
		default:
			return err
		}
	})
	return result, err
}

func (s *Service) attestationCaller(ctx context.Context, caller Caller, p *proof, target Target) attestation.Caller {
	holds := func(action string) (bool, error) {
		if caller.Unvouched {
			return false, nil
		}
		return s.holds(ctx, caller, action, target)
	}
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
