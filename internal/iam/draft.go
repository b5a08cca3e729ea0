package iam

import (
	"context"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A Draft is the objects as they would be after a manifest was applied.
type Draft struct {
	Plan
	directory *Directory
	view      view // shares with the directory's whatever the manifest leaves alone
}

// Draft checks a manifest as [Registry.Apply] does, and changes nothing.
func (r *Registry) Draft(ctx context.Context, caller sts.Caller, req ApplyRequest) (*Draft, error) {
	authority, err := r.service.Authority(caller)
	if err != nil {
		return nil, err
	}
	done, err := r.awaitPlanning(ctx, caller, req.Manifest)
	if err != nil {
		return nil, err
	}
	defer done()
	var plan *Plan
	t, err := r.rehearse(ctx, func(t *transaction) error {
		plan, err = r.plan(t, author{caller, authority, authority.Principal()}, req)
		return err
	})
	if err != nil {
		return nil, err
	}
	d := &Draft{Plan: *plan, directory: r.directory}
	r.directory.read(func(v *view) {
		d.view = *v
		d.view.usage = nil
		for _, k := range ManifestKinds() {
			if slices.ContainsFunc(plan.Changes, func(c Change) bool { return c.Kind == k.Name }) {
				d.view.detach(k)
			}
		}
	})
	for key, op := range t.pending {
		if strings.HasPrefix(key, objectPrefix) {
			edit, err := r.directory.edit(store.Item{Key: key, Value: op.Value, Revision: int64(len(op.Value))})
			if err != nil {
				return nil, err
			}
			edit(&d.view)
		}
	}
	return d, nil
}

// detach gives a copy of a view its own objects of a kind.
func (v *view) detach(k *Kind) {
	if k.HasQualifiedNames() {
		v.names = maps.Clone(v.names)
		v.names[k] = v.names[k].clone()
	}
	switch k {
	case Accounts:
		v.accounts = maps.Clone(v.accounts)
	case Principals:
		v.principals = maps.Clone(v.principals)
	case Roles:
		v.roles, v.assumable = maps.Clone(v.roles), map[string]map[string]*dormant{}
	case Resources:
		v.resources = v.resources.clone()
	case ReferenceSets:
		v.sets = maps.Clone(v.sets)
	case Bindings:
		shared := v.grants
		v.grants, v.byHolder = map[string]*grant{}, map[holder]map[sts.Scope][]*grant{}
		for _, g := range shared {
			v.putGrant(g)
		}
	}
}

// Lookup returns the objects as they are, and as they would be.
func (d *Draft) Lookup(q sts.Query) (current, drafted sts.Objects) {
	d.directory.read(func(v *view) { current, drafted = v.lookup(q), d.view.lookup(q) })
	return current, drafted
}

// A DraftedRevocation has been checked, and is not in force.
type DraftedRevocation struct {
	sts.Revocation
	Current  *sts.Revocations
	Warnings []string

	directory *Directory
	author    *sts.Authority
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
	return d.author.Sees(sts.ActionReadAudit, r)
}

// Holder returns the groups and bindings through which the revocation could name a principal.
// Other tenants' bindings do not count, nor the groups of another account's principal.
func (d *DraftedRevocation) Holder(principal string) (objects sts.Objects) {
	d.directory.read(func(v *view) { objects = v.lookup(sts.Query{Principal: principal, AllBindings: true}) })
	if objects.Principal == nil || d.Account == "" {
		return objects
	}
	if d.Account == objects.Principal.Account {
		objects.Bindings = slices.DeleteFunc(objects.Bindings, func(b sts.Binding) bool {
			return isAnotherTenant(b.Scope.Account, d.Account)
		})
		return objects
	}
	objects.Bindings = slices.DeleteFunc(objects.Bindings, func(b sts.Binding) bool { return b.Scope.Account != d.Account })
	return sts.Objects{Bindings: objects.Bindings}
}

// DraftRevocation reads one that the caller could create.
func (r *Registry) DraftRevocation(ctx context.Context, caller sts.Caller, body []byte) (*DraftedRevocation, error) {
	o, by, err := r.admit(ctx, caller, Revocations, body, "")
	if err != nil {
		return nil, err
	}
	t := r.begin(ctx)
	t.sequence = math.MaxInt64
	c, err := t.prepare(by, Revocations, o, nil, nil)
	if err != nil {
		return nil, err
	}
	current, err := r.directory.Lookup(sts.Query{})
	if err != nil {
		return nil, err
	}
	entry := o.(*revocation).entry()
	closed, err := r.closedLogs(by, entry.Account)
	if err != nil {
		return nil, err
	}
	const hidden = "the revocation may end sessions that this preview neither lists nor counts"
	return &DraftedRevocation{
		Revocation: entry,
		Current:    current.Revocations,
		Warnings:   append(c.warnings, guardrailWarnings(sts.ActionReadAudit, hidden, closed)...),
		directory:  r.directory,
		author:     by.Authority,
		closedLogs: closed,
	}, nil
}
