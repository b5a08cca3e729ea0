package httpapi

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// forward answers a reverse proxy with 200, 401 or 403 and nothing else: nginx
// turns any other status into a 500, and Envoy can be set to allow on one.
func (s *server) forward(r *request) (any, error) {
	token := r.caller.Bearer
	decision, err := s.askForProxy(r)
	if err == nil && !decision.Allowed {
		err = &api.Error{Code: decision.Code, Message: decision.Reason, DecisionID: decision.DecisionID}
	}
	var claims struct {
		Subject string  `json:"sub"`
		Tenant  string  `json:"tenant"`
		Role    string  `json:"role"`
		Env     env.Env `json:"env"`
	}
	if err == nil {
		err = jose.PeekClaims(token, &claims) // the decision has verified it
	}
	if err != nil {
		refusal := s.refusalOf(r.echo, err)
		r.setHeader("X-Vouchsafe-Decision", cmp.Or(refusal.DecisionID, "-"))
		switch refusal.Code {
		case api.InvalidToken, api.Revoked, api.InvalidProof, api.ProofRequired, api.AttestationInvalid, api.Unauthenticated:
			r.setHeader("WWW-Authenticate", challenge(refusal.Code))
			return reply{http.StatusUnauthorized, refusal}, nil
		default:
			return reply{http.StatusForbidden, refusal}, nil
		}
	}
	// Each is always set, so that a client's own copy is overwritten.
	for name, value := range map[string]string{
		"Principal": claims.Subject, "Account": claims.Tenant, "Role": claims.Role, "Measurement": claims.Env.Measurement, "Decision": decision.DecisionID,
	} {
		r.setHeader("X-Vouchsafe-"+name, cmp.Or(value, "-"))
	}
	return decision, nil
}

func (s *server) askForProxy(r *request) (api.Decision, error) {
	if !r.comesFrom(s.TrustedProxies) {
		return api.Decision{}, api.Errorf(api.Forbidden, "only one of server.trusted_proxies may say what a client asked for")
	}
	method, host, target := r.header("X-Forwarded-Method"), r.header("X-Forwarded-Host"), r.header("X-Forwarded-Uri")
	if req := r.echo.Request(); s.Gateway.Envoy {
		_, target, _ = strings.Cut(req.RequestURI, "/authz/forward")
		method, host = req.Method, req.Host
	} else if method == "" || len(req.Header.Values("X-Forwarded-Uri")) != 1 {
		return api.Decision{}, api.Errorf(api.Forbidden, "the proxy must send one X-Forwarded-Method and one X-Forwarded-Uri; for Envoy, set forward.convention")
	}
	path, _, _ := strings.Cut(target, "?")
	question, err := s.Gateway.Map(method, host, path)
	if err != nil {
		return api.Decision{}, err
	}
	if question.Token = r.caller.Bearer; question.Token == "" {
		return api.Decision{}, api.Errorf(api.InvalidToken, "send a role token as Authorization: Bearer")
	}
	question.Context["caller_ip"], question.ProofMethod, question.ProofURL = r.caller.SourceIP, method, cmp.Or(r.header("X-Forwarded-Proto"), "https")+"://"+host+path
	// Authorization was the client's. The proxy's own credential, if it needs one, has a header to itself.
	r.caller.Bearer, r.caller.APIKey = "", r.header("X-Vouchsafe-Proxy-Key")
	s.takeAttestation(r, &question.AttestationToken)
	return s.Service.Evaluate(r.ctx, r.caller, question)
}
