package iam

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// An ApplyRequest asks that the objects be as a manifest has them.
type ApplyRequest struct {
	Manifest Manifest `json:"manifest"`
	DryRun   bool     `json:"dry_run,omitzero"`
	// Prune also deletes what the manifest leaves out of a list that it has, in the accounts that it names.
	Prune bool `json:"prune,omitzero"`
}

// A Plan is what applying a manifest did, or would do.
type Plan struct {
	Changes   []Change `json:"changes"`
	Unchanged int      `json:"unchanged"`
	Warnings  []string `json:"warnings"`
}

// A Change has its object as [Declared] gives it.
type Change struct {
	// Verb is create, update or delete.
	Verb   string         `json:"verb"`
	Kind   string         `json:"kind"`
	ID     string         `json:"id"`
	Before map[string]any `json:"before,omitzero"`
	After  map[string]any `json:"after,omitzero"`
}

// Apply makes all the changes, or none. The caller needs the right to each, as if it were made alone.
func (r *Registry) Apply(ctx context.Context, caller sts.Caller, req ApplyRequest) (plan *Plan, err error) {
	done, err := r.awaitPlanning(ctx, caller, req.Manifest)
	if err != nil {
		return nil, err
	}
	defer done()
	build := func(t *transaction) error {
		authority, err := r.service.Authority(caller)
		if err == nil {
			plan, err = r.plan(t, author{caller, authority, authority.Principal()}, req)
		}
		return err
	}
	if req.DryRun {
		_, err = r.rehearse(ctx, build)
	} else {
		err = r.transact(ctx, build)
	}
	return plan, err
}

// awaitPlanning keeps one account's large manifests from taking every processor. It returns what ends the turn.
func (r *Registry) awaitPlanning(ctx context.Context, caller sts.Caller, manifest Manifest) (done func(), err error) {
	authority, err := r.service.Authority(caller)
	if err != nil {
		return nil, err
	}
	if manifest.size() <= mostSmall {
		return func() {}, nil
	}
	return r.writers.planning.Acquire(ctx, authority.Account(), 1)
}

func (m Manifest) size() (objects int) {
	for _, list := range m {
		objects += len(list)
	}
	return objects
}

// Apply is [Registry.Apply] for the operator.
func (g Recovery) Apply(ctx context.Context, manifest Manifest) (plan *Plan, err error) {
	err = g.transact(ctx, func(t *transaction) error {
		plan, err = g.plan(t, operator, ApplyRequest{Manifest: manifest})
		return err
	})
	return plan, err
}

// rehearse builds a transaction that is never committed.
func (r *Registry) rehearse(ctx context.Context, build func(*transaction) error) (*transaction, error) {
	t := r.begin(ctx)
	t.sequence = -1
	t.read = map[string]store.Item{}
	if err := build(t); err != nil {
		return nil, err
	}
	return t, t.conclude()
}

// A planner applies one manifest.
type planner struct {
	*Registry
	Plan
	t        *transaction
	by       author
	declared map[reference]bool
	reserved map[string]bool // the new accounts
}

func (r *Registry) plan(t *transaction, by author, req ApplyRequest) (*Plan, error) {
	all, err := req.Manifest.declarations()
	if err != nil {
		return nil, err
	}
	if err := r.settleDeclaredIDs(t, by, all); err != nil {
		return nil, err
	}
	p := &planner{Registry: r, t: t, by: by, declared: map[reference]bool{}, reserved: map[string]bool{}}
	accounts := map[string]bool{}
	for _, d := range all {
		p.declared[d.reference], accounts[*d.object.owner()] = true, true
		t.relyOnAccount(*d.object.owner()) // pruning lists its objects
	}
	t.declared = len(all)
	prune := func(kinds ...*Kind) error {
		for _, k := range kinds {
			if _, listed := req.Manifest[k.ListName()]; req.Prune {
				if err := p.prune(k, slices.Sorted(maps.Keys(accounts)), listed); err != nil {
					return err
				}
			}
		}
		return nil
	}
	if err := prune(Bindings); err != nil { // first, as one may stand in the way of a change to its role
		return nil, err
	}
	// An account's guardrails may use its reference sets, and those use the account.
	afterAccounts := len(req.Manifest[Accounts.ListName()])
	afterSets := afterAccounts + len(req.Manifest[ReferenceSets.ListName()])
	for _, d := range all[:afterAccounts] {
		if err := p.reserve(d); err != nil {
			return nil, err
		}
	}
	for _, d := range slices.Concat(all[afterAccounts:afterSets], all[:afterAccounts], all[afterSets:]) {
		if err := p.declare(d); err != nil {
			return nil, at(d.place, err)
		}
	}
	if err := prune(Resources, Roles, Principals, ReferenceSets); err != nil {
		return nil, err
	}
	slices.SortStableFunc(p.Changes, func(a, b Change) int {
		return cmp.Compare(slices.Index(Kinds(), KindNamed(a.Kind)), slices.Index(Kinds(), KindNamed(b.Kind)))
	})
	return &p.Plan, nil
}

