package console

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	cookieName, cookiePurpose = "vouchsafe_console", "console session"
	tokenLife, renewWithin    = time.Hour, 20 * time.Minute
)

// A session is the cookie's content, before sealing. One without a token protects the sign-in form.
type session struct {
	Token   string    `json:"token,omitzero"`
	Ends    time.Time `json:"ends,omitzero"`
	CSRF    string    `json:"csrf"`
	Notices []string  `json:"notices,omitzero"`
}

// leave keeps as many notices as a cookie has room for.
func (s *session) leave(notices []string) {
	const room = 1500
	s.Notices = nil
	size := 0
	for i, notice := range notices {
		encoded, _ := strictjson.Marshal(notice) // a string always encodes
		if size += len(encoded); size > room {
			s.Notices = append(s.Notices, fmt.Sprintf("There are %d more warnings.", len(notices)-i))
			return
		}
		s.Notices = append(s.Notices, notice)
	}
}

// resume reads the cookie, and finds who is signed in.
func (v *visit) resume() error {
	if cookie, err := v.r.Cookie(cookieName); err == nil {
		sealed, _ := base64.RawURLEncoding.DecodeString(cookie.Value) // what is not ours is no session
		plain, _ := v.sealer.Open(sealed, cookiePurpose)
		_ = strictjson.UnmarshalOwn(plain, &v.session)
	}
	if v.session.CSRF == "" {
		if v.session = (session{CSRF: rand.Text()}); !v.posted() { // another site's form must not end a session
			v.keep()
		}
	}
	if v.session.Token == "" {
		return nil
	}
	// Renewing ends the old token, so it happens only where the browser is sure to take the new one.
	if v.caller.Bearer = v.session.Token; v.session.Ends.Sub(v.Now()) < renewWithin && !v.posted() {
		if renewed, err := v.Service.Renew(v.ctx, v.caller); err == nil {
			v.use(renewed)
		}
	}
	var err error
	if v.authority, err = v.Service.Authority(v.caller); api.CodeOf(err) == api.Unauthenticated {
		v.caller.Bearer, err = "", nil
	}
	return err
}

func (v *visit) use(token *api.TokenResponse) {
	v.caller.Bearer, v.session.Token, v.session.Ends = token.AccessToken, token.AccessToken, v.Now().Add(time.Duration(token.ExpiresIn)*time.Second)
	v.keep()
}

// keep sets the cookie. With no path, the browser limits it to the folder in which it found the console.
func (v *visit) keep() {
	plain, _ := strictjson.Marshal(v.session) // it has only text and a time
	host := (&url.URL{Host: v.r.Host}).Hostname()
	address, _ := netip.ParseAddr(host)
	local := v.Loopback && (host == "localhost" || address.IsLoopback()) && v.r.Header.Get("X-Forwarded-Proto") != "https"
	v.w.Header().Del("Set-Cookie")
	http.SetCookie(v.w, &http.Cookie{
		Name: cookieName, Value: base64.RawURLEncoding.EncodeToString(v.sealer.Seal(plain, cookiePurpose)), HttpOnly: true, Secure: !local, SameSite: http.SameSiteStrictMode,
	})
}

type signInPage struct {
	form
	// Next is the page to go on to, and Draft what had been typed there when the session ended.
	Next, Draft string
}

func (v *visit) askToSignIn() error {
	switch {
	case v.name == "check":
		return v.answerProblems([]problem{{Message: "Your session has ended. Saving will ask you to sign in, and keep what you have typed."}})
	case v.name == "edit" && v.posted():
		return v.render("sign-in", "Sign in", signInPage{form: form{Error: "Your session has ended. Sign in again, and what you have typed comes back."}, Draft: v.form.Encode()})
	case v.name == "" || v.posted():
		return v.redirect(link("sign-in"))
	default:
		return v.redirect(link("sign-in", "next", v.name+"?"+v.r.URL.RawQuery))
	}
}

func (v *visit) signInForm() error {
	return v.render("sign-in", "Sign in", signInPage{Next: v.get("next")})
}

func (v *visit) signIn() error {
	wanted := api.TokenRequest{Audience: api.IAM, Scopes: []string{api.IAM}, TTLSeconds: uint64(tokenLife.Seconds())}
	var token *api.TokenResponse
	var err error
	field := "password"
	if v.caller.Bearer = ""; v.form.Has("api_key") {
		field, v.caller.Bearer = "api_key", v.get("api_key")
		token, err = v.Service.Mint(v.ctx, v.caller, wanted)
	} else {
		token, err = v.SignIn.Login(v.ctx, v.caller, api.LoginRequest{TokenRequest: wanted, Username: v.get("username"), Password: v.form.Get("password"), TOTP: v.get("totp")})
	}
	if err != nil {
		v.authority = nil
		return v.render("sign-in", "Sign in", signInPage{v.failedAt(field, err), v.get("next"), v.form.Get("draft")})
	}
	v.session = session{CSRF: rand.Text()}
	v.use(token)
	if draft, _ := url.ParseQuery(v.form.Get("draft")); len(draft) > 0 { // what cannot be read is no draft
		if v.authority, err = v.Service.Authority(v.caller); err != nil {
			return err
		}
		draft.Del("do")
		v.form = draft
		return v.edit()
	}
	page, query, _ := strings.Cut(v.get("next"), "?")
	if arguments, err := url.ParseQuery(query); err == nil && page != "" && strings.Trim(page, "abcdefghijklmnopqrstuvwxyz") == "" {
		return v.redirect("./" + page + "?" + arguments.Encode())
	}
	return v.redirect("./")
}

func (v *visit) signOut() error {
	if err := v.Service.Revoke(v.ctx, v.caller, v.caller.Bearer, ""); err != nil {
		return err
	}
	v.session = session{CSRF: rand.Text()}
	return v.redirect(link("sign-in"), "You have signed out.")
}
