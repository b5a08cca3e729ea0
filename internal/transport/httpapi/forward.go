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
	question, err := s.forwardedQuestion(r)
	if err != nil {
		return s.forwardRefusal(r, err), nil
	}
	// Authorization was the client's. The proxy's own credential, if it needs one, has a header to itself.
	r.caller.Bearer = ""
	r.caller.APIKey = r.header("X-Vouchsafe-Proxy-Key")
	s.useAttestationHeader(r, &question.AttestationToken)

	decision, err := s.Service.Evaluate(r.ctx, r.caller, question)
	if err != nil {
		return s.forwardRefusal(r, err), nil
	}
	if !decision.Allowed {
		denial := &api.Error{Code: decision.Code, Message: decision.Reason, DecisionID: decision.DecisionID}
		return s.forwardRefusal(r, denial), nil
	}
	if err := setIdentityHeaders(r, question.Token, decision.DecisionID); err != nil {
		return s.forwardRefusal(r, err), nil
	}
	return decision, nil
}

// noValue is sent in a header that would be empty.
const noValue = "-"

func (s *server) forwardRefusal(r *request, err error) statusReply {
	refusal := s.refusalOf(r.echo, err)
	r.setHeader("X-Vouchsafe-Decision", cmp.Or(refusal.DecisionID, noValue))
	switch refusal.Code {
	case api.InvalidToken, api.Revoked, api.InvalidProof, api.ProofRequired,
		api.AttestationInvalid, api.Unauthenticated:
		r.setHeader("WWW-Authenticate", authChallenge(refusal.Code))
		return statusReply{status: http.StatusUnauthorized, body: refusal}
	default:
		return statusReply{status: http.StatusForbidden, body: refusal}
	}
}

// setIdentityHeaders tells the server behind the proxy who was allowed. The decision has verified the token.
func setIdentityHeaders(r *request, verifiedToken, decisionID string) error {
	var claims struct {
		Subject string  `json:"sub"`
		Tenant  string  `json:"tenant"`
		Role    string  `json:"role"`
		Env     env.Env `json:"env"`
	}
	if err := jose.PeekClaims(verifiedToken, &claims); err != nil {
		return err
	}
	// Each is always set, so that a copy which the client forged is overwritten.
	r.setHeader("X-Vouchsafe-Principal", cmp.Or(claims.Subject, noValue))
	r.setHeader("X-Vouchsafe-Account", cmp.Or(claims.Tenant, noValue))
	r.setHeader("X-Vouchsafe-Role", cmp.Or(claims.Role, noValue))
	r.setHeader("X-Vouchsafe-Measurement", cmp.Or(claims.Env.Measurement, noValue))
	r.setHeader("X-Vouchsafe-Decision", cmp.Or(decisionID, noValue))
	return nil
}

// forwardedQuestion returns what must be decided about the request of the proxy's client.
func (s *server) forwardedQuestion(r *request) (api.EvaluateRequest, error) {
	// Anyone else could make up the method, path and URL that policies and proofs are checked against.
	if !r.comesFrom(s.TrustedProxies) {
		return api.EvaluateRequest{}, api.Errorf(api.Forbidden,
			"only one of server.trusted_proxies may say what a client asked for")
	}
	original, err := s.originalRequestOf(r)
	if err != nil {
		return api.EvaluateRequest{}, err
	}
	path, _, _ := strings.Cut(original.uri, "?")
	question, err := s.Gateway.Map(original.method, original.host, path)
	if err != nil {
		return api.EvaluateRequest{}, err
	}
	if r.caller.Bearer == "" {
		return api.EvaluateRequest{}, api.Errorf(api.InvalidToken, "send a role token as Authorization: Bearer")
	}
	scheme := cmp.Or(r.header("X-Forwarded-Proto"), "https")
	question.Token = r.caller.Bearer
	question.Context["caller_ip"] = r.caller.SourceIP
	question.ProofMethod = original.method
	question.ProofURL = scheme + "://" + original.host + path
	return question, nil
}

// An originalRequest is what a client asked of the proxy.
type originalRequest struct {
	method string
	host   string
	uri    string
}

// originalRequestOf follows only the configured convention, because a proxy lets its client forge the other.
func (s *server) originalRequestOf(r *request) (originalRequest, error) {
	req := r.echo.Request()
	if s.Gateway.Envoy {
		_, uri, _ := strings.Cut(req.RequestURI, "/authz/forward")
		return originalRequest{method: req.Method, host: req.Host, uri: uri}, nil
	}
	method := r.header("X-Forwarded-Method")
	uris := req.Header.Values("X-Forwarded-Uri")
	if method == "" || len(uris) != 1 {
		return originalRequest{}, api.Errorf(api.Forbidden,
			"the proxy must send one X-Forwarded-Method and one X-Forwarded-Uri; for Envoy, set forward.convention")
	}
	return originalRequest{method: method, host: r.header("X-Forwarded-Host"), uri: uris[0]}, nil
}
