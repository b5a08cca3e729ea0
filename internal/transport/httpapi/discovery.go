package httpapi

import (
	"encoding/json"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
)

// This file has the public routes that describe the server and its state.

func (s *server) discovery(*request) (any, error) {
	clientMethods := []string{"client_secret_basic", "client_secret_post"}
	optionalClientMethods := append([]string{"none"}, clientMethods...)
	return map[string]any{
		"issuer":                 s.URL,
		"jwks_uri":               s.URL + "/.well-known/jwks.json",
		"authorization_endpoint": "",
		"token_endpoint":         s.URL + "/oauth/token",
		"introspection_endpoint": s.URL + "/oauth/introspect",
		"revocation_endpoint":    s.URL + "/oauth/revoke",

		"grant_types_supported":    []string{exchangeGrant},
		"response_types_supported": []string{"id_token"},
		"subject_types_supported":  []string{"public"},
		"claims_supported": []string{
			"iss", "sub", "aud", "iat", "nbf", "exp", "jti",
			"tenant", "principal", "role", "tee_type", "measurement", "image_digest", "risks",
		},

		"id_token_signing_alg_values_supported":         []string{jose.RS256, jose.ES256, jose.EdDSA},
		"dpop_signing_alg_values_supported":             jose.Algorithms(),
		"token_endpoint_auth_methods_supported":         optionalClientMethods,
		"revocation_endpoint_auth_methods_supported":    optionalClientMethods,
		"introspection_endpoint_auth_methods_supported": clientMethods,
	}, nil
}

func (s *server) authzenDiscovery(*request) (any, error) {
	return map[string]string{
		"policy_decision_point":       s.URL,
		"access_evaluation_endpoint":  s.URL + "/access/v1/evaluation",
		"access_evaluations_endpoint": s.URL + "/access/v1/evaluations",
	}, nil
}

func (s *server) keySet(*request) (any, error) {
	return json.RawMessage(s.Service.KeySet()), nil
}

func (*server) health(*request) (any, error) {
	return map[string]string{"status": "ok"}, nil
}

func (s *server) ready(*request) (any, error) {
	if err := s.Ready(); err != nil {
		return nil, fmt.Errorf("not ready: %w", err)
	}
	return map[string]string{"status": "ready"}, nil
}

func (s *server) serveMetrics(*request) (any, error) {
	return s.Metrics.Handler(), nil
}

func (*server) serveOpenAPI(*request) (any, error) {
	return OpenAPI(), nil
}
