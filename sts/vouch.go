package sts

// This file finds the scopes in which a caller may vouch for bare claims or a relayed token.
// [session.claimsFor] then keeps those claims from counting anywhere else.

// vouchingTarget is what the caller of an evaluation needs its permission on:
// the token's role or, without one, its principal.
func (s *Service) vouchingTarget(t *token) (Target, error) {
	objects, err := s.lookup(Query{Role: t.Role})
	if err != nil {
		return Target{}, err
	}
	if objects.Role == nil {
		return s.principalTarget(t), nil
	}
	return roleTarget(objects.Role), nil
}

// vouchingScope returns where a caller has a permission that it was allowed on a target:
// in the system, or else in the target's account.
func (s *Service) vouchingScope(caller Caller, action string, target Target) string {
	inSystem := target
	inSystem.ARN.Account = SystemAccount
	authority, err := s.Authority(caller)
	if err == nil && authority.Can(action, inSystem) {
		return SystemAccount
	}
	return target.ARN.Account
}

// vouchingScopes returns the scope that the caller has vouched in, and each resource's account
// in which it has that permission too. It returns nil if the attestation needed nobody to vouch.
func (s *Service) vouchingScopes(caller Caller, evidence attested, accesses []access) []string {
	if evidence.vouchedIn == "" {
		return nil
	}
	scopes := []string{evidence.vouchedIn}
	if evidence.vouchedIn == SystemAccount {
		return scopes
	}
	authority, err := s.Authority(caller)
	if err != nil {
		return scopes
	}
	checked := map[string]bool{evidence.vouchedIn: true}
	for _, a := range accesses {
		account := a.arn.Account
		if account == "" || checked[account] {
			continue
		}
		checked[account] = true
		if authority.Can(evidence.vouchingAction, Target{ARN: ObjectARN(account, "role", "any")}) {
			scopes = append(scopes, account)
		}
	}
	return scopes
}
