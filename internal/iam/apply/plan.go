package apply

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/rules"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// A Request asks that the objects be as a manifest has them.
type Request struct {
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

// A planner applies one manifest.
type planner struct {
	t        *rules.Transaction
	by       txn.Author
	request  Request
	plan     Plan
	declared map[object.Ref]bool
	// accounts are those that the declared objects are in, in order.
	accounts []string
	// placeholders has the ids of the new accounts.
	placeholders map[string]bool
}

// Run makes a manifest's changes in a transaction, and returns what they are.
// The caller chooses the transaction, and so decides whether it is a dry run.
func Run(t *rules.Transaction, by txn.Author, request Request) (*Plan, error) {
	all, err := request.Manifest.declarations()
	if err != nil {
		return nil, err
	}
	p := &planner{t: t, by: by, request: request, declared: map[object.Ref]bool{}, placeholders: map[string]bool{}}
	if err := p.assignIDs(all); err != nil {
		return nil, err
	}
	p.index(all)
	// Bindings go first, as one may stand in the way of a change to its role.
	if err := p.prune(object.Bindings); err != nil {
		return nil, err
	}
	if err := p.declareAll(all); err != nil {
		return nil, err
	}
	if err := p.prune(kindsPrunedLast()...); err != nil {
		return nil, err
	}
	kindOrder := func(c Change) int { return slices.Index(object.Kinds(), object.KindNamed(c.Kind)) }
	slices.SortStableFunc(p.plan.Changes, func(a, b Change) int { return cmp.Compare(kindOrder(a), kindOrder(b)) })
	return &p.plan, nil
}

// index notes which objects are declared, and in which accounts.
func (p *planner) index(all []declaration) {
	accounts := map[string]bool{}
	for _, d := range all {
		account := object.OwnerOf(d.Object)
		p.declared[d.Ref] = true
		accounts[account] = true
		p.t.DependOnAccount(account) // pruning lists its objects
	}
	p.accounts = slices.Sorted(maps.Keys(accounts))
	p.t.ExpectObjects(len(all))
}

// declareAll saves the objects. An account's guardrails may use its reference sets, and those use the account.
// So the sets are saved first, while a placeholder stands for each new account.
func (p *planner) declareAll(all []declaration) error {
	var accounts, sets, others []declaration
	for _, d := range all {
		switch d.Kind {
		case object.Accounts:
			accounts = append(accounts, d)
		case object.ReferenceSets:
			sets = append(sets, d)
		default:
			others = append(others, d)
		}
	}
	for _, d := range accounts {
		if err := p.addPlaceholderIfNew(d); err != nil {
			return err
		}
	}
	for _, d := range slices.Concat(sets, accounts, others) {
		if err := p.declare(d); err != nil {
			return at(d.Place, err)
		}
	}
	return nil
}

func (p *planner) addPlaceholderIfNew(account declaration) error {
	old, err := p.t.Load(object.Accounts, account.ID)
	if err != nil || old != nil {
		return err
	}
	p.placeholders[account.ID] = true
	p.t.Write(store.Op{Key: account.Key(), Value: []byte(`{"object":{}}`)})
	return nil
}

// knows reports whether an object exists, and the author may read or update it. Any other is treated as new,
// so that only an author who may create the object learns that its id is taken.
func (p *planner) knows(s *object.Stored) bool {
	if s == nil {
		return false
	}
	return p.t.Can(p.by, s.Kind, "Get", s.Object) || p.t.Can(p.by, s.Kind, "Update", s.Object)
}

// declare creates or updates one object.
func (p *planner) declare(d declaration) error {
	old, err := p.t.Load(d.Kind, d.ID)
	if err != nil {
		return err
	}
	if d.Kind == object.Accounts && p.placeholders[d.ID] {
		old = nil
	}
	if !p.knows(old) {
		d.Object.Metadata().CreatedBy = p.by.PrincipalID
		if err := p.t.Require(p.by, d.Kind, "Create", d.Object); err != nil {
			return err
		}
		if old != nil {
			return object.AlreadyExists(d.Kind, d.ID)
		}
	} else if object.OwnerOf(d.Object) != object.OwnerOf(old.Object) {
		return object.MovesError(object.OwnerOf(old.Object))
	}
	if err := p.keepRestrictions(d, old); err != nil {
		return err
	}
	prepared, err := p.t.Prepare(p.by, d.Kind, d.Object, old)
	if err != nil {
		return err
	}
	for _, warning := range prepared.Warnings() {
		p.warnf(d, "%s", warning)
	}
	return p.save(d, old, prepared)
}

func (p *planner) warnf(d declaration, format string, args ...any) {
	p.plan.Warnings = append(p.plan.Warnings, d.Place+": "+fmt.Sprintf(format, args...))
}

// save stores a prepared object, unless it is as it was.
func (p *planner) save(d declaration, old *object.Stored, prepared *rules.Checker) error {
	encoded, err := strictjson.Marshal(d.Object)
	if err != nil {
		return err
	}
	change := Change{Verb: "create", Kind: d.Kind.Name, ID: d.ID, After: Declared(encoded)}
	if old != nil {
		change.Verb = "update"
		change.Before = Declared(old.JSON)
		if prepared.KeepsReferences() && reflect.DeepEqual(change.Before, change.After) {
			p.plan.Unchanged++
			return nil
		}
		// The author must be allowed the object both as it is and as it will be, such as in its new project.
		d.Object.Metadata().CreatedBy = old.Object.Metadata().CreatedBy
		for _, version := range []object.Object{old.Object, d.Object} {
			if err := p.t.Require(p.by, d.Kind, "Update", version); err != nil {
				return err
			}
		}
		p.warnOfLiftedRestrictions(d, change)
	}
	p.plan.Changes = append(p.plan.Changes, change)
	_, err = p.t.Finish(prepared)
	return err
}
