package console

import (
	"cmp"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type revokePage struct {
	form
	// Draft is the revocation, in JSON, that Impact previews. The second step saves only that one.
	Draft  string
	Impact *auditquery.Impact
}

// revocationClaims has the claim for each choice of the form that is not itself a claim's name.
var revocationClaims = map[string]string{
	"token":    sts.ClaimTokenID,
	"image":    "image_digest",
	"chip":     "platform_id",
	"advisory": "advisory_ids",
}

// revoke takes two steps: it previews which sessions a revocation affects, and then saves it.
func (r *request) revoke() error {
	r.completeRevocationForm()
	what := r.param("what")
	draft, err := strictjson.Marshal(map[string]string{
		"claim":      cmp.Or(revocationClaims[what], what),
		"value":      r.param("value"),
		"account_id": r.param("account_id"),
		"reason":     r.param("reason"),
	})
	page := revokePage{form: form{Values: r.form}, Draft: string(draft)}
	if err != nil || !r.isPost() {
		return r.renderRevoke(page, err)
	}
	// If the form was changed after the preview, the user gets a new preview instead.
	wasPreviewed := r.param("draft") == page.Draft
	if r.param("do") != "revoke" || !wasPreviewed {
		page.Impact, err = r.AuditQuery.PreviewRevocation(r.ctx, r.caller, draft)
		return r.renderRevoke(page, err)
	}
	saved, err := r.Registry.Create(r.ctx, r.caller, object.Revocations, draft, "")
	if err != nil {
		return r.renderRevoke(page, err)
	}
	return r.showSaved(object.Revocations, saved, "It is revoked.")
}

// completeRevocationForm proposes the account if the user can revoke in only one, and replaces a pasted token
// with its id.
func (r *request) completeRevocationForm() {
	accounts, _ := r.authority.Reaches(object.Revocations.Action("Create"))
	if !r.isPost() && len(accounts) == 1 {
		r.form.Set("account_id", accounts[0])
	}
	token, isToken := asAccessToken(r.param("value"))
	if !isToken || r.param("what") != "token" {
		return
	}
	// The signature need not be verified, since the user could as well have typed the id.
	var claims struct {
		ID string `json:"jti"`
	}
	if err := jose.PeekClaims(token, &claims); err == nil {
		r.form.Set("value", claims.ID)
	}
}

// renderRevoke shows the form, with the error if there is one.
func (r *request) renderRevoke(page revokePage, err error) error {
	if err != nil {
		badField := "value"
		if api.CodeOf(err) == api.Forbidden || strings.Contains(err.Error(), "account") {
			badField = "account_id"
		}
		page.form = r.formWithError(badField, err)
	}
	return r.render("revoke", "Revoke", page)
}
