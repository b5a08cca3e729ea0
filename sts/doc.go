// Package sts is the token service: it lets an attested guest assume a role,
// and decides what the role's token may do.
//
// It guarantees that every decision rests on the objects as they are now, that
// whatever cannot be checked is a denial, and that no answer is given before
// its audit record is written. It knows no HTTP and no database. A refusal is
// an [*api.Error], whose sentence never quotes a policy.
//
// # When a key is released
//
// A key broker releases a key when [Service.Evaluate] allows it. That happens only if every condition
// below is true. The names in parentheses are the functions that check it.
//
// Authenticate (evaluate.go):
//
//  1. The request is well formed and within the limits (checkEvaluateRequest, checkAccess).
//  2. The caller has permission to ask, if the server requires that of key brokers, or if it asks about
//     a principal by id with no token (authorizeAsker).
//  3. The token is signed by a key of ours that is not retired, has not expired, and is for the
//     request's audience and our issuer (tokens.verify). Asking by id stands in for a token.
//
// Verify (presented.go):
//
//  4. A DPoP proof, if there is one, is for this request, is by the token's key, and was not used
//     before (verifyProof, spendProof).
//  5. Attestation that comes with the request verifies. It shows the same workload as the token or, if
//     the token has no claims, names no other key than the token does (verifyPresented).
//
// Look up, and check that the token is still valid (validity.go):
//
//  6. The directory is current. The principal is enabled, and neither it nor the role was deleted since
//     the token was issued. The API key behind the token, if any, is still valid (checkSubjects).
//  7. Neither the system, the principal's account nor the role's account has revoked the token, its
//     principal, one of its groups or roles, or a value in its claims (checkValid).
//  8. There is a proof, if the role requires one (checkProofRequirement).
//
// Decide (decide.go):
//
//  9. For a role token: the role accepts each risk of the claims, its trust policy still admits the
//     session, and that policy pins the workload, unless the principal signed in or the role accepts
//     "unpinned" (checkTrust).
//  10. The role's access policy allows the action (checkRolePolicy). A token without a role needs the
//     action in its scopes, and a binding that covers the resource, has not expired, and whose condition
//     is true. No bound role may deny it (checkBindings).
//  11. The resource's policy, if it has one, allows it, and the resource accepts each risk. For a role of
//     another account there must be such a policy, and it must be open to that account (checkOwner,
//     checkForeignOwner). For any role but the owner's, its pin must cover more than shared firmware,
//     with the same exceptions as in 9 (checkOwnersPin).
//  12. A secret that crosses accounts to an attested guest can be encrypted to that guest, or the
//     resource accepts "plaintext" (checkPlaintext).
//  13. The accounts of the resource and of a bound role have revoked nothing that names the session
//     (checkRevokedBy).
//  14. No guardrail of the system, the principal's account or the resource's account denies it
//     (checkGuardrails).
//  15. The policies stayed within the request's step budget (decide).
//
// Record (audit.go):
//
//  16. The audit record is written.
//
// A role token comes only from [Service.AssumeRole] (assume.go). That verifies the guest's attestation,
// uses up its nonce, and then checks conditions 4, 6 to 9, 14 and 16.
//
// Package policyengine says when a single policy allows. In short: some Allow applies, no Deny applies or
// fails to evaluate, a missing value satisfies nothing, and another account is admitted only by a
// statement that names it, lists "*" or pins a workload. Claims that a caller has only vouched for count
// in the accounts that trust that caller (session.claimsFor).
package sts
