package iam

import (
	"context"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/rules"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// Apply makes all the changes of a manifest, or none. The caller needs the right to each, as if it were made alone.
func (r *Registry) Apply(ctx context.Context, caller sts.Caller, req apply.Request) (*apply.Plan, error) {
	release, err := r.acquirePlanning(ctx, caller, req.Manifest)
	if err != nil {
		return nil, err
	}
	defer release()

	var plan *apply.Plan
	build := func(t *rules.Transaction) error {
		by, err := r.authenticate(caller)
		if err != nil {
			return err
		}
		plan, err = apply.Run(t, by, req)
		return err
	}
	if req.DryRun {
		_, err = r.engine.DryRun(ctx, build)
	} else {
		err = r.engine.Transact(ctx, build)
	}
	return plan, err
}

// acquirePlanning keeps one account's large manifests from taking every processor.
func (r *Registry) acquirePlanning(
	ctx context.Context, caller sts.Caller, manifest apply.Manifest,
) (release func(), err error) {
	authority, err := r.service.Authority(caller)
	if err != nil {
		return nil, err
	}
	if manifest.Size() <= txn.MaxSmallObjects {
		return func() {}, nil
	}
	return r.planning.Acquire(ctx, authority.Account(), 1)
}

// A Draft is the objects as they would be after a manifest was applied.
type Draft struct {
	apply.Plan
	objects *directory.Draft
}

// Draft checks a manifest as [Registry.Apply] does, and changes nothing.
func (r *Registry) Draft(ctx context.Context, caller sts.Caller, req apply.Request) (*Draft, error) {
	by, err := r.authenticate(caller)
	if err != nil {
		return nil, err
	}
	release, err := r.acquirePlanning(ctx, caller, req.Manifest)
	if err != nil {
		return nil, err
	}
	defer release()

	var plan *apply.Plan
	t, err := r.engine.DryRun(ctx, func(t *rules.Transaction) (err error) {
		plan, err = apply.Run(t, by, req)
		return err
	})
	if err != nil {
		return nil, err
	}
	var changedKinds []*object.Kind
	for _, change := range t.Changes() {
		if !slices.Contains(changedKinds, change.Kind) {
			changedKinds = append(changedKinds, change.Kind)
		}
	}
	objects, err := r.directory.Draft(changedKinds, t.Writes())
	if err != nil {
		return nil, err
	}
	return &Draft{Plan: *plan, objects: objects}, nil
}

// Lookup returns the objects as they are, and as they would be.
func (d *Draft) Lookup(q sts.Query) (current, drafted sts.Objects) { return d.objects.Lookup(q) }
