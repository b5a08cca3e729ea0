package sts

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Actions of the service itself.
const (
	// ActionAssertEnv, on a role's ARN, makes a caller's bare claims count for that role.
	ActionAssertEnv = "sts:AssertEnv"
	// ActionRelayAttestation, on a role's ARN, marks a key broker: one that encrypts what it
	// releases to the TEE's key, so that a young token of an issuer counts as fresh from it.
	ActionRelayAttestation = "sts:RelayAttestation"
	// ActionIntrospect, on a principal's ARN, shows that principal's tokens.
	ActionIntrospect = "sts:IntrospectToken"
	// ActionRevokeToken, on a principal's ARN, ends them.
	ActionRevokeToken = "sts:RevokeToken"
	// ActionRegister lets a key broker register an ARN on its first use.
	ActionRegister = "iam:RegisterResource"
	// ActionEvaluate lets a key broker ask, where [Config.RequireBrokerAuth] is set.
	ActionEvaluate = "sts:Evaluate"
)

const maxScopes = 64

// Mint exchanges the API key in the caller's Bearer for a short token of the key's principal.
func (s *Service) Mint(_ context.Context, caller Caller, req api.TokenRequest) (*api.TokenResponse, error) {
	record := NewRecord("mint", caller, s.config.Now())
	answer, err := s.mint(caller, req, record)
	if err := s.conclude(record, err); err != nil {
		return nil, err
	}
	return answer, nil
}

func (s *Service) mint(caller Caller, req api.TokenRequest, record *Record) (*api.TokenResponse, error) {
	key, objects, err := s.findAPIKey(caller.Bearer)
	if key != nil {
		record.APIKeyID, record.Principal = key.ID, key.Principal
	}
	if err != nil {
		return nil, err
	}
	if err := checkTokenRequest(req, key); err != nil {
		return nil, err
	}
	life := cmp.Or(time.Duration(req.TTLSeconds)*time.Second, min(s.config.DefaultDuration, defaultMaxDuration))
	t := s.tokens.begin(objects, req.Audience, record.Time, life)
	t.Authenticated, t.Scopes, t.APIKeyID = true, req.Scopes, key.ID
	signed, err := s.tokens.sign(t)
	if err != nil {
		return nil, err
	}
	record.about(t)
	return &api.TokenResponse{AccessToken: signed, TokenType: "Bearer", ExpiresIn: t.ExpiresAt - t.IssuedAt, ID: t.ID}, nil
}

// findAPIKey returns a key that exists also with an error.
func (s *Service) findAPIKey(secret string) (key *APIKey, objects Objects, err error) {
	if s.config.FindAPIKey != nil {
		key = s.config.FindAPIKey(secret)
	}
	if key == nil {
		return nil, objects, api.Errorf(api.Unauthenticated, "the API key is missing or unknown; send it as Authorization: Bearer")
	}
	objects, err = s.lookup(Query{Principal: key.Principal})
	if err == nil && (objects.Principal == nil || !objects.Principal.Enabled) {
		err = api.Errorf(api.Unauthenticated, "the API key's principal is disabled")
	}
	return key, objects, err
}

func checkTokenRequest(req api.TokenRequest, key *APIKey) error {
	if err := cmp.Or(required("aud", req.Audience), checkText("aud", req.Audience, maxName)); err != nil {
		return err
	}
	if len(req.Scopes) == 0 || len(req.Scopes) > maxScopes {
		return api.Errorf(api.InvalidRequest, "scopes must list 1 to %d actions, or %q for Vouchsafe's own API", maxScopes, api.IAM)
	}
	if longest := uint64(defaultMaxDuration / time.Second); req.TTLSeconds > longest {
		return api.Errorf(api.LimitExceeded, "ttl_seconds is %d, and the limit is %d", req.TTLSeconds, longest)
	}
	for _, scope := range req.Scopes {
		if err := checkAction("a scope", scope); err != nil {
			return err
		}
		if !covers(key.Scopes, scope) {
			return api.Errorf(api.Forbidden, "the API key does not have the scope %q", scope)
		}
	}
	return nil
}

// Authenticate returns the id of the principal whose token for Vouchsafe's own
// API the caller showed. That alone entitles the caller to nothing.
func (s *Service) Authenticate(caller Caller) (principal string, err error) {
	t, err := s.authenticate(caller)
	if err != nil {
		return "", err
	}
	return t.Subject, nil
}

func (s *Service) authenticate(caller Caller) (*token, error) {
	current, err := s.callerSession(caller, "")
	if err != nil {
		return nil, err
	}
	return current.token, nil
}

func (s *Service) callerSession(caller Caller, resource string) (*session, error) {
	const wayOut = `POST /token turns an API key into one, with "aud": "iam"`
	if caller.Bearer == "" && caller.APIKey == "" {
		return nil, api.Errorf(api.Unauthenticated, "this needs a bearer token; %s", wayOut)
	}
	now := s.config.Now()
	t, err := s.callerToken(caller, now)
	if err == nil {
		objects, lookupErr := s.lookup(Query{t.Subject, t.Role, resource})
		if lookupErr != nil {
			return nil, lookupErr
		}
		current := &session{token: t, Objects: objects, env: t.Env, now: now}
		if err = current.stands(); err == nil && current.checkProof() != nil {
			err = errors.New("its role requires proofs, and Vouchsafe's own API takes none")
		}
		if err == nil {
			return current, nil
		}
	}
	return nil, api.Errorf(api.Unauthenticated, "the bearer token is not valid: %v; %s", err, wayOut)
}

func (s *Service) callerToken(caller Caller, now time.Time) (*token, error) {
	if caller.APIKey == "" {
		return s.tokens.verify(caller.Bearer, api.IAM, now)
	}
	key, objects, err := s.findAPIKey(caller.APIKey)
	if err != nil {
		return nil, err
	}
	t := s.tokens.begin(objects, api.IAM, now, time.Second)
	t.Authenticated, t.Scopes, t.APIKeyID = true, key.Scopes, key.ID
	return t, nil
}

// holds is [Service.Authorize] for a right that the caller may well lack.
func (s *Service) holds(ctx context.Context, caller Caller, action string, resource arn.ARN) (bool, error) {
	_, err := s.Authorize(ctx, caller, action, resource)
	if code := api.CodeOf(err); code == api.Unauthenticated || code == api.Forbidden {
		return false, nil
	}
	return err == nil, err
}

// Authorize decides, as [Service.Evaluate] does, whether the caller may do one
// of Vouchsafe's own actions. It returns the id of the caller's principal.
func (s *Service) Authorize(_ context.Context, caller Caller, action string, resource arn.ARN) (principal string, err error) {
	a := access{api.Access{Action: action, Resource: resource.String()}, resource}
	current, err := s.callerSession(caller, a.Resource)
	if err != nil {
		return "", err
	}
	record := NewRecord("authorize", caller, current.now)
	record.about(current.token)
	record.Caller, record.Action, record.Resource = current.Subject, a.Action, a.Resource
	current.decide(a, caller.SourceIP).record(record)
	if err := s.write(record); err != nil {
		return "", err
	}
	if !record.Allowed {
		return "", &api.Error{Code: api.Forbidden, Message: action + " is not allowed: " + record.Reason, DecisionID: record.ID}
	}
	return current.Subject, nil
}
