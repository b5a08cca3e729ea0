package kbshook

import (
	"crypto/sha256"
	"errors"
	"net/http"
	"slices"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A token with an event log has 50 KB, so fewer cookies are kept than role tokens. A guest that is forgotten attests again.
const keptCookies, keptRoleTokens = 2048, 16384

// sessions is what the proxy remembers of its guests. None of it is a decision.
type sessions struct {
	byCookie   *lru.Cache[string, string]
	roleTokens *lru.Cache[sessionID, roleToken]
}

type sessionID struct {
	Role
	attestation [sha256.Size]byte
}

type roleToken struct {
	signed string
	until  time.Time
}

func newSessions() *sessions {
	s := new(sessions)
	s.byCookie, _ = lru.New[string, string](keptCookies) // fails only on a size below 1
	s.roleTokens, _ = lru.New[sessionID, roleToken](keptRoleTokens)
	return s
}

// credential looks where a KBS does, in the same order.
func (p *Proxy) credential(r *http.Request) (string, *problem) {
	if cookie, err := r.Cookie(sessionCookie); err == nil {
		if token, known := p.sessions.byCookie.Get(cookie.Value); known {
			return token, nil
		}
	}
	if token := r.Header.Get("Attestation"); token != "" { // OpenAnolis, when Authorization holds its gateway's key
		return token, nil
	}
	return bearerToken(r)
}

// decide asks about a role token as it is, and about an attestation service's token through the role.
func (p *Proxy) decide(r *http.Request, role Role, token string, resource arn.ARN) (*permit, *problem) {
	id := sessionID{role, sha256.Sum256([]byte(token))}
	session, seen := p.sessions.roleTokens.Get(id)
	if !seen || !p.now().Before(session.until) {
		// Anything but a JWT could be bare claims, which would count on the strength of our own API key.
		parsed, err := jose.ParseJWS(token)
		if err != nil {
			return nil, badToken("the token is not a JWT: " + err.Error())
		}
		if parsed.Header.Type == "at+jwt" {
			return p.ask(r, token, resource)
		}
		var refusal *problem
		if session, refusal = p.assume(r, role, token); refusal != nil {
			return nil, refusal
		}
		p.sessions.roleTokens.Add(id, session)
	}
	allowed, refusal := p.ask(r, session.signed, resource)
	if refusal != nil && refusal.status == http.StatusUnauthorized {
		p.sessions.roleTokens.Remove(id)
	}
	return allowed, refusal
}

func (p *Proxy) assume(r *http.Request, role Role, token string) (roleToken, *problem) {
	var attested, issued jose.Registered
	if err := jose.PeekClaims(token, &attested); err != nil {
		return roleToken{}, badToken("the token cannot be read: " + err.Error())
	}
	if err := p.client.sts.SignIn(r.Context()); err != nil {
		return roleToken{}, p.undecided(err)
	}
	asked := p.now()
	var answer api.Session
	err := p.client.sts.Do(r.Context(), apiclient.Call{Method: http.MethodPost, Path: "/sts/assume-role", Into: &answer, Body: api.AssumeRoleRequest{
		PrincipalID: role.PrincipalID, RoleID: role.RoleID, AttestationToken: token, Audience: p.Audience, SessionName: "kbs-proxy", Context: p.Context(r),
	}})
	if err != nil {
		return roleToken{}, p.refusalOf(err)
	}
	if err := jose.PeekClaims(answer.Token, &issued); err != nil {
		return roleToken{}, p.undecided(err)
	}
	// The session must not outlive the attestation, nor run out in the middle of a request.
	life := min(issued.ExpiresAt.Sub(issued.IssuedAt.Time)-5*time.Second, attested.ExpiresAt.Sub(issued.IssuedAt.Time)-time.Second)
	return roleToken{answer.Token, asked.Add(life)}, nil
}

// refusalOf says 401 only where attesting again can help.
func (p *Proxy) refusalOf(err error) *problem {
	refusal, _ := errors.AsType[*api.Error](err)
	if refusal == nil || refusal.DecisionID == "" || refusal.Code == api.Unavailable || refusal.Code == api.NotFound {
		return p.undecided(err)
	}
	detail := refusal.Message + " (decision " + refusal.DecisionID + ")"
	if refusal.Code == api.AttestationInvalid && !refusal.Genuine || slices.Equal(refusal.Risks, []string{"unfresh"}) {
		return badToken(detail)
	}
	return denial(detail)
}
