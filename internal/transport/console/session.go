package console

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	cookieName = "vouchsafe_console"
	// cookiePurpose keeps anything else that is sealed with the same key from passing for a cookie.
	cookiePurpose = "console session"

	tokenLifetime = time.Hour
	// renewWithin is how long before its expiry a token is renewed.
	renewWithin = 20 * time.Minute
	// maxNoticeBytes keeps the cookie within the size that browsers accept.
	maxNoticeBytes = 1500
)

// A session is the cookie's content, before sealing. One without a token protects the sign-in form.
type session struct {
	Token     string    `json:"token,omitzero"`
	ExpiresAt time.Time `json:"ends,omitzero"`
	// CSRF is the token that each posted form must repeat.
	CSRF string `json:"csrf"`
	// Notices are shown once, on the next page.
	Notices []string `json:"notices,omitzero"`
}

func newSession() session {
	return session{CSRF: rand.Text()}
}

// setNotices keeps as many notices as fit in the cookie.
func (s *session) setNotices(notices []string) {
	s.Notices = nil
	size := 0
	for i, notice := range notices {
		encoded, _ := strictjson.Marshal(notice) // A string always encodes.
		size += len(encoded)
		if size > maxNoticeBytes {
			s.Notices = append(s.Notices, fmt.Sprintf("There are %d more warnings.", len(notices)-i))
			return
		}
		s.Notices = append(s.Notices, notice)
	}
}

// resumeSession reads the cookie, and finds out who is signed in, if anyone.
func (r *request) resumeSession() error {
	r.session = r.readCookie()
	if r.session.CSRF == "" {
		r.session = newSession()
		// A POST from another site comes without the cookie. Setting a new one would end the user's session.
		if !r.isPost() {
			r.setCookie()
		}
	}
	if r.session.Token == "" {
		return nil
	}
	r.caller.Bearer = r.session.Token
	r.renewIfDue()

	authority, err := r.Service.Authority(r.caller)
	if api.CodeOf(err) == api.Unauthenticated {
		// The token has expired or was revoked, so nobody is signed in.
		r.caller.Bearer = ""
		return nil
	}
	if err != nil {
		return err
	}
	r.authority = authority
	return nil
}

// readCookie returns the zero session unless the request has a cookie that this server has sealed.
func (r *request) readCookie() session {
	cookie, err := r.http.Cookie(cookieName)
	if err != nil {
		return session{}
	}
	sealed, err := base64.RawURLEncoding.DecodeString(cookie.Value)
	if err != nil {
		return session{}
	}
	plain, err := r.sealer.Open(sealed, cookiePurpose)
	if err != nil {
		return session{}
	}
	var s session
	if err := strictjson.UnmarshalOwn(plain, &s); err != nil {
		return session{}
	}
	return s
}

// renewIfDue replaces a token that expires soon. If that fails, the old token is used until it expires.
func (r *request) renewIfDue() {
	// Renewing revokes the old token, so it is not done on a POST, where the browser may not take the new cookie.
	if r.isPost() || r.session.ExpiresAt.Sub(r.Now()) >= renewWithin {
		return
	}
	renewed, err := r.Service.Renew(r.ctx, r.caller)
	if err != nil {
		return
	}
	r.useToken(renewed)
}

// useToken makes a token the credential of this request and of later ones.
func (r *request) useToken(token *api.TokenResponse) {
	r.caller.Bearer = token.AccessToken
	r.session.Token = token.AccessToken
	r.session.ExpiresAt = r.Now().Add(time.Duration(token.ExpiresIn) * time.Second)
	r.setCookie()
}

// setCookie seals the session into the response, in place of any cookie that was set before.
// The cookie has no path, so the browser limits it to the folder in which it found the console.
func (r *request) setCookie() {
	plain, _ := strictjson.Marshal(r.session) // It has only text and a time.
	r.writer.Header().Del("Set-Cookie")
	http.SetCookie(r.writer, &http.Cookie{
		Name:     cookieName,
		Value:    base64.RawURLEncoding.EncodeToString(r.sealer.Seal(plain, cookiePurpose)),
		HttpOnly: true,
		Secure:   !r.isLocalHTTP(),
		SameSite: http.SameSiteStrictMode,
	})
}

// isLocalHTTP reports whether the browser is on this machine and uses no TLS. Only then may the cookie go
// without the Secure attribute.
func (r *request) isLocalHTTP() bool {
	if !r.Loopback || r.http.Header.Get("X-Forwarded-Proto") == "https" {
		return false
	}
	host := (&url.URL{Host: r.http.Host}).Hostname()
	if host == "localhost" {
		return true
	}
	address, err := netip.ParseAddr(host)
	return err == nil && address.IsLoopback()
}
