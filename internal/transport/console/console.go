// Package console serves the web console. It calls the same core as the API, as the
// principal who has signed in, and has no right and no rule of its own.
//
// It guarantees that other people's text stays text; that a page loads nothing from elsewhere;
// that no other site can make it act; and that its cookie is of no use at the API. Every page is
// directly under one folder and every link is relative, so it works behind any prefix.
package console

import (
	"bytes"
	"context"
	"crypto/subtle"
	"embed"
	"errors"
	"io/fs"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/seal"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

//go:embed pages/*.html assets
var files embed.FS

// Config holds the core.
type Config struct {
	Service    *sts.Service
	Registry   *iam.Registry
	SignIn     *signin.Service
	AuditQuery *auditquery.Service
	Operator   *operator.Operator
	// DataKey has 32 bytes, and seals the cookie.
	DataKey []byte
	// Loopback is set if the server has no TLS and only this machine can reach it.
	Loopback bool
	// Status gives the HTTP status of a refusal.
	Status func(api.Code) int
	Now    func() time.Time
	Log    *slog.Logger
}

// A Console is safe for concurrent use.
type Console struct {
	Config
	sealer seal.Sealer
}

// New returns a console.
func New(config Config) *Console { return &Console{config, seal.New(config.DataKey)} }

// A visit is one request.
type visit struct {
	*Console
	w       http.ResponseWriter
	r       *http.Request
	ctx     context.Context
	name    string
	form    url.Values // the query, or what was posted
	session session
	caller  sts.Caller
	// authority is nil until someone has signed in.
	authority *sts.Authority
	status    int
}

var pages = map[string]func(*visit) error{
	"GET ": (*visit).overview, "GET sign-in": (*visit).signInForm, "POST sign-in": (*visit).signIn, "POST sign-out": (*visit).signOut,
	"GET profile": (*visit).profile, "POST profile": (*visit).changeProfile,
	"GET list": (*visit).list, "GET object": (*visit).object, "POST object": (*visit).actOnObject, "GET confirm": (*visit).confirm,
	"GET edit": (*visit).editForm, "POST edit": (*visit).edit, "POST check": (*visit).check,
	"GET decision": (*visit).decision, "GET release": (*visit).release, "POST release": (*visit).release,
	"GET audit": (*visit).audit, "GET audit.csv": (*visit).auditCSV, "GET trail": (*visit).trail,
	"GET inspect": (*visit).inspect, "POST inspect": (*visit).inspect, "GET revoke": (*visit).revoke, "POST revoke": (*visit).revoke,
}

const securityPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"

// Serve answers for one page. The caller has the request's origin, and no credential.
func (c *Console) Serve(w http.ResponseWriter, r *http.Request, page string, caller sts.Caller) {
	for name, value := range map[string]string{
		"Content-Security-Policy": securityPolicy, "X-Content-Type-Options": "nosniff", "Referrer-Policy": "same-origin", "Cache-Control": "no-store",
		"Cross-Origin-Opener-Policy": "same-origin",
	} {
		w.Header().Set(name, value)
	}
	if content, err := fs.ReadFile(files, "assets/"+page); err == nil {
		w.Header().Set("Cache-Control", "max-age=300")
		http.ServeContent(w, r, page, time.Time{}, bytes.NewReader(content))
		return
	}
	v := &visit{Console: c, w: w, r: r, ctx: r.Context(), name: page, caller: caller, status: http.StatusOK}
	if err := v.serve(); err != nil {
		v.fail(err)
	}
}

func (v *visit) serve() error {
	if err := v.r.ParseForm(); err != nil {
		return api.Errorf(api.InvalidRequest, "the form cannot be read")
	}
	if v.form = v.r.Form; v.posted() {
		v.form = v.r.PostForm
	}
	show := pages[strings.Replace(v.r.Method, http.MethodHead, http.MethodGet, 1)+" "+v.name]
	switch err := v.resume(); {
	case err != nil:
		return err
	case show == nil:
		return api.Errorf(api.NotFound, "there is no such page")
	case v.posted() && (new(http.CrossOriginProtection).Check(v.r) != nil || subtle.ConstantTimeCompare([]byte(v.form.Get("csrf")), []byte(v.session.CSRF)) != 1):
		return api.Errorf(api.Forbidden, "the form did not come from this console, or is from before you signed in; go back, copy what you typed, and load the page again")
	case v.authority == nil && v.name != "sign-in":
		return v.askToSignIn()
	default:
		return show(v)
	}
}

func (v *visit) posted() bool { return v.r.Method == http.MethodPost }

// get returns a field without the space around it.
func (v *visit) get(name string) string { return strings.TrimSpace(v.form.Get(name)) }

// refusal returns an error as its reader may see it, and makes its status the page's.
func (v *visit) refusal(err error) *api.Error {
	refusal, refused := errors.AsType[*api.Error](err)
	if !refused {
		v.Log.Error("a page of the console failed", "page", v.name, "request_id", v.caller.RequestID, "cause", err)
		refusal = api.Errorf(api.Unavailable, "the server cannot do this now; its log has the cause")
	}
	v.status = v.Status(refusal.Code)
	return refusal
}

func (v *visit) fail(err error) {
	refusal := v.refusal(err)
	if err := v.render("error", http.StatusText(v.status), refusal); err != nil {
		http.Error(v.w, refusal.Message, v.status)
	}
}

// link returns a page's relative URL. The arguments are names and values in turn, and empty values are left out.
func link(page string, arguments ...string) string {
	query := url.Values{}
	for i := 0; i < len(arguments); i += 2 {
		if arguments[i+1] != "" {
			query.Set(arguments[i], arguments[i+1])
		}
	}
	return strings.TrimSuffix("./"+page+"?"+query.Encode(), "?")
}

// redirect sends the browser on, with some notices for the page that it comes to.
func (v *visit) redirect(to string, notices ...string) error {
	v.session.leave(notices)
	v.keep()
	v.w.Header().Set("Location", to) // http.Redirect would make it absolute, and lose a gateway's prefix
	v.w.WriteHeader(http.StatusSeeOther)
	return nil
}

// may reports whether the principal could hold an action anywhere, so that a page offers only what might work.
func (v *visit) may(action string) bool {
	if v.authority == nil {
		return false
	}
	accounts, everywhere := v.authority.Reaches(action)
	return everywhere || accounts != nil
}
