package httpapi

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/cluster"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/authzen"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// prefixes are where the table is served: bare, versioned, and behind a gateway that keeps its prefix.
var prefixes = []string{"", "/v1", "/api/iam"}

const anyMethod = "*"

// What a route needs, where that is not an action.
const (
	// Public routes need no credential, or take one that is no token.
	Public = "public"
	// Self routes need a token, and touch only that token or its principal.
	Self = "self"
	// Peer routes take only what another node of the cluster has sealed.
	Peer = "peer"
	// EachObject routes need, for each object that they touch, what its own route would.
	EachObject = "each object's own"
)

// A Route is a row of the table.
type Route struct {
	Method, Path string
	// Action is what the core requires of the caller; or one of the words above.
	Action string

	status int
	handle handler
}

// paths returns the route's path and, if its id may be a qualified name, the path that has one with a plain slash.
func (r Route) paths() []string {
	for _, kind := range iam.Kinds() {
		_, one := objectPaths(kind)
		if kind.HasQualifiedNames() && strings.HasPrefix(r.Path, one) {
			return []string{r.Path, strings.Replace(r.Path, ":id", ":account/:id", 1)}
		}
	}
	return []string{r.Path}
}

const evaluatePath = "/authz/evaluate"

// A handler returns the body of its answer.
type handler = func(*request) (any, error)

// Routes returns the table.
func Routes() []Route { return (new(server)).routes() }

