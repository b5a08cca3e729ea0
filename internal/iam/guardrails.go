package iam

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A guardrail can hide an account from someone whose roles reach it. That reader must be
// told, or would take what is left for everything. No such warning depends on a filter.

// guardrailWarnings returns a warning that names some accounts, or none if there are none.
func guardrailWarnings(action, hidden string, accounts []string) []string {
	if len(accounts) == 0 {
		return nil
	}
	const maxNamed = 10
	slices.Sort(accounts)
	var names []string
	for _, account := range accounts[:min(len(accounts), maxNamed)] {
		names = append(names, strconv.Quote(account))
	}
	where := "account " + names[0]
	if len(accounts) > 1 {
		where = "accounts " + strings.Join(names, ", ")
	}
	if len(accounts) > maxNamed {
		where += fmt.Sprintf(" and %d more", len(accounts)-maxNamed)
	}
	return []string{fmt.Sprintf("a guardrail denies you %s in %s, so %s", action, where, hidden)}
}

// AuditGaps warns of the accounts whose records a guardrail keeps from a reader.
// If only is set, it looks at that account alone.
func (r *Registry) AuditGaps(ctx context.Context, authority *sts.Authority, only string) ([]string, error) {
	accounts, everywhere := authority.Reaches(sts.ActionReadAudit)
	if everywhere {
		accounts = r.directory.AccountIDs()
	}
	var hidden []string
	for _, account := range r.withAuditGuardrails(accounts, authority.Account()) {
		if only != "" && account != only {
			continue
		}
		hides, err := r.guardrailHidesRecords(ctx, authority, account)
		if err != nil {
			return nil, err
		}
		if hides {
			hidden = append(hidden, account)
		}
	}
	return guardrailWarnings(sts.ActionReadAudit, "records may be left out", hidden), nil
}

// guardrailHidesRecords asks about an account's log or, if the reader has no right to all of that,
// about its resources.
func (r *Registry) guardrailHidesRecords(ctx context.Context, authority *sts.Authority, account string) (bool, error) {
	code, err := authority.Refusal(sts.ActionReadAudit, sts.Target{ARN: sts.ObjectARN(account, "audit", "log")})
	if err != nil || code == "" {
		return false, err
	}
	if code == api.GuardrailDenied {
		return true, nil
	}
	for target, err := range r.resourceTargets(ctx, authority, account) {
		if err != nil {
			return false, err
		}
		code, err := authority.Refusal(sts.ActionReadAudit, target)
		if err != nil {
			return false, err
		}
		if code == api.GuardrailDenied {
			return true, nil
		}
	}
	return false, nil
}

// resourceTargets yields the ARNs of an account that are the scope of a reader's binding,
// and then those that are registered.
func (r *Registry) resourceTargets(
	ctx context.Context, authority *sts.Authority, account string,
) iter.Seq2[sts.Target, error] {
	return func(yield func(sts.Target, error) bool) {
		for _, b := range r.directory.LookupPrincipal(authority.Principal()).Bindings {
			name, err := arn.Parse(b.Scope.ARN)
			if err != nil || name.Account != account {
				continue
			}
			facts, err := r.directory.Resource(b.Scope.ARN)
			if !yield(sts.ResourceTarget(name, facts), err) {
				return
			}
		}
		for s, err := range r.engine.Read(ctx).ListUntracked(object.Resources, account, "") {
			if err != nil {
				yield(sts.Target{}, err)
				return
			}
			if !yield(r.directory.Target(object.Resources, s.Object), nil) {
				return
			}
		}
	}
}

var readingAudit = policyengine.Reach{Action: arn.Wildcard(sts.ActionReadAudit), Resource: arn.Wildcard("*")}

// withAuditGuardrails keeps the accounts in which a guardrail could deny records to a principal of readersAccount.
func (r *Registry) withAuditGuardrails(accounts []string, readersAccount string) []string {
	mayDeny := func(id string) bool {
		account := r.directory.Account(id)
		return account != nil && account.Guardrails.MayDeny(readingAudit)
	}
	if mayDeny(sts.SystemAccount) || mayDeny(readersAccount) {
		return accounts
	}
	return slices.DeleteFunc(accounts, func(id string) bool { return !mayDeny(id) })
}
