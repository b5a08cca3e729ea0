package sts

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	tokenType    = "at+jwt"
	maxTokenSize = 8 << 10
	cachedTokens = 16 << 10
)

// A token holds the claims of a role token or, without a Role, of a token that
// stands for its principal's bindings. It is not changed once signed.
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
	Authenticated      bool   `json:"authenticated,omitzero"`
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
	// VouchedIn is the account, or "system", in which the caller held the right to assert or relay Env.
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

	keyID string
	facts *SessionFacts
}

type confirmation struct {
	Thumbprint string `json:"jkt"`
}

// tokens signs and verifies.
type tokens struct {
	issuer       string
	strictIssuer bool // servers that share keys may each have their own URL
	keys         atomic.Pointer[signingKeys]
	verified     *lru.Cache[string, *token]
}

func newTokens(config Config) *tokens {
	t := &tokens{issuer: cmp.Or(config.Issuer, config.URL, "vouchsafe"), strictIssuer: config.Issuer != ""}
	t.verified, _ = lru.New[string, *token](cachedTokens) // fails only on a size below 1
	return t
}

// begin returns the claims of a token for the principal and any role in objects.
func (t *tokens) begin(objects Objects, audience string, now time.Time, life time.Duration) *token {
	principal := objects.Principal
	claims := &token{
		Issuer: t.issuer, Subject: principal.ID, ClientID: principal.ID, SubjectIncarnation: principal.Incarnation, Tenant: principal.Account,
		Audience: audience, ID: newTokenID(now.Add(life)), IssuedAt: now.Unix(), ExpiresAt: now.Add(life).Unix(),
	}
	if role := objects.Role; role != nil {
		claims.Role, claims.RoleIncarnation, claims.RequireProof = role.ID, role.Incarnation, role.RequireProof
	}
	claims.Epoch = objects.Revocations.latest()
	return claims
}

func (t *tokens) sign(claims *token) (string, error) {
	signed, err := t.keys.Load().signer(false, time.Unix(claims.IssuedAt, 0)).Sign(tokenType, claims)
	if err == nil && len(signed) > maxTokenSize {
		return "", api.Errorf(api.LimitExceeded, "the token would have %d bytes, and the limit is %d (8 KiB); send a smaller context or fewer claims", len(signed), maxTokenSize)
	}
	return signed, err
}

// verify checks what is fixed about a token once, and its key, expiry and audience each time.
// An empty audience is any.
func (t *tokens) verify(signed, audience string, now time.Time) (*token, error) {
	claims, seen := t.verified.Get(signed)
	if !seen {
		var err error
		if claims, err = t.open(signed, now); err != nil {
			return nil, err
		}
		t.verified.Add(strings.Clone(signed), claims)
	}
	switch {
	case t.keys.Load().verifier(claims.keyID, now) == nil:
		return claims, errors.New("the key that signed it is retired")
	case now.Unix() >= claims.ExpiresAt:
		return claims, fmt.Errorf("it expired at %s", time.Unix(claims.ExpiresAt, 0).UTC().Format(time.RFC3339))
	case audience != "" && claims.Audience != audience:
		return claims, fmt.Errorf("its audience is %q, not %q", claims.Audience, audience)
	default:
		return claims, nil
	}
}

func (t *tokens) open(signed string, now time.Time) (*token, error) {
	if len(signed) > maxTokenSize {
		return nil, fmt.Errorf("it is longer than %d bytes", maxTokenSize)
	}
	parsed, err := jose.ParseJWS(signed)
	if err != nil {
		return nil, err
	}
	key := t.keys.Load().verifier(parsed.Header.KeyID, now)
	if key == nil || parsed.Header.Type != tokenType {
		return nil, errors.New("this server did not issue it, or has retired its key")
	}
	payload, err := parsed.Verify(key)
	if err != nil {
		return nil, err
	}
	claims := &token{keyID: key.ID}
	if err := strictjson.UnmarshalOwn(payload, claims); err != nil {
		return nil, err
	}
	if t.strictIssuer && claims.Issuer != t.issuer {
		return nil, fmt.Errorf("its issuer is %q, not %q", claims.Issuer, t.issuer)
	}
	claims.facts = claims.sessionFacts()
	return claims, nil
}

// stands checks that what a token was issued to is still there.
func (t *token) stands(objects Objects, now time.Time) error {
	switch principal, role := objects.Principal, objects.Role; {
	case principal == nil || principal.Incarnation != t.SubjectIncarnation:
		return fmt.Errorf("its principal %q was deleted", t.Subject)
	case !principal.Enabled:
		return fmt.Errorf("its principal %q is disabled", t.Subject)
	case t.Role != "" && (role == nil || role.Incarnation != t.RoleIncarnation):
		return fmt.Errorf("its role %q was deleted", t.Role)
	case t.APIKeyID != "" && !objects.APIKey.liveAt(now):
		return fmt.Errorf("its API key %q was deleted, disabled or rotated, or has expired", t.APIKeyID)
	case t.APIKeyID != "" && t.Role != "" && !covers(objects.APIKey.Scopes, policyengine.AssumeRole):
		return fmt.Errorf("its API key %q no longer has the scope %s", t.APIKeyID, policyengine.AssumeRole)
	default:
		return nil
	}
}

// keyBound reports whether attestation has named the key that the token is bound to.
func (t *token) keyBound() bool {
	return t.KeyBound || t.TEEPubKey != nil
}

// query asks for what a token was issued to.
func (t *token) query() Query {
	return Query{Principal: t.Subject, Role: t.Role, APIKey: t.APIKeyVersion}
}

// CachedTokens returns how many tokens need not have their signature checked again.
func (s *Service) CachedTokens() int { return s.tokens.verified.Len() }
