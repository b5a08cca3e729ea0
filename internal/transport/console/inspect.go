package console

import (
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type inspectPage struct {
	form
	*operator.Inspection
	// Token is set if the text was a token of this server.
	Token *api.Introspection
}

// asAccessToken returns a pasted text without its white space, and whether it looks like one of Vouchsafe's
// tokens. It verifies nothing.
func asAccessToken(text string) (token string, ok bool) {
	token = strings.Join(strings.Fields(text), "")
	parsed, err := jose.ParseJWS(token)
	return token, err == nil && parsed.Header.Type == "at+jwt"
}

func (r *request) inspect() error {
	page := inspectPage{form: form{Values: r.form}}
	if r.isPost() {
		var err error
		page.Inspection, page.Token, err = r.inspectPastedText()
		if err != nil {
			page.form = r.formWithError("evidence", err)
		}
	}
	return r.render("inspect", "Inspect evidence", page)
}

func (r *request) inspectPastedText() (*operator.Inspection, *api.Introspection, error) {
	if token, isToken := asAccessToken(r.param("evidence")); isToken {
		return r.inspectToken(token)
	}
	evidence := operator.Evidence{Evidence: r.param("evidence"), Certificate: r.param("certificate")}
	inspection, err := r.Operator.Inspect(r.ctx, r.caller, evidence)
	return inspection, nil, err
}

func (r *request) inspectToken(token string) (*operator.Inspection, *api.Introspection, error) {
	introspection, err := r.Service.Introspect(r.ctx, r.caller, token)
	if err != nil {
		return nil, nil, err
	}
	if !introspection.Active {
		return nil, nil, api.Errorf(api.InvalidRequest,
			"the token has ended, is not this server's, or is not yours to see")
	}
	inspection := new(operator.Inspection)
	if introspection.Env != nil {
		inspection.Env = new(env.Env)
		if err := strictjson.UnmarshalOwn(introspection.Env, inspection.Env); err != nil {
			return nil, nil, err
		}
	}
	return inspection, &introspection, nil
}
