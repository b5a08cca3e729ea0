// Package policyengine compiles, checks, evaluates and explains policies.
//
// A policy is a list of Allow and Deny statements. A bare expression is a policy with one Allow.
// Evaluation is bounded and pure: it does no I/O and reads no clock.
//
// # When a policy allows
//
// A policy allows a request exactly when all of these are true (Policy.run, in evaluate.go):
//
//   - At least one Allow applies. An Allow that fails with an error does not apply.
//   - No Deny applies, and no Deny fails with an error.
//   - Neither the policy nor the request has exceeded its budget.
//
// So Deny wins, an error never allows, and the order of the statements never matters.
// A nil or empty policy allows nothing.
//
// A statement applies when it passes all of these checks, in this order (statement.go):
//
//  1. It is enabled.
//  2. It covers the action. Vouchsafe's own actions need a spelled-out prefix: see [Access] and [Guardrail].
//  3. It is a Deny, or the account boundary admits it.
//  4. Its "accounts", if it has any, include the principal's account or "*".
//  5. It covers the resource, or one of its aliases.
//  6. The time is not before its "not_before", and is before its "expires_at".
//  7. Its "conditions" (conditions.go) and then its "when" expression are all true.
//
// If a check cannot be made, say because the request has no action, the statement fails with an error.
//
// # Absent values and errors
//
// Using an absent value is an error (compiler.require, in expression.go), and so is comparing values of different
// types (values.go). Negation does not remove an error. These are the exceptions:
//
//   - has() and ?? test for absence (functions.go, logic.go).
//   - && and || do not evaluate their right side once the left has decided (logic.go).
//   - A match in a list outweighs an error from another element (comparisons.go) or pattern (pattern.go).
//   - "conditions" keep the original Trustee IAM's meaning: absent, or of another type, is false (conditions.go).
//   - approved() is false for a guest that lacks a claim, but only where false can only deny (approved.go).
//
// # The account boundary
//
// A policy believes nothing that another account has written, unless it names that account (boundary.go).
// Given a [Boundary], an Allow of a trust policy or a resource's policy admits another account only if it
// names it (names.go), lists "*", or has a pin that reads nothing of the principal. In the last two cases it sees
// only the id, account and role of that account's principal, and the other fields are absent. A Deny sees every
// field, and so does the operator's policy. Reading a field that the boundary hides is an error, even in a Deny.
//
// # Pins
//
// Anyone can rent a confidential VM, so a policy must say which workload it trusts. An Allow has such a pin if
// every way for it to be true (guarantee.go) passes through approved(), or ties env.measurement or env.image_digest
// to values that the caller does not choose (pins.go, sources.go). Apart from crossing the boundary, a pin does not
// change [Result.Allowed]. The result reports the pin, and the caller decides whether it needs one.
//
// # Budgets
//
// Work that grows with the input is counted in steps (budget.go). A statement that takes too many fails with an
// error. The policy denies if its statements together take too many, or all the evaluations of one request do.
//
// # Compiling
//
// fields.go lists all that a policy can read. document.go reads the JSON. Expressions are parsed by the expr
// library (syntax.go), and compiled here to closures (expression.go). Expr's own virtual machine cannot give the
// guarantees above: to it, nil != true.
//
// # What does not decide a request
//
// explain.go, nearest.go and wayout.go explain a result. warnings.go and corrections.go advise a policy's author.
// estimate.go, reach.go, terms.go and sharing.go say what a policy could allow, for checks on who may change what.
package policyengine
