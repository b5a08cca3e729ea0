package console

import (
	"context"
	"crypto/subtle"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A request is one request for a page.
type request struct {
	*Console
	writer   http.ResponseWriter
	http     *http.Request
	ctx      context.Context
	pageName string
	// form is the body of a POST, and otherwise the query.
	form    url.Values
	session session
	caller  sts.Caller
	// authority is nil unless someone is signed in.
	authority *sts.Authority
	// status is the HTTP status that the page will have.
	status int
}

// serve makes the checks that all pages share, and calls the page's handler.
func (r *request) serve() error {
	if err := r.http.ParseForm(); err != nil {
		return api.Errorf(api.InvalidRequest, "the form cannot be read")
	}
	r.form = r.http.Form
	if r.isPost() {
		// The query is ignored, so that a link cannot add fields to a form.
		r.form = r.http.PostForm
	}
	if err := r.resumeSession(); err != nil {
		return err
	}
	method := r.http.Method
	if method == http.MethodHead {
		method = http.MethodGet
	}
	handler := routes[method+" "+r.pageName]
	if handler == nil {
		return api.Errorf(api.NotFound, "there is no such page")
	}
	if r.isPost() && !r.passesCSRFChecks() {
		return api.Errorf(api.Forbidden, "the form did not come from this console, or is from before you signed in; "+
			"go back, copy what you typed, and load the page again")
	}
	if r.authority == nil && r.pageName != "sign-in" {
		return r.askToSignIn()
	}
	return handler(r)
}

// passesCSRFChecks prevents cross-site request forgery in two ways: the browser must not say that the form
// came from another origin, and the form must have the session's token.
func (r *request) passesCSRFChecks() bool {
	if err := new(http.CrossOriginProtection).Check(r.http); err != nil {
		return false
	}
	return subtle.ConstantTimeCompare([]byte(r.form.Get("csrf")), []byte(r.session.CSRF)) == 1
}

func (r *request) isPost() bool {
	return r.http.Method == http.MethodPost
}

// param returns a field of the form without the white space around it.
func (r *request) param(name string) string {
	return strings.TrimSpace(r.form.Get(name))
}

// multilineParam returns a text area's content, with "\n" for the "\r\n" that browsers send.
func (r *request) multilineParam(name string) string {
	return strings.ReplaceAll(r.form.Get(name), "\r\n", "\n")
}

// kind returns the kind of object that the form names.
func (r *request) kind() (*object.Kind, error) {
	kind := object.KindNamed(r.param("kind"))
	if kind == nil {
		return nil, api.Errorf(api.NotFound, "there is no such kind of object")
	}
	return kind, nil
}

// may reports whether the principal could be allowed an action anywhere, so that a page offers only what might
// work. It is not an access check: the core makes that for each call.
func (r *request) may(action string) bool {
	if r.authority == nil {
		return false
	}
	accounts, everywhere := r.authority.Reaches(action)
	return everywhere || accounts != nil
}

// publicError returns an error as the user may see it, and makes its status the page's.
// An internal error goes only to the log, since it may reveal details of the server.
func (r *request) publicError(err error) *api.Error {
	public, isPublic := errors.AsType[*api.Error](err)
	if !isPublic {
		r.Log.Error("a page of the console failed", "page", r.pageName, "request_id", r.caller.RequestID, "cause", err)
		public = api.Errorf(api.Unavailable, "the server cannot do this now; its log has the cause")
	}
	r.status = r.Status(public.Code)
	return public
}

func (r *request) renderError(err error) {
	public := r.publicError(err)
	if err := r.render("error", http.StatusText(r.status), public); err != nil {
		http.Error(r.writer, public.Message, r.status)
	}
}

// redirect sends the browser to a relative URL, with notices for the page there to show.
func (r *request) redirect(to string, notices ...string) error {
	r.session.setNotices(notices)
	r.setCookie()
	// http.Redirect would make the URL absolute, and so lose a gateway's prefix.
	r.writer.Header().Set("Location", to)
	r.writer.WriteHeader(http.StatusSeeOther)
	return nil
}
