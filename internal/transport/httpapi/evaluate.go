package httpapi

import (
	"encoding/base64"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

func (s *server) challenge(*request) (any, error) {
	return s.Service.Challenge(), nil
}

func (s *server) assumeRole(r *request) (any, error) {
	req, err := decode[api.AssumeRoleRequest](r)
	if err != nil {
		return nil, err
	}
	s.useAttestationHeader(r, &req.AttestationToken)
	return s.Service.AssumeRole(r.ctx, r.caller, req)
}

func (s *server) evaluate(r *request) (any, error) {
	req, err := decode[api.EvaluateRequest](r)
	if err != nil {
		return nil, err
	}
	s.useAttestationHeader(r, &req.AttestationToken)
	return s.Service.Evaluate(r.ctx, r.caller, req)
}

func (s *server) evaluateBatch(r *request) (any, error) {
	req, err := decode[api.BatchRequest](r)
	if err != nil {
		return nil, err
	}
	s.useAttestationHeader(r, &req.AttestationToken)
	results, err := s.Service.EvaluateBatch(r.ctx, r.caller, req)
	if err != nil {
		return nil, err
	}
	return api.BatchResponse{Results: results}, nil
}

// useAttestationHeader fills an empty attestation token from X-TNG-Attestation, the Trusted Network Gateway's header.
func (s *server) useAttestationHeader(r *request, attestationToken *string) {
	value := r.header("X-Tng-Attestation")
	if value == "" || *attestationToken != "" {
		return
	}
	if strings.HasPrefix(value, "{") {
		value = base64.StdEncoding.EncodeToString([]byte(value))
	}
	*attestationToken = value
	// A gateway that adds its own credential also passes on whatever header its client made up.
	// So bare claims are accepted only from the gateways that are known to set the header themselves.
	r.caller.Unvouched = !r.comesFrom(s.AssertingProxies)
}