// routes is the one route table. The handlers only translate: the core authorizes.
func (s *server) routes() []Route {
	const get, post, put, del = http.MethodGet, http.MethodPost, http.MethodPut, http.MethodDelete
	const ok, created, done = http.StatusOK, http.StatusCreated, http.StatusNoContent
	zen := authzen.Handler{Service: s.Service, Status: StatusOf}
	table := []Route{
		{post, "/sts/challenge", Public, ok, func(*request) (any, error) { return s.Service.Challenge(), nil }},
		{post, "/sts/assume-role", Public, ok, withAttestation(s, s.Service.AssumeRole, func(r *api.AssumeRoleRequest) *string { return &r.AttestationToken })},
		{post, evaluatePath, Public, ok, withAttestation(s, s.Service.Evaluate, func(r *api.EvaluateRequest) *string { return &r.AttestationToken })},
		{post, "/authz/evaluate-batch", Public, ok, s.evaluateBatch},
		{anyMethod, "/authz/forward", Public, ok, s.forward},
		{anyMethod, "/authz/forward/*", Public, ok, s.forward},
		{post, "/access/v1/evaluation", sts.ActionEvaluatePrincipal, ok, needsJSON(withJSON(zen.Evaluate))},
		{post, "/access/v1/evaluations", sts.ActionEvaluatePrincipal, ok, needsJSON(withJSON(zen.EvaluateAll))},

		{post, "/token", Public, ok, s.token},
		{post, "/auth/login", Public, ok, s.login},
		{post, "/auth/logout", Self, done, s.logout},
		{post, "/auth/renew", Self, ok, withCaller(s.Service.Renew)},
		{get, "/auth/me", Self, ok, withCaller(s.SignIn.Profile)},
		{post, "/auth/password", Self, done, withoutAnswer(s.SignIn.ChangePassword)},
		{post, "/auth/totp", Self, ok, withJSON(s.SignIn.EnrolTOTP)},
		{post, "/auth/totp/confirm", Self, done, withoutAnswer(s.SignIn.ConfirmTOTP)},
		{post, "/auth/totp/remove", Self, done, withoutAnswer(s.SignIn.RemoveTOTP)},
		{post, "/oauth/token", Public, ok, s.oauth(s.exchange)},
		{post, "/oauth/introspect", sts.ActionIntrospect, ok, s.oauth(s.introspect)},
		{post, "/oauth/revoke", sts.ActionRevokeToken, ok, s.oauth(s.revoke)},

		{get, "/.well-known/jwks.json", Public, ok, func(*request) (any, error) { return json.RawMessage(s.Service.KeySet()), nil }},
		{get, "/.well-known/openid-configuration", Public, ok, s.discovery},
		{get, "/.well-known/oauth-authorization-server", Public, ok, s.discovery},
		{get, "/.well-known/oauth-authorization-server/*", Public, ok, s.discovery}, // RFC 8414 puts the issuer's path last
		{get, "/.well-known/authzen-configuration", Public, ok, s.authzenDiscovery},
		{get, "/.well-known/authzen-configuration/*", Public, ok, s.authzenDiscovery},
		{get, "/health", Public, ok, func(*request) (any, error) { return status("ok"), nil }},
		{get, "/ready", Public, ok, s.ready},

		{get, "/metrics", Public, ok, func(*request) (any, error) { return s.Metrics.Handler(), nil }},
		{get, "/openapi.json", Public, ok, func(*request) (any, error) { return OpenAPI(), nil }},
		{post, cluster.Path, Peer, ok, withJSON(s.Cluster.Answer)},
		{get, "/backup", operator.ActionBackup, ok, withCaller(s.Operator.Backup)},
		{get, "/nodes", operator.ActionListNodes, ok, withCaller(s.Operator.ListNodes)},
		{del, "/nodes/:id", operator.ActionForgetNode, done, func(r *request) (any, error) { return nil, s.Operator.ForgetNode(r.ctx, r.caller, r.id()) }},
		{get, "/keys", operator.ActionListKeys, ok, withCaller(s.Operator.ListKeys)},
		{post, "/keys/rotate", operator.ActionRotateKeys, ok, withJSON(s.Operator.RotateKeys)},
		{post, "/keys/retire", operator.ActionRetireKey, ok, withJSON(s.Operator.RetireKey)},
		{get, "/collateral", operator.ActionListCollateral, ok, withCaller(s.Operator.ListCollateral)},
		{post, "/collateral", operator.ActionImportCollateral, ok, withJSON(s.Operator.ImportCollateral)},

		{post, "/registrations", sts.ActionRegister, ok, s.register},
		{post, "/revocations/preview", iam.Revocations.Action("Create"), ok, func(r *request) (any, error) { return s.AuditQuery.PreviewRevocation(r.ctx, r.caller, r.body) }},
		{get, "/decisions/:id", sts.ActionExplain, ok, withID(s.AuditQuery.Explain)},
		{get, "/decisions/:id/proof", sts.ActionReadAudit, ok, withID(s.AuditQuery.Prove)},
		{get, "/audit", sts.ActionReadAudit, ok, s.searchAudit},
		{get, "/audit/checkpoints", sts.ActionReadAudit, ok, withCaller(s.AuditQuery.Checkpoints)},
		{get, "/denials", sts.ActionReadAudit, ok, s.denials},
		{post, "/replay", sts.ActionReadAudit, ok, withKnownJSON(s.AuditQuery.Replay)},
		{get, "/overview", sts.ActionReadAudit, ok, withCaller(s.AuditQuery.Overview)},
		{post, "/trial", sts.ActionExplain, ok, withKnownJSON(s.AuditQuery.Trial)},
		{post, "/policies/check", iam.ActionCheckPolicy, ok, withKnownJSON(s.Registry.CheckPolicy)},
		{post, "/evidence/inspect", operator.ActionInspect, ok, withKnownJSON(s.Operator.Inspect)},
		{post, "/apply", EachObject, ok, withKnownJSON(s.Registry.Apply)},
		{get, "/reach/*", iam.ActionGetAccess, ok, s.access},
		{post, "/accounts/:id/principals", iam.Principals.Action("Create"), created, objects{s.Registry, iam.Principals}.create},
		{post, "/api-keys/:id/rotate", iam.APIKeys.Action("Rotate"), ok, s.rotateAPIKey},
		{put, "/principals/:id/password", iam.ActionResetPassword, done, onObject(s.SignIn.Reset)},
		{get, "/secrets/*", iam.ActionGetSecret, ok, withID(s.Registry.GetSecret)},
		{put, "/secrets/*", iam.ActionPutSecret, done, onObject(s.Registry.PutSecret)},
		{del, "/secrets/*", iam.ActionDeleteSecret, done, func(r *request) (any, error) { return nil, s.Registry.DeleteSecret(r.ctx, r.caller, r.id()) }},
	}
	for _, kind := range iam.Kinds() {
		o := objects{s.Registry, kind}
		all, one := objectPaths(kind)
		table = append(table,
			Route{post, all, kind.Action("Create"), created, o.create},
			Route{get, all, kind.Action("List"), ok, o.list},
			Route{get, one, kind.Action("Get"), ok, o.get},
			Route{put, one, kind.Action("Update"), ok, o.update(s.Registry.Replace)},
			Route{http.MethodPatch, one, kind.Action("Update"), ok, o.update(s.Registry.Patch)},
			Route{del, one, kind.Action("Delete"), done, o.delete},
		)
	}
	return table
}

func objectPaths(kind *iam.Kind) (all, one string) {
	if all = "/" + kind.Name + "s"; kind == iam.Resources {
		return all, all + "/*" // an ARN has slashes
	}
	return all, all + "/:id"
}

func status(word string) any { return map[string]string{"status": word} }

func (s *server) ready(*request) (any, error) {
	if err := s.Ready(); err != nil {
		return nil, fmt.Errorf("not ready: %w", err)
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
