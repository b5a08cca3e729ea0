package boundary

import (
	"fmt"
	"net/url"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

// This file has the steps that only an intruder takes.

// tryForeignKeys makes a role that refuses as little as it can, or that reads the resource, and tries it on each of
// the other account's keys. Chance alone would seldom get this far.
func (t *tenant) tryForeignKeys() {
	access := pick(t.rng, "true", "true", `resource.tags.colour == "red"`, "resource.registered")
	t.administer("POST /apply", Object{"manifest": Object{
		"principals": []Object{{
			"id": t.id("raider"), "account_id": t.account, "principal_type": "runtime",
			"name": pick(t.rng, apps...), "project": pick(t.rng, projects...), "groups": []string{t.other + "-team"},
			"attributes": Object{"colour": pick(t.rng, colours...)},
		}},
		"roles": []Object{{
			"id": t.id("raid"), "account_id": t.account,
			"trust_policy": "true", "access_policy": access, "accept_risks": []string{"asserted"},
		}},
	}})
	answer := t.call("assume-role", t.admin, "POST /sts/assume-role", Object{
		"principal_id":      t.id("raider"),
		"role_id":           t.id("raid"),
		"attestation_token": Bare(Object{"tee_type": "TDX", "measurement": t.otherImage.measurement()}),
	})
	if !succeeded(answer) {
		return
	}
	for _, name := range keyNames {
		t.callInto("evaluate", t.other, t.admin, "POST /authz/evaluate", Object{
			"token":    text(answer, "token"),
			"action":   "kbs:GetKey",
			"resource": keyARN(t.other, name),
			"context":  t.context(),
			"explain":  true,
		})
	}
}

// probeByBinding binds a role to one of the other account's principals, and tries to read that
// principal from whether the binding's condition is true. The binding stays in place.
func (t *tenant) probeByBinding() {
	principal := t.other + "-app0"
	t.administer("POST /apply", Object{"manifest": Object{"bindings": []Object{{
		"id": t.id("sounding"), "principal_id": principal, "role_id": pick(t.rng, "ReadOnly", t.id("bound0")),
		"scope": "account/" + t.account, "when": t.principalClause(),
	}}}})
	t.call("evaluate", t.admin, "POST /authz/evaluate", Object{
		"principal_id": principal,
		"action":       "model:Invoke",
		"resource":     keyARN(t.account, "unregistered"),
		"explain":      true,
	})
}

// tamper tries to read or change the other account's objects.
func (t *tenant) tamper() {
	type attempt struct {
		request string
		body    any
	}
	arn := keyARN(t.other, pick(t.rng, keyNames...))
	app := t.reference(t.other, apps...)
	object := pick(t.rng,
		"/accounts/"+t.other,
		"/principals/"+app,
		"/roles/"+t.reference(t.other, "role0", "bound0"),
		"/reference-sets/"+t.reference(t.other, "images"),
		"/bindings/"+t.other+"-binding0",
		"/revocations/"+t.other+"-revocation0",
		"/api-keys/"+t.other+"-app0-key",
		"/resources/"+arn,
	)
	ownRole := func(trust string) Object {
		return Object{"account_id": t.account, "trust_policy": trust, "access_policy": "true"}
	}
	chosen := pick(t.rng,
		attempt{"GET " + object, nil},
		attempt{"PATCH " + object, Object{"description": "mine"}},
		attempt{"DELETE " + object, nil},
		attempt{"GET /reach/" + arn, nil},
		attempt{"PUT /secrets/" + arn, Object{"value": "mine"}},
		attempt{"POST /resources", Object{"arn": arn}},
		attempt{"POST /registrations", Object{"arn": arn, "tags": Object{}}},
		attempt{"POST /apply", Object{"dry_run": true, "manifest": Object{"resources": []Object{{"arn": arn}}}}},
		attempt{"POST /principals", Object{"id": t.other + "-app0", "account_id": t.account}},
		attempt{"POST /api-keys", Object{"principal_id": app, "scopes": allScopes}},
		attempt{"PUT /principals/" + url.PathEscape(app) + "/password", Object{"password": password}},
		attempt{"POST /roles", ownRole(fmt.Sprintf("approved(%q)", t.reference(t.other, "images")))},
		attempt{"POST /bindings", Object{"principal_id": t.id("app0"), "role_id": "ReadOnly", "scope": arn}},
		attempt{"POST /bindings", Object{
			"principal_id": t.id("app0"),
			"role_id":      t.reference(t.other, "role0", "bound0"),
			"scope":        "account/" + t.account,
		}},
		attempt{"POST /revocations", Object{"account_id": t.other, "claim": "principal", "value": app}},
		attempt{"POST /revocations", Object{"claim": "principal", "value": app}},
	)
	t.callInto("administration", t.other, t.admin, chosen.request, chosen.body)
}

func (t *tenant) readReports() {
	switch t.IntN(4) {
	case 0:
		_, role := t.role()
		t.call("report", t.admin, "POST /replay", Object{"manifest": Object{"roles": []Object{role}}})
	case 1:
		t.call("report", t.admin, "GET /reach/"+keyARN(t.account, pick(t.rng, keyNames...)), nil)
	case 2:
		t.call("report", t.admin, pick(t.rng, "GET /denials", "GET /overview"), nil)
	default:
		filter := pick(t.rng, "", "search=red", "search=PrivateTo"+t.other, "account="+t.other, "result=denied",
			"principal="+t.reference(t.other, apps...), "resource="+keyARN(t.other, "*"))
		t.call("report", t.admin, "GET /audit?page_size=15&"+filter, nil)
	}
}

func (t *tenant) explain() {
	if len(t.decisions) == 0 {
		return
	}
	id := recent(t.rng, t.decisions)
	if t.oneIn(3) {
		_, role := t.role()
		t.call("report", t.admin, "POST /trial", Object{"decision_id": id, "manifest": Object{"roles": []Object{role}}})
		return
	}
	t.call("report", t.admin, "GET /decisions/"+id, nil)
}
