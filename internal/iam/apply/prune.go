package apply

import (
	"fmt"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
)

// prune deletes the objects of some kinds that are not declared, if the request asks for that.
func (p *planner) prune(kinds ...*object.Kind) error {
	if !p.request.Prune {
		return nil
	}
	for _, k := range kinds {
		if err := p.pruneKind(k); err != nil {
			return err
		}
	}
	return nil
}

// kindsPrunedLast returns the kinds that are pruned after the declared objects are saved, each before those
// that it may use. Bindings are pruned earlier, and accounts never.
func kindsPrunedLast() []*object.Kind {
	kinds := slices.DeleteFunc(object.ManifestKinds(), func(k *object.Kind) bool {
		return k == object.Bindings || k == object.Accounts
	})
	slices.Reverse(kinds)
	return kinds
}

// pruneKind only warns if the manifest has no list of the kind, which is more likely an omission than a wish.
func (p *planner) pruneKind(k *object.Kind) error {
	undeclared, err := p.undeclared(k)
	if err != nil {
		return err
	}
	_, hasList := p.request.Manifest[k.ListName()]
	var prunable []*object.Stored
	for _, s := range undeclared {
		reason := p.reasonToKeep(s)
		if reason == "" {
			prunable = append(prunable, s)
		} else if hasList {
			p.plan.Warnings = append(p.plan.Warnings, fmt.Sprintf("%s %q is not pruned: %s", k.Name, s.ID(), reason))
		}
	}
	if !hasList && len(prunable) > 0 {
		p.plan.Warnings = append(p.plan.Warnings, fmt.Sprintf(
			"%d %s(s) are not pruned, as the manifest has no list %q; an empty one would delete them",
			len(prunable), k.Name, k.ListName()))
		return nil
	}
	// Members have links and groups have none, so this deletes members before their groups.
	slices.SortStableFunc(prunable, func(a, b *object.Stored) int { return len(b.Links) - len(a.Links) })
	for _, s := range prunable {
		if err := p.delete(s); err != nil {
			return at("pruning", err)
		}
	}
	return nil
}

// undeclared returns the objects of a kind, in the manifest's accounts, that the author may list and that it lacks.
func (p *planner) undeclared(k *object.Kind) (found []*object.Stored, err error) {
	for _, account := range p.accounts {
		// Finding the system's objects takes reading everyone's, which is only for those who may list the system's.
		if account == "" && !p.t.Can(p.by, k, "List", k.New()) {
			continue
		}
		for s, err := range p.t.ListUntracked(k, account, "") {
			if err != nil {
				return nil, err
			}
			if object.OwnerOf(s.Object) != account || p.declared[s.Ref()] {
				continue
			}
			if p.t.Can(p.by, k, "List", s.Object) {
				found = append(found, s)
			}
		}
	}
	return found, nil
}

func (p *planner) delete(s *object.Stored) error {
	if err := p.t.Require(p.by, s.Kind, "Delete", s.Object); err != nil {
		return err
	}
	if err := p.t.Delete(p.by, s); err != nil {
		return err
	}
	change := Change{Verb: "delete", Kind: s.Kind.Name, ID: s.ID(), Before: Declared(s.JSON)}
	p.plan.Changes = append(p.plan.Changes, change)
	return nil
}

// reasonToKeep says why pruning leaves an object, or returns "".
func (p *planner) reasonToKeep(s *object.Stored) string {
	if s.Hidden.Secret != nil {
		return "it holds a secret, which no manifest could bring back"
	}
	var holder string
	switch o := s.Object.(type) {
	case *object.Principal:
		holder = o.ID
	case *object.Binding:
		holder = o.PrincipalID
	}
	protected := []string{object.RootID, p.by.PrincipalID}
	if self := p.t.Directory.Principal(p.by.PrincipalID); self != nil {
		protected = append(protected, self.LinkedGroups...)
	}
	if slices.Contains(protected, holder) {
		return "it is root's, or your own"
	}
	return ""
}
