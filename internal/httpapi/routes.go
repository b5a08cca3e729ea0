package httpapi

import (
	"encoding/json"
	"net/http"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// prefixes are where the table is served: bare, versioned, and behind a gateway that keeps its prefix.
var prefixes = []string{"", "/v1", "/api/iam"}

const anyMethod = "*"

// A route's handler returns the body of its answer.
type route struct {
	method, path string
	status       int
	handle       func(*request) (any, error)
}

// routes is the one route table. The handlers only translate: the core authorizes.
func (s *server) routes() []route {
	const get, post, ok = http.MethodGet, http.MethodPost, http.StatusOK
	table := []route{
		{post, "/sts/challenge", ok, func(*request) (any, error) { return s.Service.Challenge(), nil }},
		{post, "/sts/assume-role", ok, withAttestation(s, s.Service.AssumeRole, func(r *api.AssumeRoleRequest) *string { return &r.AttestationToken })},
		{post, "/authz/evaluate", ok, withAttestation(s, s.Service.Evaluate, func(r *api.EvaluateRequest) *string { return &r.AttestationToken })},
		{post, "/authz/evaluate-batch", ok, s.evaluateBatch},
		{post, "/token", ok, withJSON(s.Service.Mint)},
		{get, "/.well-known/jwks.json", ok, func(*request) (any, error) { return json.RawMessage(s.Service.KeySet()), nil }},
		{anyMethod, "/authz/forward", ok, s.forward},
		{anyMethod, "/authz/forward/*", ok, s.forward},
		{post, "/oauth/token", ok, s.oauth(s.exchange)},
		{post, "/oauth/introspect", ok, s.oauth(s.introspect)},
		{post, "/oauth/revoke", ok, s.oauth(s.revoke)},
		{get, "/.well-known/openid-configuration", ok, s.discovery},
		{get, "/.well-known/oauth-authorization-server", ok, s.discovery},
		{get, "/.well-known/oauth-authorization-server/*", ok, s.discovery}, // RFC 8414 puts the issuer's path last
		{get, "/keys", ok, withCaller(s.Operator.ListKeys)},
		{post, "/keys/rotate", ok, withJSON(s.Operator.RotateKeys)},
		{post, "/keys/retire", ok, withJSON(s.Operator.RetireKey)},
		{post, "/registrations", ok, s.register},
		{get, "/health", ok, func(*request) (any, error) { return status("ok"), nil }},
		{get, "/ready", ok, s.ready},
		{get, "/collateral", ok, withCaller(s.Operator.ListCollateral)},
		{post, "/collateral", ok, withJSON(s.Operator.ImportCollateral)},
		{post, "/revocations/preview", ok, func(r *request) (any, error) { return s.Registry.PreviewRevocation(r.ctx, r.caller, r.body) }},
		{post, "/accounts/:id/principals", http.StatusCreated, objects{s.Registry, iam.Principals}.create},
	}
	for _, kind := range iam.Kinds() {
		o, all, one := objects{s.Registry, kind}, "/"+kind.Name+"s", "/"+kind.Name+"s/:id"
		if kind == iam.Resources {
			one = all + "/*" // an ARN has slashes
		}
		table = append(table,
			route{post, all, http.StatusCreated, o.create},
			route{get, all, ok, o.list},
			route{get, one, ok, o.get},
			route{http.MethodPut, one, ok, o.update(s.Registry.Replace)},
			route{http.MethodPatch, one, ok, o.update(s.Registry.Patch)},
			route{http.MethodDelete, one, http.StatusNoContent, o.delete},
		)
	}
	return table
}

func status(word string) any { return map[string]string{"status": word} }

func (s *server) ready(*request) (any, error) {
	if err := s.Ready(); err != nil {
		return nil, err
	}
	return status("ready"), nil
}

func (s *server) evaluateBatch(r *request) (any, error) {
	results, err := withAttestation(s, s.Service.EvaluateBatch, func(r *api.BatchRequest) *string { return &r.AttestationToken })(r)
	if err != nil {
		return nil, err
	}
	return api.BatchResponse{Results: results.([]api.Decision)}, nil
}

func (s *server) register(r *request) (any, error) {
	registered, err := withJSON(s.Registry.Register)(r)
	return map[string]any{"registered": registered}, err
}

// objects handles the routes of one kind.
type objects struct {
	registry *iam.Registry
	kind     *iam.Kind
}

func (o objects) create(r *request) (any, error) {
	entry, err := o.registry.Create(r.ctx, r.caller, o.kind, r.body, r.id())
	if err != nil {
		return nil, err
	}
	r.setHeader("ETag", entry.ETag)
	return map[string]any{o.kind.Member(): entry.JSON, "warnings": entry.Warnings}, nil
}

func (o objects) list(r *request) (any, error) {
	query, err := r.query()
	if err != nil {
		return nil, err
	}
	page, err := o.registry.List(r.ctx, r.caller, o.kind, query)
	if err != nil {
		return nil, err
	}
	return map[string]any{o.kind.Member() + "s": page.Objects, "next_page_token": page.NextToken}, nil
}

func (o objects) get(r *request) (any, error) {
	entry, err := o.registry.Get(r.ctx, r.caller, o.kind, r.id())
	if err != nil {
		return nil, err
	}
	r.setHeader("ETag", entry.ETag)
	return entry.JSON, nil
}

func (o objects) update(change changeFunc) func(*request) (any, error) {
	return func(r *request) (any, error) {
		entry, err := change(r.ctx, r.caller, o.target(r), r.body)
		if err != nil {
			return nil, err
		}
		r.setHeader("ETag", entry.ETag)
		var members map[string]json.RawMessage
		if err := strictjson.UnmarshalOwn(entry.JSON, &members); err != nil {
			return nil, err
		}
		members["warnings"], err = strictjson.Marshal(entry.Warnings)
		return members, err
	}
}

func (o objects) delete(r *request) (any, error) {
	return nil, o.registry.Delete(r.ctx, r.caller, o.target(r))
}

func (o objects) target(r *request) iam.Target {
	return iam.Target{Kind: o.kind, ID: r.id(), IfMatch: r.header("If-Match")}
}
