package sts

import (
	"encoding/binary"
	"encoding/json"
	"time"

	"github.com/google/uuid"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// A token has the claims of a role token or, without a Role, of a token that
// carries the rights of its principal's bindings. It is not changed once signed.
type token struct {
	Issuer    string `json:"iss"`
	Subject   string `json:"sub"`
	Audience  string `json:"aud"`
	Tenant    string `json:"tenant"`
	ID        string `json:"jti"`
	IssuedAt  int64  `json:"iat"`
	ExpiresAt int64  `json:"exp"`
	// Incarnations of the principal and the role.
	SubjectIncarnation string `json:"sub_inc,omitzero"`
	RoleIncarnation    string `json:"role_inc,omitzero"`
	// Authenticated is set if the principal showed a credential of its own, and not only attestation.
	Authenticated bool `json:"authenticated,omitzero"`
	// Epoch is the sequence of the last revocation of any principal or role before this token.
	Epoch int64 `json:"epoch,omitzero"`
	// RevokedIn are the other accounts that had revoked the token which this one was exchanged for.
	RevokedIn []string `json:"revoked_in,omitzero"`

	Role         string          `json:"role,omitzero"`
	SessionName  string          `json:"session_name,omitzero"`
	Env          *env.Env        `json:"env,omitzero"`
	Custom       map[string]any  `json:"custom,omitzero"`
	SourceIP     string          `json:"source_ip,omitzero"`
	Confirmation confirmation    `json:"cnf,omitzero"`
	TEEPubKey    json.RawMessage `json:"tee_pubkey,omitzero"`
	// KeyBound is set if attestation named the key in Confirmation, and TEEPubKey does not show that.
	KeyBound bool `json:"key_bound,omitzero"`
	// VouchedIn is the account, or "system", in which the caller had permission to assert or relay Env.
	VouchedIn string `json:"vouched_in,omitzero"`

	Scopes        []string `json:"scopes,omitzero"`
	APIKeyID      string   `json:"api_key_id,omitzero"`
	APIKeyVersion string   `json:"key_ver,omitzero"`
	// Method is how the principal signed in, at AuthTime.
	Method   string `json:"method,omitzero"`
	AuthTime int64  `json:"auth_time,omitzero"`

	// These two are for others who verify the token: RFC 9068 wants the first.
	ClientID     string `json:"client_id"`
	RequireProof bool   `json:"require_proof,omitzero"`

	// These two are set when a token is verified, and cached with it.
	keyID string
	facts *SessionFacts
}

type confirmation struct {
	Thumbprint string `json:"jkt"`
}

// isKeyBound reports whether attestation has named the key that the token is bound to.
func (t *token) isKeyBound() bool {
	return t.KeyBound || t.TEEPubKey != nil
}

// query asks for what a token was issued to.
func (t *token) query() Query {
	return Query{Principal: t.Subject, Role: t.Role, APIKey: t.APIKeyVersion}
}

const (
	// tokenIDVersion is the UUID version for custom layouts.
	tokenIDVersion = 8
	// A token's id begins with its expiry, in this many bytes.
	tokenIDExpirySize = 6
)

// newTokenID returns a UUID that begins with the token's expiry, so that its revocation can be deleted after that.
func newTokenID(expiry time.Time) string {
	id := uuid.New()
	seconds := binary.BigEndian.AppendUint64(nil, uint64(expiry.Unix()))
	copy(id[:tokenIDExpirySize], seconds[len(seconds)-tokenIDExpirySize:])
	// The version is the high half of byte 6.
	id[6] = id[6]&0x0f | tokenIDVersion<<4
	return id.String()
}

// TokenExpiry returns when the token with this "jti" expires, if it has the form of ours.
func TokenExpiry(tokenID string) (expiry time.Time, ours bool) {
	id, err := uuid.Parse(tokenID)
	if err != nil || id.Version() != tokenIDVersion || id.String() != tokenID {
		return time.Time{}, false
	}
	var seconds [8]byte
	copy(seconds[len(seconds)-tokenIDExpirySize:], id[:tokenIDExpirySize])
	return time.Unix(int64(binary.BigEndian.Uint64(seconds[:])), 0).UTC(), true
}
