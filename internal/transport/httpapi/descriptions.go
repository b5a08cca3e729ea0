package httpapi

import (
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/cluster"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/authzen"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A description is what OpenAPI says of a route. in and out are samples of its bodies, or nil.
type description struct {
	summary        string
	in, out        any
	query, headers []string
}

func says(summary string, in, out any, query ...string) description {
	return description{summary: summary, in: in, out: out, query: query}
}

func (d description) with(headers ...string) description {
	d.headers = headers
	return d
}

// descriptions has one for each row of the route table. The tests hold every real answer against them.
func descriptions() map[string]description {
	texts, anything, word := []string{}, object{}, members{"status": ""}
	oauth := func(fields string) form {
		f := form{"client_id?": "", "client_secret?": ""}
		for name := range strings.FieldsSeq(fields) {
			f[name] = ""
		}
		return f
	}
	discovery, forward := says("Describe the server to a client", nil, anything), says("Decide for a reverse proxy", nil, api.Decision{})
	all := map[string]description{
		"POST /sts/challenge":         says("Get a nonce to bind to evidence", nil, api.Challenge{}),
		"POST /sts/assume-role":       says("Turn attestation into a role token", api.AssumeRoleRequest{}, api.Session{}).with("DPoP"),
		"POST /authz/evaluate":        says("Decide one access; a denial is an answer", api.EvaluateRequest{}, api.Decision{}).with("DPoP"),
		"POST /authz/evaluate-batch":  says("Decide several accesses, in order", api.BatchRequest{}, api.BatchResponse{}).with("DPoP"),
		"* /authz/forward":            forward.with("X-Forwarded-Method", "X-Forwarded-Host", "X-Forwarded-Uri"),
		"* /authz/forward/*":          forward,
		"POST /access/v1/evaluation":  says("Decide one access, in AuthZEN's form", authzen.Evaluation{}, authzen.Answer{}),
		"POST /access/v1/evaluations": says("Decide several accesses, in AuthZEN's form", authzen.Batch{}, authzen.Answer{}),

		"POST /token":             says("Turn an API key, a provider's token or a client certificate into a token", api.TokenRequest{}, api.TokenResponse{}),
		"POST /auth/login":        says("Turn a password into a token", api.LoginRequest{}, api.TokenResponse{}).with("X-TOTP"),
		"POST /auth/logout":       says("End the caller's token", nil, nil),
		"POST /auth/renew":        says("Replace the caller's token", nil, api.TokenResponse{}),
		"GET /auth/me":            says("Describe the caller", nil, signin.Profile{}),
		"POST /auth/password":     says("Change the caller's password", signin.PasswordChange{}, nil),
		"POST /auth/totp":         says("Begin to enrol a second factor", signin.Proof{}, signin.Enrolment{}),
		"POST /auth/totp/confirm": says("Finish enrolling it", signin.Proof{}, nil),
		"POST /auth/totp/remove":  says("Remove it", signin.Proof{}, nil),
		"POST /oauth/token": says("Exchange a token, as in RFC 8693", oauth("grant_type subject_token subject_token_type audience? role_id? principal_id? session_name?"),
			members{"access_token": "", "issued_token_type": "", "token_type": "", "expires_in": 0}),
		"POST /oauth/introspect": says("Describe a token, as in RFC 7662", oauth("token"), api.Introspection{}),
		"POST /oauth/revoke":     says("End a token, as in RFC 7009", oauth("token"), members{}),

		"GET /.well-known/jwks.json":                    says("Get the keys that verify tokens", nil, members{"keys": []object{}}),
		"GET /.well-known/openid-configuration":         discovery,
		"GET /.well-known/oauth-authorization-server":   discovery,
		"GET /.well-known/oauth-authorization-server/*": discovery,
		"GET /.well-known/authzen-configuration":        discovery,
		"GET /.well-known/authzen-configuration/*":      discovery,
		"GET /health":       says("See that the process runs", nil, word),
		"GET /ready":        says("See that it can decide", nil, word),
		"GET /metrics":      says("Get metrics for Prometheus", nil, media("text/plain")),
		"GET /openapi.json": says("Get this description", nil, anything),

		"GET /keys":            says("List the signing keys", nil, operator.KeyList{}),
		"POST /keys/rotate":    says("Publish new signing keys", operator.Rotation{}, operator.KeyList{}),
		"POST /keys/retire":    says("Remove a signing key", operator.Retirement{}, operator.KeyList{}),
		"GET /collateral":      says("List the vendors' collateral", nil, operator.CollateralList{}),
		"POST /collateral":     says("Import collateral", operator.CollateralList{}, members{"imported": texts}),
		"GET /backup":          says("Get a copy of the store at one moment", nil, media(backupType)),
		"GET /nodes":           says("List the cluster's nodes", nil, operator.NodeList{}),
		"DELETE /nodes/:id":    says("Forget a node that is gone", nil, nil),
		"POST " + cluster.Path: says("Answer another node of the cluster", cluster.Envelope{}, cluster.Envelope{}),

		"GET /decisions/:id":       says("Explain a decision", nil, auditquery.Decision{}),
		"GET /decisions/:id/proof": says("Prove that a record is in the signed log", nil, audit.Proof{}),
		"GET /audit":               says("Search the audit log", nil, auditquery.Records{}, auditquery.SearchParameters()...),
		"GET /audit/checkpoints":   says("Get the audit key, and each node's latest checkpoint", nil, audit.Checkpoints{}),
		"GET /denials":             says("Group recent refusals by their cause", nil, auditquery.Denials{}, "since"),
		"POST /replay":             says("Say which recorded decisions a manifest would flip", auditquery.ReplayRequest{}, auditquery.Replay{}),
		"GET /overview":            says("Sum up the last day", nil, auditquery.Overview{}),
		"POST /trial":              says("Explain how a recorded request would go under a manifest", auditquery.TrialRequest{}, sts.Explanation{}),
		"POST /policies/check":     says("Check a policy, and try it on an input", iam.PolicyCheck{}, iam.CheckedPolicy{}),
		"POST /evidence/inspect":   says("Verify evidence, and spend no nonce", operator.Evidence{}, operator.Inspection{}),
		"POST /apply":              says("Make the objects as a manifest has them", iam.ApplyRequest{}, iam.Plan{}),
		"GET /reach/*":             says("List who could reach a resource", nil, iam.Access{}, "action"),

		"POST /registrations":          says("Register an ARN on its first use", api.Registration{}, members{"registered": false}),
		"POST /revocations/preview":    says("Say which sessions a revocation would end", iam.Revocations.Sample(), auditquery.Impact{}),
		"PUT /principals/:id/password": says("Reset a person's password or second factor", signin.Reset{}, nil),
		"GET /secrets/*":               says("Get a resource's secret", nil, api.Secret{}),
		"PUT /secrets/*":               says("Seal a secret into a resource", api.Secret{}, nil),
		"DELETE /secrets/*":            says("Remove a resource's secret", nil, nil),
	}
	for _, kind := range iam.Kinds() {
		many, one := objectPaths(kind)
		sample, saved := kind.Sample(), members{kind.Member(): kind.Sample(), "warnings": texts}
		if kind == iam.APIKeys {
			saved["secret"] = ""
			all["POST /api-keys/:id/rotate"] = says("Give an API key a new secret", iam.Rotation{}, saved)
		}
		all["POST "+many] = says("Create one "+kind.Name, sample, saved)
		all["GET "+many] = says("List "+kind.Name+"s", nil, members{kind.ListName(): listOf{sample}, "next_page_token": "", "warnings?": texts}, kind.ListParameters()...)
		all["GET "+one] = says("Get one "+kind.Name+", with its ETag", nil, sample)
		all["PUT "+one] = says("Replace one "+kind.Name, sample, sample).with("If-Match")
		all["PATCH "+one] = says("Change one "+kind.Name+" by a JSON merge patch", anything, sample).with("If-Match")
		all["DELETE "+one] = says("Delete one "+kind.Name, nil, nil).with("If-Match")
	}
	all["POST /accounts/:id/principals"] = all["POST /principals"]
	return all
}
