// Package api holds the requests, answers and error codes of the token service,
// as they are on the wire. It imports only the standard library.
package api

import (
	"encoding/json"
	"time"
)

// Audiences and scopes with a meaning of their own.
const (
	// DefaultAudience is that of a role token, and of an evaluation, that names none.
	DefaultAudience = "kbs"
	// IAM, as an audience or a scope, means all of Vouchsafe's own API.
	IAM = "iam"
)

// ChallengeLife is how long a nonce lasts.
const ChallengeLife = 5 * time.Minute

// A Challenge is a nonce for a guest to bind to its evidence, once.
type Challenge struct {
	Nonce     string    `json:"nonce"`
	ExpiresAt time.Time `json:"expires_at"`
}

// An AssumeRoleRequest asks for a role token.
type AssumeRoleRequest struct {
	// PrincipalID may be left out by a caller who has a bearer token and means itself.
	PrincipalID      string `json:"principal_id,omitzero"`
	RoleID           string `json:"role_id"`
	AttestationToken string `json:"attestation_token,omitzero"`
	// RequestedDurationSeconds is cut to the role's maximum. Zero means the default.
	RequestedDurationSeconds uint64         `json:"requested_duration_seconds,omitzero"`
	SessionName              string         `json:"session_name,omitzero"`
	Audience                 string         `json:"audience,omitzero"`
	Context                  map[string]any `json:"context,omitzero"`
}

// A Session is an assumed role.
type Session struct {
	Token string `json:"token"`
	// TokenType is "DPoP" if each use of the token needs a proof, and otherwise "Bearer".
	TokenType  string    `json:"token_type"`
	ExpiresAt  time.Time `json:"expires_at"`
	DecisionID string    `json:"decision_id"`
}

// An Access is one action on one resource.
type Access struct {
	Action   string         `json:"action,omitzero"`
	Resource string         `json:"resource,omitzero"`
	Context  map[string]any `json:"context,omitzero"`
}

// An EvaluateRequest asks whether a token's holder may have an access now.
type EvaluateRequest struct {
	Token string `json:"token,omitzero"`
	// PrincipalID, in place of Token, asks about that principal's bindings. It needs sts:EvaluatePrincipal.
	PrincipalID string         `json:"principal_id,omitzero"`
	Action      string         `json:"action,omitzero"`
	Resource    string         `json:"resource,omitzero"`
	Context     map[string]any `json:"context,omitzero"`
	Audience    string         `json:"audience,omitzero"`
	// AttestationToken gives claims to a token that has none. For one that has,
	// it must show the same workload.
	AttestationToken string `json:"attestation_token,omitzero"`
	// Proof is a DPoP proof by the token's key. ProofMethod and ProofURL are those
	// of the request that the asker got it with; by default, of this one.
	Proof       string `json:"proof,omitzero"`
	ProofMethod string `json:"proof_method,omitzero"`
	ProofURL    string `json:"proof_url,omitzero"`
	// Register comes from a key broker that registers ARNs on their first use. An ARN
	// that it could register is judged as if it had. Nothing is registered yet.
	Register *Registration `json:"register,omitzero"`
	// Explain needs iam:ExplainDecision.
	Explain bool `json:"explain,omitzero"`
}

// A Registration is what a key broker gives an ARN on its first use.
type Registration struct {
	// ARN is left out in an [EvaluateRequest].
	ARN  string            `json:"arn,omitzero"`
	Tags map[string]string `json:"tags"`
}

// A BatchRequest asks about several accesses. What one of them leaves out is
// taken from the request around it.
type BatchRequest struct {
	EvaluateRequest

	Requests []Access `json:"requests"`
}

// A Decision answers an [EvaluateRequest].
type Decision struct {
	Allowed    bool   `json:"allowed"`
	DecisionID string `json:"decision_id"`
	// Code says which step denied.
	Code Code `json:"code,omitzero"`
	// Reason is a sentence that quotes no policy.
	Reason string `json:"reason"`
	// TEEPubKey comes with an allow: it is the JWK to encrypt the resource to.
	TEEPubKey json.RawMessage `json:"tee_pubkey,omitzero"`
	// Binding, Role and Statement name what allowed an access through a binding.
	Binding   string `json:"binding,omitzero"`
	Role      string `json:"role,omitzero"`
	Statement string `json:"statement,omitzero"`
	// Register says that the broker should register the ARN, if the resource turns out to exist.
	Register bool `json:"register,omitzero"`
	// Explanation is an sts.Explanation, if one was asked for and the decision is the caller's to see.
	Explanation json.RawMessage `json:"explanation,omitzero"`
}

// A BatchResponse has one decision for each request, in order.
type BatchResponse struct {
	Results []Decision `json:"results"`
}

// A TokenRequest asks for a token in exchange for an API key, a provider's token or a client certificate.
type TokenRequest struct {
	Audience string `json:"aud"`
	// Scopes are action names, or [IAM].
	Scopes     []string `json:"scopes"`
	TTLSeconds uint64   `json:"ttl_seconds,omitzero"`
}

// A TokenResponse answers a [TokenRequest].
type TokenResponse struct {
	AccessToken string `json:"access_token"`
	TokenType   string `json:"token_type"`
	ExpiresIn   int64  `json:"expires_in"`
	ID          string `json:"jti"`
}

// A FederationRequest asks, for a role token, for one that a cloud or another service takes.
type FederationRequest struct {
	Token    string `json:"token"`
	Audience string `json:"audience"`
}

// An Introspection describes a token, as in RFC 7662. Of one that is not active it says nothing more.
type Introspection struct {
	Active       bool              `json:"active"`
	TokenType    string            `json:"token_type,omitzero"`
	Issuer       string            `json:"iss,omitzero"`
	Subject      string            `json:"sub,omitzero"`
	ClientID     string            `json:"client_id,omitzero"`
	Audience     string            `json:"aud,omitzero"`
	Scope        string            `json:"scope,omitzero"`
	ID           string            `json:"jti,omitzero"`
	IssuedAt     int64             `json:"iat,omitzero"`
	ExpiresAt    int64             `json:"exp,omitzero"`
	Confirmation map[string]string `json:"cnf,omitzero"`
	Tenant       string            `json:"tenant,omitzero"`
	Role         string            `json:"role,omitzero"`
	Env          json.RawMessage   `json:"env,omitzero"`
}

// A LoginRequest asks for a token in exchange for a password. The audience and the scope are [IAM] by default.
type LoginRequest struct {
	TokenRequest
	// Username is the principal's id.
	Username string `json:"username"`
	Password string `json:"password"`
	TOTP     string `json:"totp,omitzero"`
}

// A Secret is what a resource contains. To put one, set Value or Base64. It comes back
// as Base64 or, if the token names a key of a TEE, as a JWE for that key.
type Secret struct {
	Value      string          `json:"value,omitzero"`
	Base64     []byte          `json:"value_base64,omitzero"`
	JWE        json.RawMessage `json:"jwe,omitzero"`
	DecisionID string          `json:"decision_id,omitzero"`
}
