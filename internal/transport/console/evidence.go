package console

import (
	"cmp"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type inspectPage struct {
	form
	*operator.Inspection
	// Token is set for one of our own.
	Token *api.Introspection
}

// ownToken returns the text without its white space if it has the form of one of our tokens.
func ownToken(text string) (string, bool) {
	token := strings.Join(strings.Fields(text), "")
	parsed, err := jose.ParseJWS(token)
	return token, err == nil && parsed.Header.Type == "at+jwt"
}

func (v *visit) inspect() (err error) {
	page := inspectPage{form: form{Values: v.form}}
	switch token, ours := ownToken(v.get("evidence")); {
	case !v.posted():
	case ours:
		page.Inspection, page.Token, err = v.inspectToken(token)
	default:
		page.Inspection, err = v.Operator.Inspect(v.ctx, v.caller, operator.Evidence{Evidence: v.get("evidence"), Certificate: v.get("certificate")})
	}
	if err != nil {
		page.form = v.failedAt("evidence", err)
	}
	return v.render("inspect", "Inspect evidence", page)
}

func (v *visit) inspectToken(token string) (*operator.Inspection, *api.Introspection, error) {
	about, err := v.Service.Introspect(v.ctx, v.caller, token)
	if err != nil || !about.Active {
		return nil, nil, cmp.Or(err, error(api.Errorf(api.InvalidRequest, "the token has ended, is not this server's, or is not yours to see")))
	}
	found := new(operator.Inspection)
	if about.Env != nil {
		found.Env = new(env.Env)
		err = strictjson.UnmarshalOwn(about.Env, found.Env)
	}
	return found, &about, err
}

type revokePage struct {
	form
	// Impact is that of the Draft, which is what the second step saves.
	Impact *auditquery.Impact
	Draft  string
}

var revocable = map[string]string{"token": sts.ClaimTokenID, "image": "image_digest", "chip": "platform_id", "advisory": "advisory_ids"}

func (v *visit) revoke() error {
	page := revokePage{form: form{Values: v.form}}
	if accounts, _ := v.authority.Reaches(iam.Revocations.Action("Create")); !v.posted() && len(accounts) == 1 {
		v.form.Set("account_id", accounts[0])
	}
	var claims struct {
		ID string `json:"jti"`
	}
	if token, ours := ownToken(v.get("value")); ours && v.get("what") == "token" && jose.PeekClaims(token, &claims) == nil {
		v.form.Set("value", claims.ID)
	}
	draft, err := strictjson.Marshal(map[string]string{
		"claim": cmp.Or(revocable[v.get("what")], v.get("what")), "value": v.get("value"), "account_id": v.get("account_id"), "reason": v.get("reason"),
	})
	switch page.Draft = string(draft); {
	case !v.posted() || err != nil:
	case v.get("do") == "revoke" && v.get("draft") == page.Draft:
		var saved *iam.Entry
		if saved, err = v.Registry.Create(v.ctx, v.caller, iam.Revocations, draft, ""); err == nil {
			return v.showSaved(iam.Revocations, saved, "It is revoked.")
		}
	default:
		page.Impact, err = v.AuditQuery.PreviewRevocation(v.ctx, v.caller, draft)
	}
	if err != nil {
		page.form = v.failedAt(map[bool]string{true: "account_id", false: "value"}[api.CodeOf(err) == api.Forbidden || strings.Contains(err.Error(), "account")], err)
	}
	return v.render("revoke", "Revoke", page)
}
