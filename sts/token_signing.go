package sts

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	// tokenType is the "typ" header of RFC 9068. Checking it keeps other JWTs of our keys from passing as tokens.
	tokenType    = "at+jwt"
	maxTokenSize = 8 << 10
	cachedTokens = 16 << 10
	// anyAudience makes [tokens.verify] accept every audience.
	anyAudience = ""
)

// tokens signs and verifies the service's own tokens.
type tokens struct {
	issuer string
	// strictIssuer is off by default, since servers that share keys may each have their own URL.
	strictIssuer bool
	keys         atomic.Pointer[signingKeys]
	// verified has the tokens whose signature was good. It caches nothing that can change.
	verified *lru.Cache[string, *token]
}

func newTokens(config Config) *tokens {
	verified, _ := lru.New[string, *token](cachedTokens) // fails only on a size below 1
	return &tokens{
		issuer:       cmp.Or(config.Issuer, config.URL, "vouchsafe"),
		strictIssuer: config.Issuer != "",
		verified:     verified,
	}
}

// newToken returns the claims of a token for the principal, and any role, in objects.
func (t *tokens) newToken(objects *Objects, audience string, now time.Time, life time.Duration) *token {
	principal := objects.Principal
	expiry := now.Add(life)
	claims := &token{
		Issuer:             t.issuer,
		Subject:            principal.ID,
		SubjectIncarnation: principal.Incarnation,
		ClientID:           principal.ID,
		Tenant:             principal.Account,
		Audience:           audience,
		ID:                 newTokenID(expiry),
		IssuedAt:           now.Unix(),
		ExpiresAt:          expiry.Unix(),
		Epoch:              objects.Revocations.latest(),
	}
	if role := objects.Role; role != nil {
		claims.Role = role.ID
		claims.RoleIncarnation = role.Incarnation
		claims.RequireProof = role.RequireProof
	}
	return claims
}

func (t *tokens) sign(claims *token) (string, error) {
	key := t.keys.Load().signer(ownTokens, time.Unix(claims.IssuedAt, 0))
	signed, err := key.Sign(tokenType, claims)
	if err != nil {
		return "", err
	}
	if len(signed) > maxTokenSize {
		return "", api.Errorf(api.LimitExceeded,
			"the token would have %d bytes, and the limit is %d (8 KiB); send a smaller context or fewer claims",
			len(signed), maxTokenSize)
	}
	return signed, nil
}

// verify checks a token's signature once, and its key, expiry and audience each time.
// If the signature is good it returns the claims even with an error, for the audit record.
func (t *tokens) verify(signed, audience string, now time.Time) (*token, error) {
	claims, cached := t.verified.Get(signed)
	if !cached {
		var err error
		claims, err = t.verifySignature(signed, now)
		if err != nil {
			return nil, err
		}
		// The text is copied, so that the cache does not keep the whole request in memory.
		t.verified.Add(strings.Clone(signed), claims)
	}
	if t.keys.Load().verifier(claims.keyID, now) == nil {
		return claims, errors.New("the key that signed it is retired")
	}
	if now.Unix() >= claims.ExpiresAt {
		return claims, fmt.Errorf("it expired at %s", time.Unix(claims.ExpiresAt, 0).UTC().Format(time.RFC3339))
	}
	if audience != anyAudience && claims.Audience != audience {
		return claims, fmt.Errorf("its audience is %q, not %q", claims.Audience, audience)
	}
	return claims, nil
}

func (t *tokens) verifySignature(signed string, now time.Time) (*token, error) {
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

// CachedTokens returns how many tokens need not have their signature checked again.
func (s *Service) CachedTokens() int { return s.tokens.verified.Len() }
