package iam

import (
	"context"
	"math"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A DraftedRevocation has been checked, and is not in force.
type DraftedRevocation struct {
	sts.Revocation
	Current  *sts.Revocations
	Warnings []string

	directory *directory.Directory
	authority *sts.Authority
	// closedLogs are the accounts, in order, whose log a guardrail keeps from the author.
	closedLogs []string
}

// MayShow reports whether a preview may use a record: if the author may read it, or if it is in a log that
// the revocation covers and that no guardrail keeps from the author.
func (d *DraftedRevocation) MayShow(r *sts.Record) bool {
	logs := []string{d.Account}
	if d.Account == "" {
		name, _ := arn.Parse(r.Resource) // an opaque name has no account
		logs = []string{r.Account, r.RoleAccount, name.Account}
	}
	for _, account := range logs {
		_, closed := slices.BinarySearch(d.closedLogs, account)
		if account != "" && !closed {
			return true
		}
	}
	return d.authority.Sees(sts.ActionReadAudit, r)
}

// Holder returns the groups and bindings through which the revocation could name a principal.
// Other tenants' bindings do not count, nor the groups of another account's principal.
func (d *DraftedRevocation) Holder(principal string) sts.Objects {
	objects := d.directory.LookupPrincipal(principal)
	if objects.Principal == nil || d.Account == "" {
		return objects
	}
	if d.Account == objects.Principal.Account {
		objects.Bindings = slices.DeleteFunc(objects.Bindings, func(b sts.Binding) bool {
			return object.IsAnotherTenant(b.Scope.Account, d.Account)
		})
		return objects
	}
	objects.Bindings = slices.DeleteFunc(objects.Bindings, func(b sts.Binding) bool {
		return b.Scope.Account != d.Account
	})
	return sts.Objects{Bindings: objects.Bindings}
}

// DraftRevocation reads one that the caller could create.
func (r *Registry) DraftRevocation(ctx context.Context, caller sts.Caller, body []byte) (*DraftedRevocation, error) {
	o, by, err := r.decodeNew(ctx, caller, object.Revocations, body, "")
	if err != nil {
		return nil, err
	}
	prepared, err := r.engine.Read(ctx).Prepare(by, object.Revocations, o, nil)
	if err != nil {
		return nil, err
	}
	current, err := r.directory.Lookup(sts.Query{})
	if err != nil {
		return nil, err
	}
	entry := o.(*object.Revocation).Compile()
	entry.Sequence = math.MaxInt64 // it comes after every token
	closed, err := r.closedLogs(by, entry.Account)
	if err != nil {
		return nil, err
	}
	const hidden = "the revocation may end sessions that this preview neither lists nor counts"
	return &DraftedRevocation{
		Revocation: entry,
		Current:    current.Revocations,
		Warnings:   append(prepared.Warnings(), guardrailWarnings(sts.ActionReadAudit, hidden, closed)...),
		directory:  r.directory,
		authority:  by.Authority,
		closedLogs: closed,
	}, nil
}

// The preview of a revocation shows sessions from the audit log, and needs only the right to revoke.
// A guardrail that denies reading the log must apply there too, whether or not the caller has a role to read it.

// assumedAuditor stands in for the binding that a caller may lack, since guardrails are asked only after an Allow.
var assumedAuditor = sts.Binding{Role: &sts.Role{
	Access: object.MustCompile(
		`{"statements": [{"effect": "Allow", "actions": ["iam:ReadAudit"]}]}`, policyengine.Access),
}}

// closedLogs returns, in order, the accounts whose log a guardrail keeps from a caller.
// If only is set, it looks at that account alone.
func (r *Registry) closedLogs(by txn.Author, only string) ([]string, error) {
	accounts := []string{only}
	if only == "" {
		accounts = r.directory.AccountIDs()
	}
	var closed []string
	for _, account := range r.withAuditGuardrails(accounts, by.Account()) {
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

// guardrailDeniesLog is for an account in which some guardrail could deny reading the log.
func (r *Registry) guardrailDeniesLog(by txn.Author, account string) (bool, error) {
	log := sts.ObjectARN(account, "audit", "log")
	code, err := by.Refusal(sts.ActionReadAudit, sts.Target{ARN: log})
	if err != nil {
		return false, err
	}
	if code == "" {
		return false, nil
	}
	if code == api.GuardrailDenied {
		return true, nil
	}

	// The caller was refused before any guardrail was asked. So decide again, as if it were an auditor.
	var signed sts.Record
	by.Sign(&signed)
	if signed.CallerRole != "" {
		// A role token has claims that are not at hand here, and a guardrail could deny by them.
		return true, nil
	}
	request := sts.Record{
		Time:      r.now(),
		Kind:      sts.KindAuthorize,
		SourceIP:  by.SourceIP,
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
