package iam

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A guardrail can hide an account from someone whose roles reach it. That reader must be
// told, or would take what is left for the whole. No such warning depends on a filter.

// guardrailWarnings returns a warning that names some accounts, or none if there are none.
func guardrailWarnings(action, hidden string, accounts []string) []string {
	if len(accounts) == 0 {
		return nil
	}
	const mostNamed = 10
	slices.Sort(accounts)
	var names []string
	for _, account := range accounts[:min(len(accounts), mostNamed)] {
		names = append(names, strconv.Quote(account))
	}
	where := "account " + names[0]
	if len(accounts) > 1 {
		where = "accounts " + strings.Join(names, ", ")
	}
	if len(accounts) > mostNamed {
		where += fmt.Sprintf(" and %d more", len(accounts)-mostNamed)
	}
	return []string{fmt.Sprintf("a guardrail denies you %s in %s, so %s", action, where, hidden)}
}

// AuditGaps warns of the accounts whose records a guardrail keeps from a reader.
// If only is set, it looks at that account alone.
func (r *Registry) AuditGaps(ctx context.Context, authority *sts.Authority, only string) ([]string, error) {
	var hidden []string
	for _, account := range r.accountsWithAuditGuardrails(authority) {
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

// guardrailHidesRecords asks about an account's log or, if the reader has no right to all of that, about its resources.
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
	var scopes []sts.Target
	r.directory.read(func(v *view) {
		for _, b := range v.lookup(sts.Query{Principal: authority.Principal(), AllBindings: true}).Bindings {
			name, err := arn.Parse(b.Scope.ARN)
			if err == nil && name.Account == account {
				scopes = append(scopes, sts.ResourceTarget(name, v.resources.get(b.Scope.ARN)))
			}
		}
	})
	return func(yield func(sts.Target, error) bool) {
		for _, target := range scopes {
			if !yield(target, nil) {
				return
			}
		}
		for s, err := range r.inAccount(ctx, Resources, account, "") {
			if err != nil {
				yield(sts.Target{}, err)
				return
			}
			if !yield(r.directory.target(Resources, s.object), nil) {
				return
			}
		}
	}
}

// accountsWithAuditGuardrails returns those within a reader's reach in which a guardrail could deny reading records.
func (r *Registry) accountsWithAuditGuardrails(authority *sts.Authority) []string {
	reached, everywhere := authority.Reaches(sts.ActionReadAudit)
	r.directory.read(func(v *view) {
		if everywhere {
			reached = slices.Collect(maps.Keys(v.accounts))
		}
		reached = v.withAuditGuardrails(reached, authority.Account())
	})
	return reached
}

// HasAccount reports whether an account exists. It reads only memory.
func (d *Directory) HasAccount(id string) (exists bool) {
	d.read(func(v *view) { exists = v.accounts[id] != nil })
	return exists
}
