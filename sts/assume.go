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
	if err := checkAssumeRoleRequest(caller, req); err != nil {
		return nil, err
	}
	record := NewRecord(KindAssumeRole, caller, s.config.Now())
	record.Action = policyengine.AssumeRole
	record.Role = req.RoleID
	record.SessionName = redactText(req.SessionName)

	// Steps 1 to 4.
	answer, refusal := s.assumeRole(ctx, caller, req, record)

	// 5. Record, whatever the outcome. The token is dropped if that fails.
	if err := s.writeAuditRecord(record, refusal); err != nil {
		return nil, err
	}

	// 6. Answer.
	answer.DecisionID = record.ID
	return answer, nil
}

// assumeRole notes in the record what each step has found, so that a refusal is recorded with all that was known.
func (s *Service) assumeRole(
	ctx context.Context, caller Caller, req api.AssumeRoleRequest, record *Record,
) (*api.Session, error) {
	// 1. Authenticate. The caller is the principal, or names one for which attestation is enough.
	var own *token
	if caller.hasCredential() {
		bearer, err := s.authenticate(caller)
		if err != nil {
			return nil, err
		}
		record.setCaller(bearer)
		req.PrincipalID = cmp.Or(req.PrincipalID, bearer.Subject)
		own, err = s.asOwnToken(bearer, req.PrincipalID)
		if err != nil {
			return nil, err
		}
	}
	record.Principal = req.PrincipalID
	named, err := s.lookupParties(req.PrincipalID, req.RoleID, own)
	if err != nil {
		return nil, err
	}
	record.setParties(named)
	if err := checkMayAsk(named, own, req); err != nil {
		return nil, err
	}

	// 2. Verify the proof and the attestation. Each works only once.
	guest, err := s.verifyGuest(ctx, caller, req.AttestationToken, named)
	if err != nil {
		return nil, err
	}
	record.Env = guest.attestation.Env
	if err := s.spendProof(ctx, guest.proof, guest.thumbprint); err != nil {
		return nil, err
	}

	// 3. Look up again, since verifying takes time. This goes by id, in case a name has moved meanwhile.
	objects, err := s.lookupParties(named.Principal.ID, named.Role.ID, own)
	if err != nil {
		return nil, err
	}
	record.setParties(objects)
	if err := checkMayAsk(objects, own, req); err != nil {
		return nil, err
	}
	now := s.config.Now()
	t := s.newRoleToken(objects, caller, req, own, guest, now)
	current := newSession(t)
	current.riskCauses = guest.attestation.Causes
	current.proven = guest.proof != nil

	// 4. Decide. An outsider whom the role does not trust is told only that, and so
	// learns nothing of what the role's account requires or has revoked.
	decided := decide(objects, &current, &request{purpose: forAssuming, now: now})
	if !objects.isOutsider() || decided.code != api.TrustDenied {
		t.RevokedIn, err = s.inheritRevocations(objects, own, now)
		if err != nil {
			return nil, err
		}
		if err := checkUsable(objects, nil, &current, now); err != nil {
			return nil, err
		}
	}
	record.Time = now.UTC()
	record.Session = t.sessionFacts()
	record.setDecision(objects, &current, decided.verdict)
	if !decided.allowed() {
		return nil, decided.err()
	}

	signed, err := s.tokens.sign(t)
	if err != nil {
		return nil, err
	}
	record.setIssued(t)
	return t.answer(signed), nil
}

// asOwnToken returns the caller's token if it authenticates the principal, and otherwise nil.
// Any other caller, such as a key broker, asks on a guest's behalf.
func (s *Service) asOwnToken(bearer *token, principalID string) (*token, error) {
	objects, err := s.lookup(Query{Principal: principalID})
	if err != nil {
		return nil, err
	}
	if objects.Principal == nil || objects.Principal.ID != bearer.Subject {
		return nil, nil
	}
	// A role token must not count, or a guest could renew it without attesting again.
	if bearer.Role != "" || !scopesInclude(bearer.Scopes, policyengine.AssumeRole) {
		return nil, nil
	}
	return bearer, nil
}

// lookupParties returns a principal and a role, with their accounts. own is the principal's token, or nil.
func (s *Service) lookupParties(principalID, roleID string, own *token) (*Objects, error) {
	query := Query{Principal: principalID, Role: roleID}
	if own != nil {
		query.APIKey = own.APIKeyVersion
	}
	objects, err := s.lookup(query)
	if err != nil {
		return nil, err
	}
	if objects.Principal == nil {
		return nil, errNotFound("principal", principalID)
	}
	// Anyone may ask, and must not be able to test which people an account has.
	if own == nil && isQualifiedName(principalID) && objects.Principal.Type != typeRuntime {
		return nil, errNotFound("principal", principalID)
	}
	if objects.Role == nil {
		return nil, errNotFound("role", roleID)
	}
	if !objects.isOutsider() {
		return objects, nil
	}

	// The role is another account's, whose guardrails apply too.
	query.Principal = objects.Principal.ID
	query.Role = objects.Role.ID
	query.Place.Account = objects.Role.Account
	objects, err = s.lookup(query)
	if err != nil {
		return nil, err
	}
	if objects.Principal == nil || objects.Role == nil {
		return nil, api.Errorf(api.NotFound, "the principal or the role has just been deleted")
	}
	return objects, nil
}

