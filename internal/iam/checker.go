package iam

import (
	"cmp"
	"errors"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A reference names an object.
type reference struct {
	kind *Kind
	id   string
}

// A checker gathers what one object's rules find.
type checker struct {
	// t is nil for an object that is already stored.
	t *transaction
	// by makes the change, to the object that old was, or nil.
	by       author
	old      *stored
	deleting bool
	// links maps a principal's groups, or a binding's principal, to their incarnations.
	// It also has the ids in its policies that were free on saving; see [unclaimedLink].
	links  map[string]string
	hidden hidden
	// secret is that of an API key, when it is new.
	secret string
	// action, if set, replaces Create or Update in the record.
	action string

	// account is the object's.
	account string
	// sets maps the names in its policies' approved() to ids. Saving binds them, so that no later set changes what a policy means.
	sets map[string]string
	// unchanged has the fields whose policy has the same text as before.
	unchanged map[string]bool
	// aliases are keys that no other object may have.
	aliases []alias
	// expiresAt, if set, is when the object goes.
	expiresAt time.Time

	warnings []string
	failure  error // of the store
	// uses are the objects that must exist, and cannot be deleted while this one uses them.
	uses []reference
}

func (t *transaction) newChecker(by author, account string, old *stored) *checker {
	c := &checker{t: t, by: by, old: old, account: account, sets: map[string]string{}, links: map[string]string{}, warnings: []string{}}
	if account == sts.SystemAccount {
		c.account = ""
	}
	if old != nil {
		c.hidden = old.Hidden
	}
	return c
}

// An alias finds an object by something other than its id.
type alias struct{ key, describe string }

func (c *checker) use(k *Kind, id string) { c.uses = append(c.uses, reference{k, id}) }

// report takes what the policy engine found in a field.
func (c *checker) report(field string, warnings []policyengine.Problem, err error) error {
	within := func(p policyengine.Problem) string {
		p.Where = strings.Trim(field+"."+p.Where, ".")
		return p.Error()
	}
	if problem, ok := errors.AsType[*policyengine.Problem](err); ok {
		return cmp.Or(c.failure, invalid("%s", within(*problem)))
	}
	for _, warning := range warnings {
		c.warnings = append(c.warnings, within(warning))
	}
	return err
}

func checkRisks(risks []env.Risk) error {
	for _, risk := range risks {
		if err := risk.Check(); err != nil {
			return invalid("accept_risks: %v", err)
		}
	}
	return nil
}
