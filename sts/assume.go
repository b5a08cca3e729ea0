package sts

import (
	"cmp"
	"context"
	"strings"
	"time"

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
	// From here on a name that moves to another object must not matter.
	req.PrincipalID, req.RoleID = current.Principal.ID, current.Objects.Role.ID

	p, err := s.verifyProof(caller.Proof, caller.Method, caller.URL, "")
	if err != nil {
		return nil, err
	}
	current.proven = p != nil
	// Refuse now, so that a missing proof does not use up the guest's nonce.
	// An outsider must first pass the trust policy, to learn anything about the role.
	if err := current.checkProof(); err != nil && !current.isOutsider() {
		return nil, err
	}
	evidence := new(attested)
	if req.AttestationToken != "" {
		target := Target{ARN: ObjectARN(current.roleAccount(), "role", req.RoleID)}
		evidence, err = s.attest(ctx, caller, req.AttestationToken, p, target)
		if err != nil {
			return nil, err
		}
		record.Env = evidence.Env
	}
	thumbprint := evidence.KeyThumbprint
	// Without a key of the TEE, a token is bound to whichever key the caller holds, as in plain DPoP.
	if p != nil && thumbprint == "" && (evidence.Env == nil || !current.Objects.Role.RequireProof) {
		thumbprint = p.Key.Thumbprint()
	}
	if err := s.spendProof(ctx, p, thumbprint); err != nil {
		return nil, err
	}

	// Verifying takes time, in which the objects may have changed.
	current, err = s.findParties(req, self, record)
	if err != nil {
		return nil, err
	}
	t := current.token
	t.Env = evidence.Env
	t.VouchedIn = evidence.vouchedIn
	t.TEEPubKey = evidence.Key
	t.KeyBound = evidence.Key == nil && evidence.KeyThumbprint != ""
	t.Confirmation.Thumbprint = thumbprint
	t.SourceIP = caller.SourceIP
	current.env = evidence.Env
	current.causes = evidence.Causes
	current.proven = p != nil
	return s.issueRoleToken(current, self, record)
}

// issueRoleToken decides about a session that has all its credentials, and signs its token.
func (s *Service) issueRoleToken(current *session, self *token, record *Record) (*api.Session, error) {
	t := current.token
	v := current.decideAssuming()
	// An outsider that the role does not trust learns nothing of what the role's account requires or has revoked.
	if !current.isOutsider() || v.code != api.TrustDenied {
		if err := s.checkNotRevoked(current, self); err != nil {
			return nil, err
		}
		if err := current.checkProof(); err != nil {
			return nil, err
		}
	}
	record.Time, record.Session = current.now.UTC(), t.sessionFacts()
	current.record(v, record)
	if !v.allowed() {
		return nil, v.err()
	}
	signed, err := s.tokens.sign(t)
	if err != nil {
		return nil, err
	}
	record.TokenID, record.Epoch, record.APIKeyID = t.ID, t.Epoch, t.APIKeyID
	answer := &api.Session{Token: signed, TokenType: "Bearer", ExpiresAt: time.Unix(t.ExpiresAt, 0).UTC()}
	if current.Objects.Role.RequireProof {
		answer.TokenType = "DPoP"
	}
	return answer, nil
}

// checkNotRevoked checks a new session, and the caller's own token if it is exchanged for it.
// An account that has revoked that token must not see it turned into a new one.
func (s *Service) checkNotRevoked(current *session, self *token) error {
	if self != nil {
		own := &session{token: self, Objects: current.Objects, now: current.now}
		if err := s.checkValid(own); err != nil {
			return err
		}
		revokedIn, err := s.revokedIn(own)
		if err != nil {
			return err
		}
		current.RevokedIn = revokedIn
	}
	return s.checkValid(current)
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
	named, err := s.lookup(Query{Principal: req.PrincipalID})
	if err != nil {
		return nil, err
	}
	isSelf := named.Principal != nil && named.Principal.ID == t.Subject
	// A role token must not count, or a guest could renew it without attesting again.
	if !isSelf || t.Role != "" || !covers(t.Scopes, policyengine.AssumeRole) {
		return nil, nil
	}
	return t, nil
}

// findParties returns a session, with a token that is not yet signed, if the
// caller may ask for one.
func (s *Service) findParties(req api.AssumeRoleRequest, self *token, record *Record) (*session, error) {
	record.Principal = req.PrincipalID
	objects, err := s.lookupParties(req, self)
	if err != nil {
		return nil, err
	}
	principal, role, now := objects.Principal, objects.Role, s.config.Now()
	record.Principal, record.Account = principal.ID, principal.Account
	record.Role, record.RoleAccount = role.ID, role.Account
	record.Resource = ObjectARN(role.Account, "role", role.ID).String()

	longest := cmp.Or(role.MaxDuration, defaultMaxDuration)
	asked := time.Duration(min(req.RequestedDurationSeconds, uint64(longest/time.Second))) * time.Second
	life := min(cmp.Or(asked, s.config.DefaultDuration), longest)
	t := s.tokens.begin(objects, cmp.Or(req.Audience, api.DefaultAudience), now, life)
	t.SessionName, t.Custom = req.SessionName, orEmpty(req.Context)
	if self != nil {
		t.Authenticated = true
		t.APIKeyID, t.APIKeyVersion = self.APIKeyID, self.APIKeyVersion
	}

	current := &session{token: t, Objects: objects, now: now}
	if !principal.Enabled {
		return nil, api.Errorf(api.Unauthenticated, "principal %q is disabled", principal.ID)
	}
	if v := current.mayBeNamed(); !v.allowed() {
		return nil, v.err()
	}
	if !t.Authenticated && req.AttestationToken == "" {
		return nil, api.Errorf(api.Unauthenticated, "the request has neither an attestation_token nor a bearer token of principal %q", principal.ID)
	}
	return current, nil
}

// lookupParties returns the principal and the role of a request, with their accounts.
func (s *Service) lookupParties(req api.AssumeRoleRequest, self *token) (Objects, error) {
	query := Query{Principal: req.PrincipalID, Role: req.RoleID}
	if self != nil {
		query.APIKey = self.APIKeyVersion
	}
	objects, err := s.lookup(query)
	if err != nil {
		return Objects{}, err
	}
	// Anyone may ask, and must not be able to test which people an account has.
	byName := self == nil && strings.Contains(req.PrincipalID, "/")
	if objects.Principal == nil || byName && objects.Principal.Type != "runtime" {
		return Objects{}, errNotFound("principal", req.PrincipalID)
	}
	if objects.Role == nil {
		return Objects{}, errNotFound("role", req.RoleID)
	}
	if objects.Role.Account == "" || objects.Role.Account == objects.Principal.Account {
		return objects, nil
	}
	// The guardrails of the role's account apply too.
	query.Principal, query.Role, query.Place.Account = objects.Principal.ID, objects.Role.ID, objects.Role.Account
	objects, err = s.lookup(query)
	if err == nil && (objects.Principal == nil || objects.Role == nil) {
		err = api.Errorf(api.NotFound, "the principal or the role has just been deleted")
	}
	return objects, err
}