// isQualifiedName tells "<account>/<name>" from an id.
func isQualifiedName(given string) bool {
	return strings.Contains(given, "/")
}

// errNotFound is for a principal or role that a lookup did not find. Anyone may ask, so an
// ambiguous name gets the same answer as an unknown one, and that answer gives both causes.
func errNotFound(kind, given string) error {
	if isQualifiedName(given) {
		return api.Errorf(api.NotFound,
			"there is no %s %q, or the name is ambiguous because several have it; check it, or give the id",
			kind, given)
	}
	return api.Errorf(api.NotFound, "there is no %s %q", kind, given)
}

// checkMayAsk requires an enabled principal, and a credential that can stand for it.
func checkMayAsk(objects *Objects, own *token, req api.AssumeRoleRequest) error {
	principal := objects.Principal
	// This comes first, so that a stranger does not learn which people and services are disabled.
	if v := checkMayBeNamed(objects, own != nil); v.denied() {
		return v.err()
	}
	if !principal.Enabled {
		return api.Errorf(api.Unauthenticated, "principal %q is disabled", principal.ID)
	}
	if own == nil && req.AttestationToken == "" {
		return api.Errorf(api.Unauthenticated,
			"the request has neither an attestation_token nor a bearer token of principal %q", principal.ID)
	}
	return nil
}

// guestCredentials are what a request to assume a role has proved.
type guestCredentials struct {
	// attestation is zero if the principal only signed in.
	attestation attested
	// proof may be nil. It is not yet spent.
	proof *proof
	// thumbprint is that of the key to bind the token to, if there is one.
	thumbprint string
}

// verifyGuest verifies the proof and the attestation, where the request has them.
func (s *Service) verifyGuest(
	ctx context.Context, caller Caller, attestationToken string, objects *Objects,
) (guestCredentials, error) {
	p, err := s.verifyProof(caller.Proof, caller.Method, caller.URL, "")
	if err != nil {
		return guestCredentials{}, err
	}
	// Refuse now, so that a missing proof does not use up the guest's nonce.
	// An outsider must first pass the trust policy, to learn anything about the role.
	if !objects.isOutsider() {
		if err := checkProofRequirement(objects.Role, p != nil); err != nil {
			return guestCredentials{}, err
		}
	}

	guest := guestCredentials{proof: p}
	if attestationToken != "" {
		guest.attestation, err = s.attest(ctx, caller, attestationToken, p, roleTarget(objects.Role))
		if err != nil {
			return guestCredentials{}, err
		}
	}

	// Without a key of the TEE, the token is bound to whichever key the caller holds, as in plain DPoP.
	// That is not enough for an attested role that requires proofs: the key could be outside the TEE.
	guest.thumbprint = guest.attestation.KeyThumbprint
	needsKeyOfTEE := guest.attestation.Env != nil && objects.Role.RequireProof
	if p != nil && guest.thumbprint == "" && !needsKeyOfTEE {
		guest.thumbprint = p.Key.Thumbprint()
	}
	return guest, nil
}

// newRoleToken returns the claims of the token that the request asks for. They are signed only after an allow.
func (s *Service) newRoleToken(
	objects *Objects, caller Caller, req api.AssumeRoleRequest, own *token, guest guestCredentials, now time.Time,
) *token {
	longest := cmp.Or(objects.Role.MaxDuration, defaultMaxDuration)
	// The seconds are capped before they are multiplied, which could overflow.
	seconds := min(req.RequestedDurationSeconds, uint64(longest/time.Second))
	life := cmp.Or(time.Duration(seconds)*time.Second, s.config.DefaultDuration)

	t := s.tokens.newToken(objects, cmp.Or(req.Audience, api.DefaultAudience), now, min(life, longest))
	t.SessionName = req.SessionName
	t.Custom = orEmpty(req.Context)
	t.SourceIP = caller.SourceIP
	t.Env = guest.attestation.Env
	t.VouchedIn = guest.attestation.vouchedIn
	t.TEEPubKey = guest.attestation.Key
	t.KeyBound = guest.attestation.Key == nil && guest.attestation.KeyThumbprint != ""
	t.Confirmation.Thumbprint = guest.thumbprint
	if own != nil {
		t.Authenticated = true
		// The role token stops being valid when this key does.
		t.APIKeyID = own.APIKeyID
		t.APIKeyVersion = own.APIKeyVersion
	}
	return t
}

// answer is the response that carries a role token.
func (t *token) answer(signed string) *api.Session {
	answer := &api.Session{Token: signed, TokenType: "Bearer", ExpiresAt: time.Unix(t.ExpiresAt, 0).UTC()}
	if t.RequireProof {
		answer.TokenType = "DPoP"
	}
	return answer
}
