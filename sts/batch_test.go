package sts_test

import (
	"slices"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// evaluateBatch asks for kbs:GetKey with the context {"ok": true}, unless a request says otherwise.
func evaluateBatch(s *Server, token string, requests ...Object) Answer {
	batch := Object{"token": token, "action": "kbs:GetKey", "context": Object{"ok": true}, "requests": requests}
	return s.Call("POST", "/authz/evaluate-batch", batch, "")
}

func batchResults(batch Answer) (results []Object) {
	for _, result := range batch.Want(200).Body["results"].([]any) {
		results = append(results, result.(Object))
	}
	return results
}

func TestEachRequestOfABatchIsDecidedAndAuditedSeparately(t *testing.T) {
	s := Start(t).Tenant()
	s.Patch("/roles/reader", Object{"access_policy": `request.action == "kbs:GetKey" && request.context.ok`})
	tests := []struct {
		request  Object
		wantCode string // empty for an allow
	}{
		{request: Object{"resource": Key}},
		{request: Object{"resource": Key, "action": "kbs:Put"}, wantCode: "access_denied"},
		{request: Object{"resource": "opaque"}, wantCode: "cross_account_denied"},
		{request: Object{"resource": Key, "context": Object{"ok": false}}, wantCode: "access_denied"},
		{request: Object{"resource": Key + "2"}},
	}
	var requests []Object
	for _, test := range tests {
		requests = append(requests, test.request)
	}

	results := batchResults(evaluateBatch(s, s.Session(), requests...))
	if len(results) != len(tests) {
		t.Fatalf("got %d results for %d requests", len(results), len(tests))
	}
	for i, test := range tests {
		wantAllowed := test.wantCode == ""
		if results[i]["allowed"] != wantAllowed {
			t.Errorf("%v: the result is %v, want allowed = %t", test.request, results[i], wantAllowed)
		}
		record := s.Record(Answer{Body: results[i]})
		if record.Allowed != wantAllowed || string(record.Code) != test.wantCode {
			t.Errorf("%v: the audit record is %+v, want the code %q", test.request, record, test.wantCode)
		}
	}
}

func TestAnInvalidRequestOrTokenFailsTheEntireBatch(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	token := s.Session()
	valid := Object{"resource": Key}
	evaluateBatch(s, token, valid).Want(200)
	evaluateBatch(s, token, valid, Object{"resource": Key + "/../x"}).Want(400, "requests[1]: resource: invalid ARN")

	s.Patch("/principals/vm", Object{"enabled": false})
	evaluateBatch(s, token, valid).Want(401, "disabled")
}

func TestABatchHasOneToAThousandRequests(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	token := s.Session()
	one := []Object{{"resource": Key}}
	evaluateBatch(s, token).Want(400, "at least one")
	evaluateBatch(s, token, slices.Repeat(one, 1000)...).Want(200)
	evaluateBatch(s, token, slices.Repeat(one, 1001)...).Want(400, "limit is 1000")
}

func TestTheRequestsOfABatchShareOneCostBudget(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	s.Patch("/roles/reader", Object{"access_policy": `all(request.context.list, # == 0)`})
	batch := Object{
		"token":    s.Session(),
		"action":   "kbs:GetKey",
		"resource": Key,
		"context":  Object{"list": make([]int, 20_000)},
		"requests": make([]struct{}, 100),
	}
	results := batchResults(s.Call("POST", "/authz/evaluate-batch", batch, ""))
	if first := results[0]; first["allowed"] != true {
		t.Errorf("the first result is %v, want an allow", first)
	}
	last := results[len(results)-1]
	if last["allowed"] != false || last["code"] != "limit_exceeded" {
		t.Errorf("the last result is %v, want a denial with limit_exceeded", last)
	}
}
