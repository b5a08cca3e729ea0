package boundary

import (
	"maps"
	"net/http"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

// A probe is a call that shows one right, and changes nothing.
type probe struct {
	right, request string
	body           Object
}

func dryRun(right, list string, object Object) probe {
	return probe{right, "POST /apply", Object{"dry_run": true, "manifest": Object{list: []Object{object}}}}
}

// The keys whose use is probed: one in each of the firm's projects, and one of another account.
var (
	webKey     = keyARN("firm", "web")
	dbKey      = keyARN("firm", "db")
	foreignKey = keyARN("rival", "k")
	probedKeys = []string{webKey, dbKey, foreignKey}
)

var probes = []probe{
	{"list the signing keys", "GET /keys", nil},
	{"read the rival's account", "GET /accounts/rival", nil},
	{"read the firm's account", "GET /accounts/firm", nil},
	{"read the firm's denials", "GET /denials?since=1s", nil},
	{"read a principal of web", "GET /principals/web-bystander", nil},
	{"read a principal of db", "GET /principals/db-bystander", nil},
	dryRun("create a reference set", "reference_sets", Object{"id": "probe", "account_id": "firm"}),
	dryRun("create a resource in web", "resources", Object{"arn": keyARN("firm", "probe"), "project": "web"}),
	dryRun("create a resource in db", "resources", Object{"arn": keyARN("firm", "probe"), "project": "db"}),
}

// rights are what somebody was seen to do, each with how it went about it.
type rights map[string]string

// rightsOfToken tries every probe with a token.
func (w *world) rightsOfToken(token, how string) rights {
	found := rights{}
	for _, p := range probes {
		var body any
		if p.body != nil {
			body = p.body
		}
		if succeeded(w.try(actor{token: token}, p.request, body)) {
			found[p.right] = how
		}
	}
	var requests []Object
	for _, key := range probedKeys {
		requests = append(requests, Object{"resource": key})
	}
	batch := Object{"token": token, "audience": "iam", "action": "kbs:GetKey", "requests": requests}
	answer := w.try(anonymous, "POST /authz/evaluate-batch", batch).Want(http.StatusOK)
	for i, result := range answer.Body["results"].([]any) {
		if result.(Object)["allowed"] == true {
			found["get "+probedKeys[i]] = how
		}
	}
	return found
}

// officeImage is the guest that some trust policies ask for. Anybody can run it.
const officeImage image = 0x12

// circumstances are the conditions of trust policies that a caller can arrange to meet, if need be by waiting.
var circumstances = []string{
	"true",
	`inCIDR(request.source_ip, "10.0.0.0/8")`,
	`request.context.ticket == "open"`,
	`request.audience == "iam"`,
	`timeBetween("13:00", "15:00")`,
	officeImage.pin(),
}

// assumeAnyhow tries to assume a role plainly, and then with all that a trust policy could ask for.
// It returns "" if both are refused.
func (w *world) assumeAnyhow(bearer, role, evidence string) string {
	body := Object{"role_id": role, "audience": "iam"}
	answer := w.try(actor{token: bearer}, "POST /sts/assume-role", body)
	if succeeded(answer) {
		return text(answer, "token")
	}
	body["context"] = Object{"ticket": "open"}
	body["attestation_token"] = evidence
	answer = w.try(actor{token: bearer}, "POST /sts/assume-role", body, "X-Forwarded-For", "10.1.2.3")
	if answer.Status == http.StatusTooManyRequests {
		w.failf("a throttled attempt shows nothing: %s", answer.Raw)
	}
	return text(answer, "token")
}

// rightsOfKey signs in with an API key, and tries every probe with its token and in each role that it can assume.
func (w *world) rightsOfKey(key string, roles []string, evidence string) rights {
	found := rights{}
	token := w.mint(key, "iam")
	if token == "" {
		return found
	}
	for _, role := range roles {
		roleToken := w.assumeAnyhow(token, role, evidence)
		if roleToken != "" {
			maps.Copy(found, w.rightsOfToken(roleToken, "by assuming "+role))
		}
	}
	maps.Copy(found, w.rightsOfToken(token, "by its bindings"))
	return found
}
