// Package sts is the token service: it lets an attested guest assume a role,
// and decides what the role's token may do.
//
// It guarantees that every decision rests on the objects as they are now, that
// whatever cannot be checked is a denial, and that no allow and no token is given
// before its audit record is written. It knows no HTTP and no database. A refusal
// is an [*api.Error], whose sentence never quotes a policy.
//
// # When a key is released
//
// A key broker releases a key when [Service.Evaluate] allows it. That happens only if every condition
// below is true. The names in parentheses are the functions that check it.
//
// Authenticate (evaluate.go):
//
//  1. The request is well formed and within the limits (checkEvaluateRequest, parseAccess).
//  2. The caller has permission to ask, if the server requires that of key brokers, or if it asks about
//     a principal by id (authorizeAsker). Explanations need a further one (authorizeExplaining).
//  3. The token is signed by a key of ours that is not retired, has not expired, and is for the request's
//     audience. It has our issuer, if one is configured (tokens.verify). Asking by id needs no token: the
//     principal then counts as having just signed in, with every scope (sessionOfPrincipal).
//
// Verify (presented.go):
//
//  4. A DPoP proof, if there is one, is for this request, is by the key that the token or the presented
//     attestation names, and was not used before (verifyProof, spendProof).
//  5. Attestation that comes with the request verifies. It shows the same workload as the token or, if
//     the token has no claims, names no other key than the token does (verifyPresented).
//
// Look up, and check that the token is still valid (validity.go):
//
//  6. The directory is current. The principal is enabled, and neither it nor the role was deleted since
//     the token was issued. The API key behind the token, if any, is still valid, and for a role token
//     still has the scope to assume roles (checkSubjects).
//  7. Neither the system, the principal's account nor the role's account has revoked the token or a value
//     in its claims. Nor have they, since it was issued, revoked its principal, or one of its groups or
//     roles (checkValid).
//  8. There is a proof, if the token's role requires one (checkProofRequirement).
//
// Decide (decide.go). Policies read the resource as it is registered. If it is not, and the caller is about
// to register it and has permission to, they read the caller's tags (withPendingRegistration).
//
//  9. For a role token: the principal signed in, or is a runtime principal of the role's account, or of
//     any for a system role (checkMayBeNamed). The role accepts each risk of the claims, and its trust
//     policy still admits the session (checkTrust).
//  10. That policy pins the workload, or the role accepts "unpinned". It need not if the principal signed
//     in and is of the role's own account or one that the policy names, or if the claims are bare, which
//     is a risk of its own (isUnpinned).
//  11. The role's access policy allows the action (checkRolePolicy). Only a system role can allow a name
//     that is not an ARN (denyUnowned).
//  12. For a token without a role: the action is in its scopes and its API key's. A binding covers the
//     resource, has not expired, and has no condition or a true one. Its role has no trust policy, accepts
//     each risk, and meets 8, 11, 13 and 14. No other bound role has a Deny that applies, even one whose
//     binding's condition fails to evaluate (checkBindings).
//  13. The resource's policy, if it has one, allows it, and the resource accepts each risk (checkOwner).
//     For a role of another account there must be such a policy, and it must be open to that account
//     (checkForeignOwner). For any role but the owner's, a pin in it on shared firmware alone must meet
//     the exceptions of 10 (checkOwnersPin).
//  14. For the action "secret:Get" by an attested guest across accounts: the session has a key to encrypt
//     to, or the resource accepts "plaintext" (checkPlaintext).
//  15. The accounts of the resource and of a bound role have not revoked the session, nor the token that
//     was exchanged for it (checkRevokedBy).
//  16. No guardrail of the system, the principal's account or the resource's account denies it
//     (checkGuardrails).
//  17. The policies stayed within the request's step budget (decide).
//
// Record (audit.go):
//
//  18. The audit record is written.
//
// # When a role token is issued
//
// [Service.AssumeRole] (assume.go) is the only source of role tokens. It requires that:
//
//   - a credential of the caller, if there is one, is valid (authenticate);
//   - the request has attestation, or the principal's own token with the scope to assume roles. That token
//     is no role token, and the role's account has not revoked it (asOwnToken, inheritRevocations);
//   - attestation, if there is any, verifies, which uses up its nonce (attest);
//   - if the role requires a proof and there is attestation, the proof is by the TEE's key (verifyGuest);
//   - conditions 4, 6 to 10, 16 and 18 are true of the new token, and it fits in 8 KiB (tokens.sign).
//
// # What other packages decide
//
// Package attestation says when evidence verifies, and which risks it has. Claims that a caller has only
// vouched for count in the accounts that trust that caller (session.claimsFor).
//
// Package policyengine says when a single policy allows: some Allow applies, and no Deny applies or fails to
// evaluate. A missing value satisfies nothing. Its result has these further answers:
//
//   - Pinned: the Allow ties the workload's measurement or image to known values. FirmwareOnly is set
//     instead if other workloads may share those values.
//   - Closed: no Allow admits the principal's account. Another account is admitted only by a statement that
//     names it, lists "*" or pins a workload.
//   - Unnamed: that account was admitted without being named. The Allow then sees only the principal's id,
//     account and role, since a stranger wrote the rest.
package sts
