package rules

import (
	"maps"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Saved is what the author learns of an object that was saved.
type Saved struct {
	ID       string
	Warnings []string
	// Secret is that of an API key, if it is new.
	Secret string
}

// Save checks o, and puts it in place of old, which may be nil.
func (t *Transaction) Save(by txn.Author, k *object.Kind, o object.Object, old *object.Stored) (*Saved, error) {
	c, err := t.Prepare(by, k, o, old)
	if err != nil {
		return nil, err
	}
	return t.Finish(c)
}

// Prepare is the first half of [Transaction.Save]. It gives o the form in which it would be stored, and writes nothing.
func (t *Transaction) Prepare(by txn.Author, k *object.Kind, o object.Object, old *object.Stored) (*Checker, error) {
	c := t.newChecker(by, k, o, old)
	if err := rulesOf(o).resolveNames(c); err != nil {
		return nil, err
	}
	if err := c.checkObject(); err != nil {
		return nil, err
	}
	return c, nil
}

// Amend changes what an object keeps hidden. action is for the audit record.
func (t *Transaction) Amend(
	by txn.Author, old *object.Stored, action string, change func(*object.Hidden) error,
) (*Saved, error) {
	c, err := t.beginAmendment(by, old, action)
	if err != nil {
		return nil, err
	}
	if err := change(&c.hidden); err != nil {
		return nil, err
	}
	return t.finishAmendment(c)
}

// beginAmendment returns a checker for a copy of a stored object.
func (t *Transaction) beginAmendment(by txn.Author, old *object.Stored, action string) (*Checker, error) {
	o := old.Kind.New()
	if err := strictjson.UnmarshalOwn(old.JSON, o); err != nil {
		return nil, err
	}
	c := t.newChecker(by, old.Kind, o, old)
	c.action = action
	return c, nil
}

// finishAmendment saves an object whose author has not touched the names in it. So they keep their meaning.
func (t *Transaction) finishAmendment(c *Checker) (*Saved, error) {
	maps.Copy(c.sets, c.old.Sets)
	if err := c.checkObject(); err != nil {
		return nil, err
	}
	c.links = c.old.Links
	return t.Finish(c)
}

// checkObject applies the rules that do not depend on the author's rights, and writes nothing.
func (c *Checker) checkObject() error {
	o := c.subject
	if err := o.Metadata().CheckLengths(); err != nil {
		return err
	}
	warnings, err := o.Validate(c.old.ObjectOrNil(), c.t.Now)
	if err != nil {
		return err
	}
	c.warnings = append(c.warnings, warnings...)
	if err := rulesOf(o).check(c); err != nil {
		return err
	}
	isNew := c.old == nil
	if isNew {
		if err := c.checkNewID(); err != nil {
			return err
		}
	}
	c.warnings = append(c.warnings, o.Metadata().IDWarnings(isNew)...)
	if c.kind != object.Accounts && c.account != "" {
		c.use(object.Accounts, c.account)
	}
	if err := c.compilePolicies(); err != nil {
		return err
	}
	return rulesOf(o).compile(c)
}

// Finish is the second half of [Transaction.Save]. It checks a prepared object
// against the others and against its author's rights, and writes it.
func (t *Transaction) Finish(c *Checker) (*Saved, error) {
	if p, isPrincipal := c.subject.(*object.Principal); isPrincipal {
		if err := t.takeBackIdentities(p); err != nil {
			return nil, err
		}
	}
	if err := c.checkUsedExist(); err != nil {
		return nil, err
	}
	if err := c.checkAliasesFree(); err != nil {
		return nil, err
	}
	if !c.by.IsServer() {
		if err := rulesOf(c.subject).checkAuthor(c); err != nil {
			return nil, err
		}
	}
	if err := t.put(c); err != nil {
		return nil, err
	}
	return &Saved{ID: c.subject.Metadata().ID, Warnings: c.warnings, Secret: c.secret}, nil
}

func (c *Checker) checkUsedExist() error {
	for _, used := range c.uses {
		item, err := c.t.Get(used.Key())
		if err != nil {
			return err
		}
		isBuiltIn := used.Kind == object.Roles && object.IsBuiltInRole(used.ID)
		if item.Revision == 0 && !isBuiltIn {
			return object.NotFound(used.Kind, used.ID)
		}
	}
	return nil
}

func (c *Checker) checkAliasesFree() error {
	for _, a := range c.aliases {
		item, err := c.t.Get(a.key)
		if err != nil {
			return err
		}
		if item.Revision == 0 || string(item.Value) == c.subject.Metadata().ID {
			continue
		}
		if c.kind == object.Principals {
			// It may be another tenant's, whose id must not be given away.
			return api.Errorf(api.AlreadyExists, "another principal already has %s", a.description)
		}
		return api.Errorf(api.AlreadyExists, "%s %q already has %s", c.kind.Name, item.Value, a.description)
	}
	return nil
}

// Delete removes an object that nothing uses.
func (t *Transaction) Delete(by txn.Author, old *object.Stored) error {
	if !by.IsServer() {
		c := t.newChecker(by, old.Kind, old.Object, old)
		c.deleting = true
		c.sets = old.Sets
		if err := rulesOf(old.Object).checkAuthor(c); err != nil {
			return err
		}
	}
	if err := t.checkUnused(old.Ref()); err != nil {
		return err
	}
	return t.remove(by, old)
}

// checkUnused returns a refusal with the code [api.InUse] if any object uses this one.
func (t *Transaction) checkUnused(ref object.Ref) error {
	for user, err := range t.Keys(ref.UsersPrefix()) {
		if err != nil {
			return err
		}
		kind, id, _ := strings.Cut(user, "/")
		return api.Errorf(api.InUse,
			"%s %q is used by %s %q; delete or change that first", ref.Kind.Name, ref.ID, kind, id)
	}
	return nil
}
