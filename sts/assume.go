package sts

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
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
	record := NewRecord("assume-role", caller, s.config.Now())
	record.Action, record.Role, record.SessionName = policyengine.AssumeRole, req.RoleID, req.SessionName
	answer, err := s.assumeRole(ctx, caller, req, record)
	if err := s.conclude(record, err); err != nil {
		return nil, err
	}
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
	var attested attestation.Result
	if req.AttestationToken != "" {
		result, err := s.attest(ctx, caller, req.AttestationToken, ObjectARN(current.Objects.Role.Account, "role", req.RoleID))
		if err != nil {
			return nil, err
		}
		attested, record.Env = *result, result.Env
		// Verifying takes time, in which the objects may have changed.
		if current, err = s.findParties(req, self, record); err != nil {
			return nil, err
		}
	}

	t := current.token
	t.Env, t.TEEPubKey, t.Confirmation.Thumbprint, t.SourceIP = attested.Env, attested.Key, attested.KeyThumbprint, caller.SourceIP
	current.env, current.causes = attested.Env, attested.Causes
	v := current.admit()
	if v.record(record); !v.allowed() {
		return nil, api.Errorf(v.code, "%s", v.reason)
	}
	signed, err := s.tokens.sign(t)
	if err != nil {
		return nil, err
	}
	record.TokenID = t.ID
	return &api.Session{Token: signed, ExpiresAt: time.Unix(t.ExpiresAt, 0).UTC(), DecisionID: record.ID}, nil
}

// ownToken returns the caller's token if it shows that the caller is the
// principal of the request, which it fills in if left out.
func (s *Service) ownToken(caller Caller, req *api.AssumeRoleRequest, record *Record) (*token, error) {
	if caller.Bearer == "" {
		return nil, nil
	}
	t, err := s.authenticate(caller)
	if err != nil {
		return nil, err
	}
	record.Caller, req.PrincipalID = t.Subject, cmp.Or(req.PrincipalID, t.Subject)
	// A role token must not count, or a guest could renew it without attesting again.
	if t.Role != "" || t.Subject != req.PrincipalID || !covers(t.Scopes, policyengine.AssumeRole) {
		return nil, nil
	}
	return t, nil
}

// findParties returns a session, with a token that is not yet signed, if the
// caller may ask for one.
func (s *Service) findParties(req api.AssumeRoleRequest, self *token, record *Record) (*session, error) {
	objects, err := s.lookup(Query{Principal: req.PrincipalID, Role: req.RoleID})
	record.Principal = req.PrincipalID
	switch {
	case err != nil:
		return nil, err
	case objects.Principal == nil:
		return nil, api.Errorf(api.NotFound, "there is no principal %q", req.PrincipalID)
	case objects.Role == nil:
		return nil, api.Errorf(api.NotFound, "there is no role %q", req.RoleID)
	}
	principal, role, now := objects.Principal, objects.Role, s.config.Now()
	record.Account, record.Resource = principal.Account, ObjectARN(role.Account, "role", role.ID).String()

	longest := cmp.Or(role.MaxDuration, defaultMaxDuration)
	asked := time.Duration(min(req.RequestedDurationSeconds, uint64(longest/time.Second))) * time.Second
	t := s.tokens.begin(principal, cmp.Or(req.Audience, api.DefaultAudience), now, min(cmp.Or(asked, s.config.DefaultDuration), longest))
	t.Role, t.RoleIncarnation, t.SessionName, t.Custom = role.ID, role.Incarnation, req.SessionName, orEmpty(req.Context)
	t.Authenticated = self != nil && self.stands(objects) == nil

	current := &session{token: t, Objects: objects, now: now}
	switch v := current.mayBeNamed(); {
	case !principal.Enabled:
		return nil, api.Errorf(api.Unauthenticated, "principal %q is disabled", principal.ID)
	case !v.allowed():
		return nil, api.Errorf(v.code, "%s", v.reason)
	case !t.Authenticated && req.AttestationToken == "":
		return nil, api.Errorf(api.Unauthenticated, "the request has neither an attestation_token nor a bearer token of principal %q", principal.ID)
	default:
		return current, nil
	}
}

// attest verifies an attestation token. Bare claims count if the caller may assert them for target.
func (s *Service) attest(ctx context.Context, caller Caller, attestationToken string, target arn.ARN) (*attestation.Result, error) {
	result, err := s.config.Verifier.Verify(ctx, attestationToken, attestation.Caller{
		Redeem: s.redeem,
		MayAssert: func() error {
			_, err := s.Authorize(ctx, caller, ActionAssertEnv, target)
			if code := api.CodeOf(err); code == api.Unauthenticated || code == api.Forbidden {
				return api.Errorf(api.Unauthenticated, "bare claims prove nothing, and count only from a caller whose bearer token holds %s; send evidence instead", ActionAssertEnv)
			}
			return err
		},
	})
	switch {
	case errors.Is(err, attestation.ErrMalformed):
		return nil, api.Errorf(api.InvalidRequest, "%v", err)
	case errors.Is(err, attestation.ErrInvalid):
		return nil, api.Errorf(api.AttestationInvalid, "%v", err)
	default:
		return result, err
	}
}
