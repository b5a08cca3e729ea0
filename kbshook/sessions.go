package kbshook

import (
	"crypto/sha256"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	// An attestation token with an event log has 50 KB, so fewer cookies are kept than role tokens.
	// A guest that is forgotten attests again.
	maxCookies    = 2048
	maxRoleTokens = 16384

	// A role token is given up this long before it expires, so that it does not run out during a request.
	roleTokenMargin = 5 * time.Second
	// It is also given up this long before the attestation expires, which it must not outlive.
	attestationMargin = time.Second

	// accessTokenType is the "typ" of the tokens that Vouchsafe issues.
	accessTokenType = "at+jwt"
)

// sessions is what the proxy remembers of its guests. None of it is a decision.
type sessions struct {
	// byCookie has the attestation token that the KBS gave to each session cookie.
	byCookie   *lru.Cache[string, string]
	roleTokens *lru.Cache[sessionID, roleToken]
}

// A sessionID includes the role, so that a role token from one prefix is never used under another.
type sessionID struct {
	role            Role
	attestationHash [sha256.Size]byte
}

type roleToken struct {
	signed      string
	usableUntil time.Time
}

func newSessions() *sessions {
	// lru.New fails only on a size below 1.
	byCookie, _ := lru.New[string, string](maxCookies)
	roleTokens, _ := lru.New[sessionID, roleToken](maxRoleTokens)
	return &sessions{byCookie: byCookie, roleTokens: roleTokens}
}

// rememberAttestation keeps the token in the KBS's answer to "attest", for a guest that sends only its cookie.
func (s *sessions) rememberAttestation(cookie string, answer []byte) {
	var attested struct {
		Token string `json:"token"`
	}
	if err := strictjson.Unmarshal(answer, &attested); err != nil {
		return
	}
	// Without the copy, the cache would keep the request's entire Cookie header alive.
	s.byCookie.Add(strings.Clone(cookie), attested.Token)
}

// credential looks for the guest's token where a KBS does, in the same order.
func (p *Proxy) credential(r *http.Request) (string, *problem) {
	if cookie, err := r.Cookie(sessionCookie); err == nil {
		if token, known := p.sessions.byCookie.Get(cookie.Value); known {
			return token, nil
		}
	}
	// OpenAnolis uses this header when Authorization carries its gateway's key.
	if token := r.Header.Get("Attestation"); token != "" {
		return token, nil
	}
	return bearerToken(r)
}

// decide authorizes a token of Vouchsafe as it is. It first exchanges an attestation service's token
// for a role token, which it keeps for the guest's later requests.
func (p *Proxy) decide(r *http.Request, role Role, token string, resource arn.ARN) (*permit, *problem) {
	id := sessionID{role: role, attestationHash: sha256.Sum256([]byte(token))}
	session, cached := p.sessions.roleTokens.Get(id)
	if !cached || !p.now().Before(session.usableUntil) {
		// Anything but a JWT could be bare claims, which Vouchsafe would believe because of our own API key.
		parsed, err := jose.ParseJWS(token)
		if err != nil {
			return nil, badToken("the token is not a JWT: " + err.Error())
		}
		if parsed.Header.Type == accessTokenType {
			return p.authorize(r, token, resource)
		}
		var refusal *problem
		session, refusal = p.assumeRole(r, role, token)
		if refusal != nil {
			return nil, refusal
		}
		p.sessions.roleTokens.Add(id, session)
	}
	allowed, refusal := p.authorize(r, session.signed, resource)
	if refusal != nil && refusal.status == http.StatusUnauthorized {
		p.sessions.roleTokens.Remove(id)
	}
	return allowed, refusal
}

// assumeRole exchanges an attestation service's token for a role token.
func (p *Proxy) assumeRole(r *http.Request, role Role, token string) (roleToken, *problem) {
	// These claims are not verified here. They only limit how long the role token is kept.
	var attested jose.Registered
	if err := jose.PeekClaims(token, &attested); err != nil {
		return roleToken{}, badToken("the token cannot be read: " + err.Error())
	}
	if err := p.client.sts.SignIn(r.Context()); err != nil {
		return roleToken{}, p.undecided(err)
	}
	requestedAt := p.now()
	request := api.AssumeRoleRequest{
		PrincipalID:      role.PrincipalID,
		RoleID:           role.RoleID,
		AttestationToken: token,
		Audience:         p.Audience,
		SessionName:      "kbs-proxy",
		Context:          p.Context(r),
	}
	var answer api.Session
	call := apiclient.Call{Method: http.MethodPost, Path: "/sts/assume-role", Body: request, Into: &answer}
	if err := p.client.sts.Do(r.Context(), call); err != nil {
		return roleToken{}, p.assumeRoleProblem(err)
	}
	var issued jose.Registered
	if err := jose.PeekClaims(answer.Token, &issued); err != nil {
		return roleToken{}, p.undecided(err)
	}
	roleTokenLife := issued.ExpiresAt.Sub(issued.IssuedAt.Time) - roleTokenMargin
	attestationLife := attested.ExpiresAt.Sub(issued.IssuedAt.Time) - attestationMargin
	return roleToken{signed: answer.Token, usableUntil: requestedAt.Add(min(roleTokenLife, attestationLife))}, nil
}

// assumeRoleProblem translates an error of assume-role. It gives a 401 only where attesting again can help.
func (p *Proxy) assumeRoleProblem(err error) *problem {
	refusal, _ := errors.AsType[*api.Error](err)
	if refusal == nil || refusal.DecisionID == "" {
		return p.undecided(err)
	}
	if refusal.Code == api.Unavailable || refusal.Code == api.NotFound {
		// An outage, or a role that does not exist, is not the guest's fault.
		return p.undecided(err)
	}
	detail := refusal.Message + " (decision " + refusal.DecisionID + ")"
	unverified := refusal.Code == api.AttestationInvalid && !refusal.Genuine
	onlyUnfresh := slices.Equal(refusal.Risks, []string{"unfresh"})
	if unverified || onlyUnfresh {
		return badToken(detail)
	}
	return denial(detail)
}
