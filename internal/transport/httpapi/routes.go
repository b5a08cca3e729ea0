package httpapi

import (
	"net/http"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/access"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/cluster"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/authzen"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Routes returns the route table.
func Routes() []Route { return new(server).routes() }

// routes is the one route table. A row has a route's method, path, action and handler, and its [spec].
// The router, the OpenAPI description and the tests of isolation are all made from it.
//
// The handlers only translate. The core checks the action, and the tests check that it does.
func (s *server) routes() []Route {
	authZEN := authzen.Handler{Service: s.Service, Status: StatusOf}
	createPrincipal := objectHandlers{registry: s.Registry, kind: object.Principals}.create
	discoverySpec := spec{summary: "Describe the server to a client", response: node{}}

	table := []Route{
		// Attestation and decisions.
		post("/sts/challenge", Public, s.challenge, spec{
			summary:  "Get a nonce to bind to evidence",
			response: api.Challenge{},
		}),
		post("/sts/assume-role", Public, s.assumeRole, spec{
			summary:  "Turn attestation into a role token",
			request:  api.AssumeRoleRequest{},
			response: api.Session{},
			headers:  []string{"DPoP"},
		}),
		post("/authz/evaluate", Public, s.evaluate, spec{
			summary:  "Decide one access; a denial is an answer",
			request:  api.EvaluateRequest{},
			response: api.Decision{},
			headers:  []string{"DPoP"},
			isBrief:  true,
		}),
		post("/authz/evaluate-batch", Public, s.evaluateBatch, spec{
			summary:  "Decide several accesses, in order",
			request:  api.BatchRequest{},
			response: api.BatchResponse{},
			headers:  []string{"DPoP"},
		}),
		allMethods("/authz/forward", Public, s.forward, spec{
			summary:  "Decide for a reverse proxy",
			response: api.Decision{},
			headers:  []string{"X-Forwarded-Method", "X-Forwarded-Host", "X-Forwarded-Uri"},
		}),
		allMethods("/authz/forward/*", Public, s.forward, spec{
			summary:  "Decide for a reverse proxy",
			response: api.Decision{},
		}),
		post("/access/v1/evaluation", sts.ActionEvaluatePrincipal, requireJSON(withJSON(authZEN.Evaluate)), spec{
			summary:  "Decide one access, in AuthZEN's form",
			request:  authzen.Evaluation{},
			response: authzen.Answer{},
		}),
		post("/access/v1/evaluations", sts.ActionEvaluatePrincipal, requireJSON(withJSON(authZEN.EvaluateAll)), spec{
			summary:  "Decide several accesses, in AuthZEN's form",
			request:  authzen.Batch{},
			response: authzen.Answer{},
		}),

		// Signing in, and OAuth.
		post("/token", Public, s.token, spec{
			summary:  "Turn an API key, a provider's token or a client certificate into a token",
			request:  api.TokenRequest{},
			response: api.TokenResponse{},
		}),
		post("/auth/login", Public, s.login, spec{
			summary:  "Turn a password into a token",
			request:  api.LoginRequest{},
			response: api.TokenResponse{},
			headers:  []string{"X-TOTP"},
		}),
		post("/auth/logout", Self, s.logout, spec{
			summary: "End the caller's token",
			status:  http.StatusNoContent,
		}),
		post("/auth/renew", Self, withCaller(s.Service.Renew), spec{
			summary:  "Replace the caller's token",
			response: api.TokenResponse{},
		}),
		get("/auth/me", Self, withCaller(s.SignIn.Profile), spec{
			summary:  "Describe the caller",
			response: signin.Profile{},
		}),
		post("/auth/password", Self, withoutResult(s.SignIn.ChangePassword), spec{
			summary: "Change the caller's password",
			request: signin.PasswordChange{},
			status:  http.StatusNoContent,
		}),
		post("/auth/totp", Self, withJSON(s.SignIn.EnrolTOTP), spec{
			summary:  "Begin to enrol a second factor",
			request:  signin.Proof{},
			response: signin.Enrolment{},
		}),
		post("/auth/totp/confirm", Self, withoutResult(s.SignIn.ConfirmTOTP), spec{
			summary: "Finish enrolling it",
			request: signin.Proof{},
			status:  http.StatusNoContent,
		}),
		post("/auth/totp/remove", Self, withoutResult(s.SignIn.RemoveTOTP), spec{
			summary: "Remove it",
			request: signin.Proof{},
			status:  http.StatusNoContent,
		}),
		post("/oauth/token", Public, s.oauth(s.exchange), spec{
			summary: "Exchange a token, as in RFC 8693",
			request: oauthForm(
				"grant_type", "subject_token", "subject_token_type",
				"audience?", "role_id?", "principal_id?", "session_name?",
			),
			response: fields{"access_token": "", "issued_token_type": "", "token_type": "", "expires_in": 0},
		}),
		post("/oauth/introspect", sts.ActionIntrospect, s.oauth(s.introspect), spec{
			summary:  "Describe a token, as in RFC 7662",
			request:  oauthForm("token"),
			response: api.Introspection{},
		}),
		post("/oauth/revoke", sts.ActionRevokeToken, s.oauth(s.revoke), spec{
			summary:  "End a token, as in RFC 7009",
			request:  oauthForm("token"),
			response: fields{},
		}),

		// Discovery and health.
		get("/.well-known/jwks.json", Public, s.keySet, spec{
			summary:  "Get the keys that verify tokens",
			response: fields{"keys": []node{}},
		}),
		get("/.well-known/openid-configuration", Public, s.discovery, discoverySpec),
		get("/.well-known/oauth-authorization-server", Public, s.discovery, discoverySpec),
		// RFC 8414 puts the issuer's path last.
		get("/.well-known/oauth-authorization-server/*", Public, s.discovery, discoverySpec),
		get("/.well-known/authzen-configuration", Public, s.authzenDiscovery, discoverySpec),
		get("/.well-known/authzen-configuration/*", Public, s.authzenDiscovery, discoverySpec),
		get("/health", Public, s.health, spec{
			summary:  "See that the process runs",
			response: fields{"status": ""},
		}),
		get("/ready", Public, s.ready, spec{
			summary:  "See that it can decide",
			response: fields{"status": ""},
		}),
		get("/metrics", Public, s.serveMetrics, spec{
			summary:  "Get metrics for Prometheus",
			response: mediaType("text/plain"),
		}),
		get("/openapi.json", Public, s.serveOpenAPI, spec{
			summary:  "Get this description",
			response: node{},
		}),

		// Operating the server.
		post(cluster.Path, Peer, withJSON(s.Cluster.Answer), spec{
			summary:  "Answer another node of the cluster",
			request:  cluster.Envelope{},
			response: cluster.Envelope{},
		}),
		get("/backup", operator.ActionBackup, withCaller(s.Operator.Backup), spec{
			summary:  "Get a copy of the store at one moment",
			response: mediaType(backupType),
		}),
		get("/nodes", operator.ActionListNodes, withCaller(s.Operator.ListNodes), spec{
			summary:  "List the cluster's nodes",
			response: operator.NodeList{},
		}),
		del("/nodes/:id", operator.ActionForgetNode, s.forgetNode, spec{
			summary: "Forget a node that is gone",
			status:  http.StatusNoContent,
		}),
		get("/keys", operator.ActionListKeys, withCaller(s.Operator.ListKeys), spec{
			summary:  "List the signing keys",
			response: operator.KeyList{},
		}),
		post("/keys/rotate", operator.ActionRotateKeys, withJSON(s.Operator.RotateKeys), spec{
			summary:  "Publish new signing keys",
			request:  operator.Rotation{},
			response: operator.KeyList{},
		}),
		post("/keys/retire", operator.ActionRetireKey, withJSON(s.Operator.RetireKey), spec{
			summary:  "Remove a signing key",
			request:  operator.Retirement{},
			response: operator.KeyList{},
		}),
		get("/collateral", operator.ActionListCollateral, withCaller(s.Operator.ListCollateral), spec{
			summary:  "List the vendors' collateral",
			response: operator.CollateralList{},
		}),
		post("/collateral", operator.ActionImportCollateral, withJSON(s.Operator.ImportCollateral), spec{
			summary:  "Import collateral",
			request:  operator.CollateralList{},
			response: fields{"imported": []string{}},
		}),

		// Administration and audit. The routes that every kind of object has are in objectRoutes.
		post("/registrations", sts.ActionRegister, s.register, spec{
			summary:  "Register an ARN on its first use",
			request:  api.Registration{},
			response: fields{"registered": false},
		}),
		post("/revocations/preview", object.Revocations.Action("Create"), s.previewRevocation, spec{
			summary:  "Say which sessions a revocation would end",
			request:  object.Revocations.Sample(),
			response: auditquery.Impact{},
		}),
		get("/decisions/:id", sts.ActionExplain, withID(s.AuditQuery.Explain), spec{
			summary:  "Explain a decision",
			response: auditquery.Decision{},
		}),
		get("/decisions/:id/proof", sts.ActionReadAudit, withID(s.AuditQuery.Prove), spec{
			summary:  "Prove that a record is in the signed log",
			response: audit.Proof{},
		}),
		get("/audit", sts.ActionReadAudit, s.searchAudit, spec{
			summary:  "Search the audit log",
			response: auditquery.Records{},
			query:    auditquery.SearchParameters(),
		}),
		get("/audit/checkpoints", sts.ActionReadAudit, withCaller(s.AuditQuery.Checkpoints), spec{
			summary:  "Get the audit key, and each node's latest checkpoint",
			response: audit.Checkpoints{},
		}),
		get("/denials", sts.ActionReadAudit, s.denials, spec{
			summary:  "Group recent refusals by their cause",
			response: auditquery.Denials{},
			query:    []string{"since"},
		}),
		post("/replay", sts.ActionReadAudit, withKnownJSON(s.AuditQuery.Replay), spec{
			summary:       "Say which recorded decisions a manifest would flip",
			request:       auditquery.ReplayRequest{},
			response:      auditquery.Replay{},
			plansManifest: true,
		}),
		get("/overview", sts.ActionReadAudit, withCaller(s.AuditQuery.Overview), spec{
			summary:  "Sum up the last day",
			response: auditquery.Overview{},
		}),
		post("/trial", sts.ActionExplain, withKnownJSON(s.AuditQuery.Trial), spec{
			summary:       "Explain how a recorded request would go under a manifest",
			request:       auditquery.TrialRequest{},
			response:      sts.Explanation{},
			plansManifest: true,
		}),
		post("/policies/check", iam.ActionCheckPolicy, withKnownJSON(s.Registry.CheckPolicy), spec{
			summary:  "Check a policy, and try it on an input",
			request:  iam.PolicyCheck{},
			response: iam.CheckedPolicy{},
		}),
		post("/evidence/inspect", operator.ActionInspect, withKnownJSON(s.Operator.Inspect), spec{
			summary:  "Verify evidence, and spend no nonce",
			request:  operator.Evidence{},
			response: operator.Inspection{},
		}),
		post("/apply", EachObject, withKnownJSON(s.Registry.Apply), spec{
			summary:       "Make the objects as a manifest has them",
			request:       apply.Request{},
			response:      apply.Plan{},
			plansManifest: true,
		}),
		get("/reach/*", iam.ActionGetAccess, s.access, spec{
			summary:  "List who could reach a resource",
			response: access.Access{},
			query:    []string{"action"},
		}),
		post("/accounts/:id/principals", object.Principals.Action("Create"), createPrincipal,
			createSpec(object.Principals)),
		post("/api-keys/:id/rotate", object.APIKeys.Action("Rotate"), s.rotateAPIKey, spec{
			summary:  "Give an API key a new secret",
			request:  iam.Rotation{},
			response: savedSample(object.APIKeys),
		}),
		put("/principals/:id/password", object.ActionResetPassword, withIDAndJSON(s.SignIn.Reset), spec{
			summary: "Reset a person's password or second factor",
			request: signin.Reset{},
			status:  http.StatusNoContent,
		}),
		get("/secrets/*", object.ActionGetSecret, withID(s.Registry.GetSecret), spec{
			summary:  "Get a resource's secret",
			response: api.Secret{},
		}),
		put("/secrets/*", object.ActionPutSecret, withIDAndJSON(s.Registry.PutSecret), spec{
			summary: "Seal a secret into a resource",
			request: api.Secret{},
			status:  http.StatusNoContent,
		}),
		del("/secrets/*", object.ActionDeleteSecret, s.deleteSecret, spec{
			summary: "Remove a resource's secret",
			status:  http.StatusNoContent,
		}),
	}
	for _, kind := range object.Kinds() {
		table = append(table, s.objectRoutes(kind)...)
	}
	return table
}

// objectRoutes returns the rows that every kind of object has.
func (s *server) objectRoutes(kind *object.Kind) []Route {
	o := objectHandlers{registry: s.Registry, kind: kind}
	collection, item := objectPaths(kind)
	ifMatch := []string{"If-Match"}
	return []Route{
		post(collection, kind.Action("Create"), o.create, createSpec(kind)),
		get(collection, kind.Action("List"), o.list, spec{
			summary:  "List " + kind.Name + "s",
			response: fields{kind.ListName(): listOf{kind.Sample()}, "next_page_token": "", "warnings?": []string{}},
			query:    kind.ListParameters(),
		}),
		get(item, kind.Action("Get"), o.get, spec{
			summary:  "Get one " + kind.Name + ", with its ETag",
			response: kind.Sample(),
		}),
		put(item, kind.Action("Update"), o.update(s.Registry.Replace), spec{
			summary:  "Replace one " + kind.Name,
			request:  kind.Sample(),
			response: kind.Sample(),
			headers:  ifMatch,
		}),
		patch(item, kind.Action("Update"), o.update(s.Registry.Patch), spec{
			summary:  "Change one " + kind.Name + " by a JSON merge patch",
			request:  node{},
			response: kind.Sample(),
			headers:  ifMatch,
		}),
		del(item, kind.Action("Delete"), o.delete, spec{
			summary: "Delete one " + kind.Name,
			status:  http.StatusNoContent,
			headers: ifMatch,
		}),
	}
}

func createSpec(kind *object.Kind) spec {
	return spec{
		summary:  "Create one " + kind.Name,
		request:  kind.Sample(),
		response: savedSample(kind),
		status:   http.StatusCreated,
	}
}

// savedSample describes what [savedResponse] returns.
func savedSample(kind *object.Kind) fields {
	sample := fields{kind.JSONName(): kind.Sample(), "warnings": []string{}}
	if kind == object.APIKeys {
		sample["secret"] = ""
	}
	return sample
}
