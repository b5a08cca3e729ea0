package sts

import (
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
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
	// Epoch is the sequence of the last revocation of the principal or role before this token.
	Epoch int64 `json:"epoch,omitzero"`

	Role         string          `json:"role,omitzero"`
	SessionName  string          `json:"session_name,omitzero"`
	Env          *env.Env        `json:"env,omitzero"`
	Custom       map[string]any  `json:"custom,omitzero"`
	SourceIP     string          `json:"source_ip,omitzero"`
	Confirmation confirmation    `json:"cnf,omitzero"`
	TEEPubKey    json.RawMessage `json:"tee_pubkey,omitzero"`

	Scopes   []string `json:"scopes,omitzero"`
	APIKeyID string   `json:"api_key_id,omitzero"`
}

type confirmation struct {
	Thumbprint string `json:"jkt"`
}

// tokens signs and verifies.
type tokens struct {
	issuer   string
	signer   *jose.PrivateKey
	keys     map[string]*jose.PublicKey
	keySet   []byte
	verified *lru.Cache[string, *token]
}

func newTokens(issuer string, signers []crypto.Signer) (*tokens, error) {
	t := &tokens{issuer: issuer, keys: map[string]*jose.PublicKey{}}
	var public []*jose.PublicKey
	for i, signer := range signers {
		key, err := jose.NewPrivateKey(signer)
		if err != nil {
			return nil, fmt.Errorf("signing key %d: %w", i, err)
		}
		if i == 0 {
			t.signer = key
		}
		t.keys[key.Public.ID], public = key.Public, append(public, key.Public)
	}
	var errSet, errCache error
	t.keySet, errSet = jose.KeySet(public)
	t.verified, errCache = lru.New[string, *token](cachedTokens)
	return t, errors.Join(errSet, errCache)
}

// begin returns the claims of a token for the principal and any role in objects.
func (t *tokens) begin(objects Objects, audience string, now time.Time, life time.Duration) *token {
	principal := objects.Principal
	claims := &token{
		Issuer: t.issuer, Subject: principal.ID, SubjectIncarnation: principal.Incarnation, Tenant: principal.Account,
		Audience: audience, ID: newTokenID(now.Add(life)), IssuedAt: now.Unix(), ExpiresAt: now.Add(life).Unix(),
	}
	if role := objects.Role; role != nil {
		claims.Role, claims.RoleIncarnation = role.ID, role.Incarnation
	}
	claims.Epoch = objects.Revocations.epoch(claims.Subject, claims.Role)
	return claims
}

func (t *tokens) sign(claims *token) (string, error) {
	signed, err := t.signer.Sign(tokenType, claims)
	if err == nil && len(signed) > maxTokenSize {
		return "", api.Errorf(api.LimitExceeded, "the token would have %d bytes, and the limit is %d (8 KiB); send a smaller context or fewer claims", len(signed), maxTokenSize)
	}
	return signed, err
}

// verify checks what is fixed about a token once, and its expiry and audience each time.
func (t *tokens) verify(signed, audience string, now time.Time) (*token, error) {
	claims, seen := t.verified.Get(signed)
	if !seen {
		var err error
		if claims, err = t.open(signed); err != nil {
			return nil, err
		}
		t.verified.Add(strings.Clone(signed), claims)
	}
	switch {
	case now.Unix() >= claims.ExpiresAt:
		return claims, fmt.Errorf("it expired at %s", time.Unix(claims.ExpiresAt, 0).UTC().Format(time.RFC3339))
	case claims.Audience != audience:
		return claims, fmt.Errorf("its audience is %q, not %q", claims.Audience, audience)
	default:
		return claims, nil
	}
}

func (t *tokens) open(signed string) (*token, error) {
	if len(signed) > maxTokenSize {
		return nil, fmt.Errorf("it is longer than %d bytes", maxTokenSize)
	}
	parsed, err := jose.ParseJWS(signed)
	if err != nil {
		return nil, err
	}
	key := t.keys[parsed.Header.KeyID]
	if key == nil || parsed.Header.Type != tokenType {
		return nil, errors.New("this server did not issue it")
	}
	payload, err := parsed.Verify(key)
	if err != nil {
		return nil, err
	}
	claims := new(token)
	if err := strictjson.UnmarshalOwn(payload, claims); err != nil {
		return nil, err
	}
	if claims.Issuer != t.issuer {
		return nil, fmt.Errorf("its issuer is %q, not %q", claims.Issuer, t.issuer)
	}
	return claims, nil
}

// stands checks that what a token was issued to is still there.
func (t *token) stands(objects Objects) error {
	switch principal, role := objects.Principal, objects.Role; {
	case principal == nil || principal.Incarnation != t.SubjectIncarnation:
		return fmt.Errorf("its principal %q was deleted", t.Subject)
	case !principal.Enabled:
		return fmt.Errorf("its principal %q is disabled", t.Subject)
	case t.Role != "" && (role == nil || role.Incarnation != t.RoleIncarnation):
		return fmt.Errorf("its role %q was deleted", t.Role)
	default:
		return nil
	}
}
