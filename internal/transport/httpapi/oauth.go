package httpapi

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	exchangeGrant   = "urn:ietf:params:oauth:grant-type:token-exchange"
	typeAccessToken = "urn:ietf:params:oauth:token-type:access_token"
	typeJWT         = "urn:ietf:params:oauth:token-type:jwt"
	typeIDToken     = "urn:ietf:params:oauth:token-type:id_token"
	typeAttestation = "urn:vouchsafe:token-type:attestation"

	unsupportedGrant api.Code = "unsupported_grant_type"
)

func (s *server) discovery(*request) (any, error) {
	clientMethods := []string{"client_secret_basic", "client_secret_post"}
	return map[string]any{
		"issuer": s.URL, "jwks_uri": s.URL + "/.well-known/jwks.json", "authorization_endpoint": "",
		"token_endpoint": s.URL + "/oauth/token", "introspection_endpoint": s.URL + "/oauth/introspect", "revocation_endpoint": s.URL + "/oauth/revoke",

		"grant_types_supported": []string{exchangeGrant}, "response_types_supported": []string{"id_token"}, "subject_types_supported": []string{"public"},
		"claims_supported": []string{"iss", "sub", "aud", "iat", "nbf", "exp", "jti", "tenant", "principal", "role", "tee_type", "measurement", "image_digest", "risks"},

		"id_token_signing_alg_values_supported":         []string{jose.RS256, jose.ES256, jose.EdDSA},
		"dpop_signing_alg_values_supported":             jose.Algorithms(),
		"token_endpoint_auth_methods_supported":         append([]string{"none"}, clientMethods...),
		"revocation_endpoint_auth_methods_supported":    append([]string{"none"}, clientMethods...),
		"introspection_endpoint_auth_methods_supported": clientMethods,
	}, nil
}

func (s *server) authzenDiscovery(*request) (any, error) {
	return map[string]string{
		"policy_decision_point": s.URL, "access_evaluation_endpoint": s.URL + "/access/v1/evaluation", "access_evaluations_endpoint": s.URL + "/access/v1/evaluations",
	}, nil
}

// oauth gives a handler OAuth's forms, client credentials and errors. A client's secret is an API key.
func (s *server) oauth(handle func(*request, url.Values) (any, error)) func(*request) (any, error) {
	return func(r *request) (any, error) {
		form, err := readForm(r)
		var body any
		if err == nil {
			body, err = handle(r, form)
		}
		if err == nil {
			return body, nil
		}
		refusal, status, name := s.refusalOf(r.echo, err), http.StatusBadRequest, "invalid_request"
		switch refusal.Code {
		case api.InvalidTarget, api.InvalidProof, unsupportedGrant:
			name = string(refusal.Code)
		case api.ProofRequired:
			name = string(api.InvalidProof)
		case api.Forbidden:
			name = "unauthorized_client"
		case api.Unauthenticated:
			status, name = http.StatusUnauthorized, "invalid_client"
			r.setHeader("WWW-Authenticate", `Basic realm="vouchsafe"`)
		case api.RateLimited:
			status, name = http.StatusTooManyRequests, "temporarily_unavailable"
			r.setHeader("Retry-After", strconv.Itoa(refusal.RetryAfter))
		case api.Unavailable:
			status, name = http.StatusServiceUnavailable, "temporarily_unavailable"
		}
		return reply{status, map[string]any{"error": name, "error_description": refusal.Message, "code": refusal.Code, "decision_id": refusal.DecisionID}}, nil
	}
}

