package httpapi

import (
	"cmp"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

func (s *server) token(r *request) (any, error) {
	req, err := decode[api.TokenRequest](r)
	if err != nil {
		return nil, err
	}
	return s.SignIn.Token(r.ctx, r.caller, r.certificate(), req)
}

// A loginBody accepts principal_id as another name for username.
type loginBody struct {
	api.LoginRequest
	PrincipalID string `json:"principal_id"`
}

// login takes the name and password from Basic authentication, or else from the body.
func (s *server) login(r *request) (any, error) {
	req, err := decodeKnown[loginBody](r)
	if err != nil {
		return nil, err
	}
	if name, password, isBasic := r.echo.Request().BasicAuth(); isBasic {
		req.Username = name
		req.Password = password
	}
	req.Username = cmp.Or(req.Username, req.PrincipalID)
	req.TOTP = cmp.Or(req.TOTP, r.header("X-TOTP"))
	return s.SignIn.Login(r.ctx, r.caller, req.LoginRequest)
}

func (s *server) logout(r *request) (any, error) {
	if r.caller.Bearer == "" {
		return nil, api.Errorf(api.Unauthenticated, "send the token to end as Authorization: Bearer")
	}
	return nil, s.Service.Revoke(r.ctx, r.caller, r.caller.Bearer, "")
}
