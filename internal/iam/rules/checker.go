package rules

import (
	"fmt"
	"maps"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A Checker carries one object through the rules, and gathers what is to be stored with it.
type Checker struct {
	t    *Transaction
	by   txn.Author
	kind *object.Kind
	// subject is the object that is being saved or deleted.
	subject object.Object
	// old is the stored object, or nil for a new one.
	old      *object.Stored
	deleting bool
	// account is the object's, and empty for the system's.
	account string
	// action, if set, replaces Create or Update in the audit record.
	action string

	// These become the fields of the same names in [object.Stored].
	sets      map[string]string
	links     map[string]string
	hidden    object.Hidden
	expiresAt time.Time

	// uses are the objects that must exist, and cannot be deleted while this one uses them.
	uses []object.Ref
	// aliases are keys that no other object may have.
	aliases []alias
	// unchanged has the fields whose policy has the same text as before.
	unchanged map[string]bool
	// secret is that of an API key, when it is new.
	secret   string
	warnings []string
	// storeErr is a failure of the store during compiling, which the policy engine would report as the policy's.
	storeErr error
}

// An alias finds an object by something other than its id.
type alias struct {
	key string
	// description is for the error if another object has it.
	description string
}

// newChecker returns one for saving o in place of old, which may be nil.
func (t *Transaction) newChecker(by txn.Author, k *object.Kind, o object.Object, old *object.Stored) *Checker {
	c := t.newAccountChecker(by, object.OwnerOf(o))
	c.kind = k
	c.subject = o
	c.old = old
	if old != nil {
		c.hidden = old.Hidden
	}
	return c
}

// newAccountChecker returns one that has no object, and serves to check policies and rights.
func (t *Transaction) newAccountChecker(by txn.Author, account string) *Checker {
	if account == sts.SystemAccount {
		account = ""
	}
	return &Checker{
		t:        t,
		by:       by,
		account:  account,
		sets:     map[string]string{},
		links:    map[string]string{},
		warnings: []string{},
	}
}

// Warnings returns what the author should know about the object.
func (c *Checker) Warnings() []string { return c.warnings }

// KeepsReferences reports whether the names in the object stand for the same objects as in the one that it replaces.
func (c *Checker) KeepsReferences() bool {
	return maps.Equal(c.old.Sets, c.sets) && maps.Equal(c.old.Links, c.links)
}

func (c *Checker) use(k *object.Kind, id string) { c.uses = append(c.uses, k.Ref(id)) }

func (c *Checker) warnf(format string, args ...any) {
	c.warnings = append(c.warnings, fmt.Sprintf(format, args...))
}

// warnOfProblems passes on the policy engine's warnings about a field.
func (c *Checker) warnOfProblems(field object.PolicyField, problems []policyengine.Problem) {
	for _, problem := range problems {
		c.warnings = append(c.warnings, field.Describe(problem))
	}
}