func readForm(r *request) (url.Values, error) {
	form, err := url.ParseQuery(string(r.body))
	if err != nil || strings.HasPrefix(string(r.body), "{") {
		return nil, api.Errorf(api.InvalidRequest, "the body must be a form, application/x-www-form-urlencoded")
	}
	for name, values := range form {
		if len(values) > 1 && (name == "audience" || name == "resource") {
			return nil, api.Errorf(api.InvalidTarget, "a token is for one audience")
		} else if len(values) > 1 {
			return nil, api.Errorf(api.InvalidRequest, "%.64q is given more than once", name)
		}
	}
	if r.caller.APIKey = form.Get("client_secret"); r.caller.APIKey != "" && r.caller.Bearer != "" {
		return nil, api.Errorf(api.InvalidRequest, "give one credential, not client_secret and Authorization")
	}
	if id, secret, isBasic := r.echo.Request().BasicAuth(); isBasic {
		id, _ = url.QueryUnescape(id) // what cannot be decoded names nobody
		secret, _ = url.QueryUnescape(secret)
		r.caller.Bearer, r.caller.APIKey = "", secret
		form.Set("client_id", id)
	}
	return form, nil
}

// exchange is RFC 8693.
func (s *server) exchange(r *request, form url.Values) (any, error) {
	subject, kind, wanted := form.Get("subject_token"), form.Get("subject_token_type"), form.Get("requested_token_type")
	audience := cmp.Or(form.Get("audience"), form.Get("resource"))
	switch {
	case form.Get("grant_type") != exchangeGrant:
		return nil, api.Errorf(unsupportedGrant, "grant_type must be %s", exchangeGrant)
	case subject == "" || !slices.Contains([]string{typeAccessToken, typeJWT, typeIDToken, typeAttestation}, kind):
		return nil, api.Errorf(api.InvalidRequest, "subject_token is required, with the subject_token_type %s, %s or %s", typeAttestation, typeJWT, typeAccessToken)
	case !slices.Contains([]string{"", typeAccessToken, typeJWT, typeIDToken}, wanted):
		return nil, api.Errorf(api.InvalidRequest, "only JWTs are issued, so that requested_token_type is not supported")
	case form.Has("actor_token") || form.Has("actor_token_type"):
		return nil, api.Errorf(api.InvalidRequest, "delegation with an actor_token is not supported")
	case form.Has("resource") && form.Get("resource") != audience:
		return nil, api.Errorf(api.InvalidTarget, "a token is for one audience; give audience or resource")
	}
	if parsed, err := jose.ParseJWS(subject); err == nil && parsed.Header.Type == "at+jwt" && !form.Has("role_id") {
		answer, err := s.Service.Federate(r.ctx, r.caller, api.FederationRequest{Token: subject, Audience: audience})
		if err != nil {
			return nil, err
		}
		return exchanged(answer.AccessToken, cmp.Or(wanted, typeJWT), answer.TokenType, answer.ExpiresIn), nil
	}
	session, err := s.Service.AssumeRole(r.ctx, r.caller, api.AssumeRoleRequest{
		PrincipalID: cmp.Or(form.Get("principal_id"), form.Get("client_id")), RoleID: form.Get("role_id"),
		AttestationToken: subject, Audience: audience, SessionName: form.Get("session_name"),
	})
	if err != nil {
		return nil, err
	}
	if r.caller.Proof != "" {
		session.TokenType = "DPoP"
	}
	var claims jose.Registered
	err = jose.PeekClaims(session.Token, &claims)
	return exchanged(session.Token, typeAccessToken, session.TokenType, claims.ExpiresAt.Unix()-claims.IssuedAt.Unix()), err
}

func exchanged(token, issued, tokenType string, life int64) any {
	return map[string]any{"access_token": token, "issued_token_type": issued, "token_type": tokenType, "expires_in": life}
}

// introspect is RFC 7662.
func (s *server) introspect(r *request, form url.Values) (any, error) {
	return s.Service.Introspect(r.ctx, r.caller, form.Get("token"))
}

// revoke is RFC 7009.
func (s *server) revoke(r *request, form url.Values) (any, error) {
	client := s.Registry.PrincipalID(form.Get("client_id"))
	return struct{}{}, s.Service.Revoke(r.ctx, r.caller, form.Get("token"), client)
}
