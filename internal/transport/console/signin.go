package console

import (
	"net/url"
	"regexp"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type signInPage struct {
	form
	// Next is the page to go to after signing in.
	Next string
	// Draft is the editor's form, URL-encoded, if the session ended while the user was editing.
	Draft string
}

// askToSignIn answers a request that has no valid session, without losing what the user was doing.
func (r *request) askToSignIn() error {
	switch {
	case r.pageName == "check":
		const message = "Your session has ended. Saving will ask you to sign in, and keep what you have typed."
		return r.writeProblems([]problem{{Message: message}})
	case r.pageName == "edit" && r.isPost():
		const message = "Your session has ended. Sign in again, and what you have typed comes back."
		return r.renderSignIn(signInPage{form: form{Error: message}, Draft: r.form.Encode()})
	case r.pageName == "" || r.isPost():
		return r.redirect(link("sign-in"))
	default:
		return r.redirect(link("sign-in", "next", r.pageName+"?"+r.http.URL.RawQuery))
	}
}

func (r *request) signInForm() error {
	return r.renderSignIn(signInPage{Next: r.param("next")})
}

func (r *request) renderSignIn(page signInPage) error {
	return r.render("sign-in", "Sign in", page)
}

func (r *request) signIn() error {
	token, credentialField, err := r.authenticate()
	if err != nil {
		r.authority = nil
		return r.renderSignIn(signInPage{
			form:  r.formWithError(credentialField, err),
			Next:  r.param("next"),
			Draft: r.form.Get("draft"),
		})
	}
	// A new CSRF token keeps one that was known before signing in from being of use.
	r.session = newSession()
	r.useToken(token)

	draft, _ := url.ParseQuery(r.form.Get("draft")) // Fields that cannot be parsed are dropped.
	if len(draft) > 0 {
		return r.reopenDraft(draft)
	}
	return r.redirect(safeNextLink(r.param("next")))
}

// authenticate exchanges the form's API key or password for a token. The token of an earlier session plays no part.
func (r *request) authenticate() (token *api.TokenResponse, credentialField string, err error) {
	wanted := api.TokenRequest{
		Audience:   api.IAM,
		Scopes:     []string{api.IAM},
		TTLSeconds: uint64(tokenLifetime.Seconds()),
	}
	if r.form.Has("api_key") {
		r.caller.Bearer = r.param("api_key")
		token, err = r.Service.Mint(r.ctx, r.caller, wanted)
		return token, "api_key", err
	}
	r.caller.Bearer = ""
	token, err = r.SignIn.Login(r.ctx, r.caller, api.LoginRequest{
		TokenRequest: wanted,
		Username:     r.param("username"),
		Password:     r.form.Get("password"),
		TOTP:         r.param("totp"),
	})
	return token, "password", err
}

// reopenDraft shows the editor with what the user had typed.
func (r *request) reopenDraft(draft url.Values) error {
	authority, err := r.Service.Authority(r.caller)
	if err != nil {
		return err
	}
	r.authority = authority
	// Signing in must not save anything, so the button that was pressed is dropped.
	draft.Del("do")
	r.form = draft
	return r.edit()
}

var pageNamePattern = regexp.MustCompile(`^[a-z]+$`)

// safeNextLink prevents an open redirect. Unless next is a page's name and a query, it leads to the overview.
func safeNextLink(next string) string {
	page, rawQuery, _ := strings.Cut(next, "?")
	query, err := url.ParseQuery(rawQuery)
	if err != nil || !pageNamePattern.MatchString(page) {
		return "./"
	}
	return "./" + page + "?" + query.Encode()
}

// signOut revokes the token, so that a copy of the cookie is of no use afterwards.
func (r *request) signOut() error {
	if err := r.Service.Revoke(r.ctx, r.caller, r.caller.Bearer, ""); err != nil {
		return err
	}
	r.session = newSession()
	return r.redirect(link("sign-in"), "You have signed out.")
}
