package api

import (
	"errors"
	"fmt"
)

// A Code names a kind of error or denial. Programs should go by it, not by the sentence.
type Code string

// Codes of a refused assume-role. [RiskNotAccepted], [TrustDenied] and [Revoked] also end an evaluation.
const (
	AttestationInvalid Code = "attestation_invalid"
	RiskNotAccepted    Code = "risk_not_accepted"
	TrustDenied        Code = "trust_denied"
	Revoked            Code = "revoked"
	// InvalidProof and ProofRequired are about DPoP, here and in an evaluation.
	InvalidProof  Code = "invalid_dpop_proof"
	ProofRequired Code = "proof_required"
	// Unauthenticated is about the caller's own credential.
	Unauthenticated Code = "unauthenticated"
)

// Further codes of a denied evaluation.
const (
	AccessDenied       Code = "access_denied"
	ResourceDenied     Code = "resource_denied"
	CrossAccountDenied Code = "cross_account_denied"
	GuardrailDenied    Code = "guardrail_denied"
	ScopeDenied        Code = "scope_denied"
)

// Codes of other errors.
const (
	InvalidRequest Code = "invalid_request"
	// InvalidToken is about the token that an evaluation asks about.
	InvalidToken Code = "invalid_token"
	// InvalidTarget is about the audience of a token exchange.
	InvalidTarget      Code = "invalid_target"
	LimitExceeded      Code = "limit_exceeded"
	BodyTooLarge       Code = "body_too_large"
	Forbidden          Code = "forbidden"
	NotFound           Code = "not_found"
	MethodNotAllowed   Code = "method_not_allowed"
	AlreadyExists      Code = "already_exists"
	InUse              Code = "in_use"
	PreconditionFailed Code = "precondition_failed"
	RateLimited        Code = "rate_limited"
	Unavailable        Code = "unavailable"
	Internal           Code = "internal"
)

// An Error is a request that was refused or failed.
type Error struct {
	Message string `json:"error"`
	Code    Code   `json:"code"`
	// DecisionID names the audit record, if there is one.
	DecisionID string `json:"decision_id,omitzero"`
	// Risks are those that a role did not accept.
	Risks []string `json:"risks,omitzero"`
	// RetryAfter is how many seconds to wait, with [RateLimited].
	RetryAfter int `json:"retry_after,omitzero"`
	// Genuine is set with [AttestationInvalid] if an issuer's token is genuine and in force, and
	// its verdict is what is refused. Attesting again will then not help.
	Genuine bool `json:"genuine,omitzero"`
}

func (e *Error) Error() string { return e.Message }

// Errorf returns an [*Error].
func Errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// CodeOf returns the code of the [*Error] in err's chain, or "".
func CodeOf(err error) Code {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return ""
}