// reserve makes a new account exist for the objects in it, until its own turn comes.
func (p *planner) reserve(d declared) error {
	old, err := p.t.load(Accounts, d.id)
	if err != nil || old != nil {
		return err
	}
	p.reserved[d.id] = true
	p.t.write(store.Op{Key: d.key(), Value: []byte(`{"object":{}}`)})
	return nil
}

func (p *planner) can(k *Kind, verb string, o object) bool {
	return p.by.Authority == nil || p.by.Can(k.Action(verb), p.directory.target(k, o))
}

func (p *planner) declare(d declared) error {
	k, o := d.kind, d.object
	old, err := p.t.load(k, d.id)
	if k == Accounts && p.reserved[d.id] {
		old = nil
	}
	switch {
	case err != nil:
		return err
	case old == nil || !p.can(k, "Get", old.object) && !p.can(k, "Update", old.object):
		o.meta().CreatedBy = p.by.principal
		if err := p.require(p.t, p.by, k, "Create", o); err != nil {
			return err
		} else if old != nil {
			return api.Errorf(api.AlreadyExists, "%s %q already exists", k.Name, d.id)
		}
	case *o.owner() != *old.object.owner():
		return errMoves(*old.object.owner())
	}
	kept, err := p.t.keepSwitchedOff(k, o, old)
	if err != nil {
		return err
	}
	c, err := p.t.prepare(p.by, k, o, old, nil)
	if err != nil {
		return err
	}
	p.warn(d, kept)
	p.warn(d, c.warnings)
	return p.save(d, old, c)
}

func (p *planner) warn(d declared, warnings []string) {
	for _, warning := range warnings {
		p.Warnings = append(p.Warnings, d.place+": "+warning)
	}
}

// save stores a prepared object, unless it is as it was.
func (p *planner) save(d declared, old *stored, c *checker) error {
	k, o := d.kind, d.object
	encoded, err := strictjson.Marshal(o)
	if err != nil {
		return err
	}
	change := Change{Verb: "create", Kind: k.Name, ID: d.id, After: Declared(encoded)}
	if old != nil {
		change.Verb, change.Before = "update", Declared(old.JSON)
		sameReferences := maps.Equal(old.Sets, c.sets) && maps.Equal(old.Links, c.links)
		if sameReferences && reflect.DeepEqual(change.Before, change.After) {
			p.Unchanged++
			return nil
		}
		o.meta().CreatedBy = old.object.meta().CreatedBy
		for _, version := range []object{old.object, o} {
			if err := p.require(p.t, p.by, k, "Update", version); err != nil {
				return err
			}
		}
		p.warn(d, liftedRestrictions(change))
	}
	p.Changes = append(p.Changes, change)
	_, err = p.t.finish(k, o, c)
	return err
}

// prune deletes the objects of a kind that are not declared, or only says that there are some if the manifest has no such list.
func (p *planner) prune(k *Kind, accounts []string, listed bool) error {
	var strays []*stored
	for _, account := range accounts {
		if account == "" && !p.can(k, "List", k.new()) {
			continue
		}
		for s, err := range p.inAccount(p.t.ctx, k, account, "") {
			if err != nil {
				return err
			} else if *s.object.owner() != account || p.declared[reference{k, s.object.meta().ID}] || !p.can(k, "List", s.object) {
				continue
			}
			if why := p.spares(s); why == "" {
				strays = append(strays, s)
			} else if listed {
				p.Warnings = append(p.Warnings, fmt.Sprintf("%s %q is not pruned: %s", k.Name, s.object.meta().ID, why))
			}
		}
	}
	if !listed && strays != nil {
		p.Warnings = append(p.Warnings, fmt.Sprintf("%d %s(s) are not pruned, as the manifest has no list %q; an empty one would delete them", len(strays), k.Name, k.ListName()))
		return nil
	}
	slices.SortStableFunc(strays, func(a, b *stored) int { return len(b.Links) - len(a.Links) }) // members before their groups
	for _, s := range strays {
		err := p.require(p.t, p.by, k, "Delete", s.object)
		if err == nil {
			err = p.t.delete(p.by, k, s)
		}
		if err != nil {
			return at("pruning", err)
		}
		p.Changes = append(p.Changes, Change{Verb: "delete", Kind: k.Name, ID: s.object.meta().ID, Before: Declared(s.JSON)})
	}
	return nil
}

// spares says why pruning leaves an object, or returns "".
func (p *planner) spares(s *stored) (why string) {
	holder := ""
	switch o := s.object.(type) {
	case *principal:
		holder = o.ID
	case *binding:
		holder = o.PrincipalID
	}
	var groups []string
	p.directory.read(func(v *view) {
		if m := v.principals[p.by.principal]; m != nil {
			groups = m.groups
		}
	})
	switch {
	case s.Hidden.Secret != nil:
		return "it holds a secret, which no manifest could bring back"
	case holder == RootID || holder == p.by.principal || slices.Contains(groups, holder):
		return "it is root's, or your own"
	default:
		return ""
	}
}
