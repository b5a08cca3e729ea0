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

// oauth gives a handler OAuth's forms, client credentials and errors.
func (s *server) oauth(handle func(*request, url.Values) (any, error)) handler {
	return func(r *request) (any, error) {
		form, err := readForm(r)
		if err != nil {
			return s.oauthError(r, err), nil
		}
		if err := readClientCredentials(r, form); err != nil {
			return s.oauthError(r, err), nil
		}
		body, err := handle(r, form)
		if err != nil {
			return s.oauthError(r, err), nil
		}
		return body, nil
	}
}

// oauthError returns an error in the form of RFC 6749, with Vouchsafe's own code beside it.
func (s *server) oauthError(r *request, err error) statusReply {
	refusal := s.refusalOf(r.echo, err)
	reply := func(status int, name string) statusReply {
		return statusReply{status: status, body: map[string]any{
			"error":             name,
			"error_description": refusal.Message,
			"code":              refusal.Code,
			"decision_id":       refusal.DecisionID,
		}}
	}
	switch refusal.Code {
	case api.InvalidTarget, api.InvalidProof, unsupportedGrant:
		return reply(http.StatusBadRequest, string(refusal.Code))
	case api.ProofRequired:
		return reply(http.StatusBadRequest, string(api.InvalidProof))
	case api.Forbidden:
		return reply(http.StatusBadRequest, "unauthorized_client")
	case api.Unauthenticated:
		r.setHeader("WWW-Authenticate", `Basic realm="vouchsafe"`)
		return reply(http.StatusUnauthorized, "invalid_client")
	case api.RateLimited:
		r.setHeader("Retry-After", strconv.Itoa(refusal.RetryAfter))
		return reply(http.StatusTooManyRequests, "temporarily_unavailable")
	case api.Unavailable:
		return reply(http.StatusServiceUnavailable, "temporarily_unavailable")
	default:
		return reply(http.StatusBadRequest, "invalid_request")
	}
}

// readForm refuses a repeated field, of which a proxy and the server might each read another value.
func readForm(r *request) (url.Values, error) {
	body := string(r.body)
	form, err := url.ParseQuery(body)
	if err != nil || strings.HasPrefix(body, "{") {
		return nil, api.Errorf(api.InvalidRequest, "the body must be a form, application/x-www-form-urlencoded")
	}
	for name, values := range form {
		if len(values) <= 1 {
			continue
		}
		if name == "audience" || name == "resource" {
			return nil, api.Errorf(api.InvalidTarget, "a token is for one audience")
		}
		return nil, api.Errorf(api.InvalidRequest, "%.64q is given more than once", name)
	}
	return form, nil
}

// readClientCredentials takes the client's secret, which is an API key, from the form or from Basic authentication.
// With the latter it also sets the form's client_id.
func readClientCredentials(r *request, form url.Values) error {
	r.caller.APIKey = form.Get("client_secret")
	if r.caller.APIKey != "" && r.caller.Bearer != "" {
		return api.Errorf(api.InvalidRequest, "give one credential, not client_secret and Authorization")
	}
	id, secret, isBasic := r.echo.Request().BasicAuth()
	if !isBasic {
		return nil
	}
	// OAuth escapes both. What cannot be decoded becomes empty, and names nobody.
	id, _ = url.QueryUnescape(id)
	secret, _ = url.QueryUnescape(secret)
	r.caller.Bearer = ""
	r.caller.APIKey = secret
	form.Set("client_id", id)
	return nil
}

// exchange implements RFC 8693. It exchanges a token of ours for a federated one, or attestation for a role token.
func (s *server) exchange(r *request, form url.Values) (any, error) {
	if err := checkExchange(form); err != nil {
		return nil, err
	}
	// The header only chooses the path. Each path verifies the token.
	parsed, err := jose.ParseJWS(form.Get("subject_token"))
	isAccessToken := err == nil && parsed.Header.Type == "at+jwt"
	if isAccessToken && !form.Has("role_id") {
		return s.exchangeForFederatedToken(r, form)
	}
	return s.exchangeForRoleToken(r, form)
}

// checkExchange refuses the parts of RFC 8693 that are not supported, so that none is silently ignored.
func checkExchange(form url.Values) error {
	subjectTypes := []string{typeAccessToken, typeJWT, typeIDToken, typeAttestation}
	requestedTypes := []string{"", typeAccessToken, typeJWT, typeIDToken}
	switch {
	case form.Get("grant_type") != exchangeGrant:
		return api.Errorf(unsupportedGrant, "grant_type must be %s", exchangeGrant)
	case form.Get("subject_token") == "" || !slices.Contains(subjectTypes, form.Get("subject_token_type")):
		return api.Errorf(api.InvalidRequest, "subject_token is required, with the subject_token_type %s, %s or %s",
			typeAttestation, typeJWT, typeAccessToken)
	case !slices.Contains(requestedTypes, form.Get("requested_token_type")):
		return api.Errorf(api.InvalidRequest, "only JWTs are issued, so that requested_token_type is not supported")
	case form.Has("actor_token") || form.Has("actor_token_type"):
		return api.Errorf(api.InvalidRequest, "delegation with an actor_token is not supported")
	case form.Has("resource") && form.Get("resource") != audienceOf(form):
		return api.Errorf(api.InvalidTarget, "a token is for one audience; give audience or resource")
	default:
		return nil
	}
}

func audienceOf(form url.Values) string {
	return cmp.Or(form.Get("audience"), form.Get("resource"))
}

func (s *server) exchangeForFederatedToken(r *request, form url.Values) (any, error) {
	req := api.FederationRequest{Token: form.Get("subject_token"), Audience: audienceOf(form)}
	answer, err := s.Service.Federate(r.ctx, r.caller, req)
	if err != nil {
		return nil, err
	}
	issuedType := cmp.Or(form.Get("requested_token_type"), typeJWT)
	return exchangeResponse(answer.AccessToken, issuedType, answer.TokenType, answer.ExpiresIn), nil
}

func (s *server) exchangeForRoleToken(r *request, form url.Values) (any, error) {
	session, err := s.Service.AssumeRole(r.ctx, r.caller, api.AssumeRoleRequest{
		PrincipalID:      cmp.Or(form.Get("principal_id"), form.Get("client_id")),
		RoleID:           form.Get("role_id"),
		AttestationToken: form.Get("subject_token"),
		Audience:         audienceOf(form),
		SessionName:      form.Get("session_name"),
	})
	if err != nil {
		return nil, err
	}
	if r.caller.Proof != "" {
		session.TokenType = "DPoP"
	}
	var claims jose.Registered
	if err := jose.PeekClaims(session.Token, &claims); err != nil {
		return nil, err
	}
	expiresIn := claims.ExpiresAt.Unix() - claims.IssuedAt.Unix()
	return exchangeResponse(session.Token, typeAccessToken, session.TokenType, expiresIn), nil
}

func exchangeResponse(token, issuedType, tokenType string, expiresIn int64) map[string]any {
	return map[string]any{
		"access_token":      token,
		"issued_token_type": issuedType,
		"token_type":        tokenType,
		"expires_in":        expiresIn,
	}
}

// introspect implements RFC 7662.
func (s *server) introspect(r *request, form url.Values) (any, error) {
	return s.Service.Introspect(r.ctx, r.caller, form.Get("token"))
}

// revoke implements RFC 7009.
func (s *server) revoke(r *request, form url.Values) (any, error) {
	client := s.Registry.PrincipalID(form.Get("client_id"))
	return struct{}{}, s.Service.Revoke(r.ctx, r.caller, form.Get("token"), client)
}
