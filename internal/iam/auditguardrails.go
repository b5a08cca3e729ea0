package iam

import (
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// The preview of a revocation shows sessions from the audit log, and needs only the right to revoke.
// A guardrail that denies reading the log must hold there too, whether or not the caller has a grant to read it.

var readingAudit = policyengine.Reach{Action: arn.Wildcard(sts.ActionReadAudit), Resource: anyName}

// assumedAuditor stands in for the grant that a caller may lack, since guardrails are asked only after a grant.
var assumedAuditor = sts.Binding{Role: &sts.Role{
	Access: mustCompile(`{"statements": [{"effect": "Allow", "actions": ["iam:ReadAudit"]}]}`, policyengine.Access),
}}

// closedLogs returns, in order, the accounts whose log a guardrail keeps from a caller.
// If only is set, it looks at that account alone.
func (r *Registry) closedLogs(by author, only string) ([]string, error) {
	accounts := []string{only}
	r.directory.read(func(v *view) {
		if only == "" {
			accounts = slices.Collect(maps.Keys(v.accounts))
		}
		accounts = v.withAuditGuardrails(accounts, by.Account())
	})
	var closed []string
	for _, account := range accounts {
		denies, err := r.guardrailDeniesLog(by, account)
		if err != nil {
			return nil, err
		}
		if denies {
			closed = append(closed, account)
		}
	}
	slices.Sort(closed)
	return closed, nil
}

// withAuditGuardrails keeps the accounts in which a guardrail could deny records to a principal of readersAccount.
func (v *view) withAuditGuardrails(accounts []string, readersAccount string) []string {
	mayDeny := func(id string) bool {
		account := v.accounts[id]
		return account != nil && account.Guardrails.MayDeny(readingAudit)
	}
	if mayDeny(sts.SystemAccount) || mayDeny(readersAccount) {
		return accounts
	}
	return slices.DeleteFunc(accounts, func(id string) bool { return !mayDeny(id) })
}

// guardrailDeniesLog is for an account in which some guardrail could deny reading the log.
func (r *Registry) guardrailDeniesLog(by author, account string) (bool, error) {
	log := sts.ObjectARN(account, "audit", "log")
	code, err := by.Refusal(sts.ActionReadAudit, sts.Target{ARN: log})
	if err != nil {
		return false, err
	}
	if code == "" || code == api.GuardrailDenied {
		return code == api.GuardrailDenied, nil
	}

	var signed sts.Record
	by.Sign(&signed)
	if signed.CallerRole != "" {
		// A role token has claims that are not at hand here, and a guardrail could deny by them.
		return true, nil
	}
	request := sts.Record{
		Time:      r.now(),
		Kind:      sts.KindAuthorize,
		SourceIP:  by.Caller.SourceIP,
		Principal: by.Principal(),
		Action:    sts.ActionReadAudit,
		Resource:  log.String(),
		Revision:  1,
		Session:   &sts.SessionFacts{Audience: api.IAM, Authenticated: true, Unscoped: true},
	}
	objects, err := r.directory.Lookup(request.Query())
	if err != nil {
		return false, err
	}
	objects.Bindings = []sts.Binding{assumedAuditor}
	objects.Revocations = nil // the caller's own token has passed them
	return request.Redecide(objects, request.Time) != "", nil
}
