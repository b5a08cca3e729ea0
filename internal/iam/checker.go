package iam

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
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

// smallPolicy is the most bytes of one that is cheap to keep and to compile again.
const smallPolicy = 4 << 10

// policy compiles the policy in a field. Left out or null, it is nil.
func (c *checker) policy(field string, document json.RawMessage, kind policyengine.Kind) (*policyengine.Policy, error) {
	if strictjson.IsNull(document) {
		return nil, nil
	}
	options := policyengine.Options{Kind: kind, Sets: c.findSet, Stored: c.t == nil}
	if c.t != nil || len(document) > smallPolicy {
		policy, err := policyengine.Compile(document, options)
		return policy, c.report(field, policy.Warnings(), err)
	}
	source := policySource{kind, string(document), fmt.Sprintf("%q", c.sets)}
	policy, known := compiled.Get(source)
	if !known {
		var err error
		if policy, err = policyengine.Compile(document, options); err != nil {
			return policy, c.report(field, nil, err)
		}
		compiled.Add(source, policy)
	}
	return policy, nil
}

// A policySource is all that the policy of a stored object depends on.
type policySource struct {
	kind           policyengine.Kind
	document, sets string
}

// compiled lets stored objects share a policy.
var compiled, _ = lru.New[policySource, *policyengine.Policy](1024) // fails only on a size below 1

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
