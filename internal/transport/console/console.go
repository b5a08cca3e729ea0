// Package console serves the web console. It calls the same core as the API, as the
// principal who has signed in, and has no permissions or access rules of its own.
//
// It guarantees that text from users is never treated as markup; that a page loads nothing from another site;
// that no other site can make it act; and that its cookie is of no use at the API. Every page is
// directly under one folder and every link is relative, so it works behind any path prefix.
package console

import (
	"bytes"
	"embed"
	"io/fs"
	"log/slog"
	"net/http"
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

// Config has the parts of the server that the console calls.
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
	// Status gives the HTTP status of an API error.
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
func New(config Config) *Console {
	return &Console{Config: config, sealer: seal.New(config.DataKey)}
}

// routes has the handler of each method and page. All but sign-in need a signed-in principal.
var routes = map[string]func(*request) error{
	"GET ":          (*request).overview,
	"GET sign-in":   (*request).signInForm,
	"POST sign-in":  (*request).signIn,
	"POST sign-out": (*request).signOut,
	"GET profile":   (*request).profile,
	"POST profile":  (*request).changeProfile,
	"GET list":      (*request).list,
	"GET object":    (*request).object,
	"POST object":   (*request).actOnObject,
	"GET confirm":   (*request).confirm,
	"GET edit":      (*request).editForm,
	"POST edit":     (*request).edit,
	"POST check":    (*request).checkPolicy,
	"GET decision":  (*request).decision,
	"GET release":   (*request).release,
	"POST release":  (*request).release,
	"GET audit":     (*request).audit,
	"GET audit.csv": (*request).auditCSV,
	"GET trail":     (*request).trail,
	"GET inspect":   (*request).inspect,
	"POST inspect":  (*request).inspect,
	"GET revoke":    (*request).revoke,
	"POST revoke":   (*request).revoke,
}

// contentSecurityPolicy forbids inline scripts, anything from another site, and framing by another page.
const contentSecurityPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; " +
	"connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"

// Serve answers a request for one page or asset. caller says where the request came from, and has no credential.
func (c *Console) Serve(w http.ResponseWriter, httpRequest *http.Request, page string, caller sts.Caller) {
	header := w.Header()
	header.Set("Content-Security-Policy", contentSecurityPolicy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "same-origin")
	header.Set("Cross-Origin-Opener-Policy", "same-origin")

	if asset, err := fs.ReadFile(files, "assets/"+page); err == nil {
		header.Set("Cache-Control", "max-age=300")
		http.ServeContent(w, httpRequest, page, time.Time{}, bytes.NewReader(asset))
		return
	}
	// A page may show a secret.
	header.Set("Cache-Control", "no-store")
	r := &request{
		Console:  c,
		writer:   w,
		http:     httpRequest,
		ctx:      httpRequest.Context(),
		pageName: page,
		caller:   caller,
		status:   http.StatusOK,
	}
	if err := r.serve(); err != nil {
		r.renderError(err)
	}
}
