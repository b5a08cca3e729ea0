package iam

import (
	"cmp"
	"encoding/json"
	"fmt"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// This file compiles the policies of objects. Saving fixes what the names in a policy
// stand for, so that nothing which is created later changes its meaning.

// smallPolicy is the most bytes of one that is cheap to keep and to compile again.
const smallPolicy = 4 << 10

// conditionField is a binding's. The binding names its principal, so its condition lets no account in.
const conditionField = "when"

// policy compiles the policy in a field. Left out or null, it is nil.
func (c *checker) policy(field string, document json.RawMessage, kind policyengine.Kind) (*policyengine.Policy, error) {
	if strictjson.IsNull(document) {
		return nil, nil
	}
	if c.t == nil {
		policy, err := c.storedPolicy(document, kind)
		return policy, c.report(field, nil, err)
	}
	policy, err := policyengine.Compile(document, c.savingOptions(field, kind))
	return policy, c.report(field, policy.Warnings(), err)
}

func (c *checker) savingOptions(field string, kind policyengine.Kind) policyengine.Options {
	// An object whose policy has a mistake that we once accepted can still be edited in other ways.
	options := policyengine.Options{Kind: kind, Sets: c.findSet, Stored: c.unchanged[field]}
	if field != conditionField {
		options.Account = cmp.Or(c.account, sts.SystemAccount)
		options.Find = c.findNamed
	}
	return options
}

// A policySource is all that the policy of a stored object depends on.
type policySource struct {
	kind            policyengine.Kind
	document, names string
}

// compiled lets stored objects share a policy.
var compiled, _ = lru.New[policySource, *policyengine.Policy](1024) // fails only on a size below 1

func (c *checker) storedPolicy(document json.RawMessage, kind policyengine.Kind) (*policyengine.Policy, error) {
	options := policyengine.Options{Kind: kind, Sets: c.findSet, Stored: true}
	options.Find = func(kind, id string) (string, bool) {
		_, unclaimed := c.links[unclaimedLink(kind, id)]
		return "", !unclaimed
	}
	if len(document) > smallPolicy {
		return policyengine.Compile(document, options)
	}
	source := policySource{kind, string(document), fmt.Sprintf("%q %q", c.sets, c.links)}
	policy, known := compiled.Get(source)
	if known {
		return policy, nil
	}
	policy, err := policyengine.Compile(document, options)
	if err == nil {
		compiled.Add(source, policy)
	}
	return policy, err
}

// unclaimedLink is the key, in an object's links, of an id that its policy spells out and that nobody
// had on saving. Any account could take such an id, and must not be let in by doing so. No id has a slash.
func unclaimedLink(kind, id string) string {
	return "unclaimed/" + kind + "/" + id
}

// findNamed serves as [policyengine.Options.Find] on saving.
func (c *checker) findNamed(kind, id string) (account string, exists bool) {
	account, exists = c.t.accountHolding(KindNamed(kind), id)
	if kind == Accounts.Name {
		return id, exists || id == c.account || c.toleratesAccount(id)
	}
	link := unclaimedLink(kind, id)
	if _, wasFree := c.links[link]; wasFree || !exists {
		c.links[link] = ""
		return account, exists && account == c.account
	}
	return account, true
}

// toleratesAccount lets the operator's own tools, such as a test of one tenant's files, name accounts that are not there.
func (c *checker) toleratesAccount(id string) bool {
	if c.by.Authority != nil {
		return false
	}
	c.warnings = append(c.warnings, fmt.Sprintf("a policy lists the account %.100q, which does not exist here", id))
	return true
}

// accountHolding returns the account of an account, principal or role. It is empty for the system.
// It reads the store only for what this transaction has written, since a policy can spell out thousands of ids.
func (t *transaction) accountHolding(k *Kind, id string) (account string, exists bool) {
	if _, written := t.pending[reference{k, id}.key()]; written {
		found, err := t.load(k, id)
		if err != nil || found == nil {
			return "", false
		}
		account, exists = *found.object.owner(), true
	} else {
		t.directory.read(func(v *view) { account, exists = v.accountHolding(k, id) })
	}
	if account == sts.SystemAccount {
		account = ""
	}
	return account, exists
}

func (v *view) accountHolding(k *Kind, id string) (account string, exists bool) {
	if k == Accounts {
		return id, v.accounts[id] != nil
	}
	name, exists := v.names[k].byID[id]
	return name.account, exists
}

// keepIfUnchanged binds the names in a policy as they were, if its text has not changed. Otherwise an edit
// of a description could move a policy from a set of the system to one that has been given the same name since.
// It must be called for each of an object's policies before any is compiled.
func (c *checker) keepIfUnchanged(field string, before, after json.RawMessage, kind policyengine.Kind) {
	if strictjson.IsNull(after) || !sameJSON(before, after) {
		return
	}
	if c.unchanged == nil {
		c.unchanged = map[string]bool{}
	}
	c.unchanged[field] = true
	// Compiling is how we learn which names it has. Any error is reported when it is compiled again.
	_, _ = policyengine.Compile(before, policyengine.Options{
		Kind: kind, Stored: true,
		Sets: func(name string) (string, error) {
			id, bound := c.old.Sets[name]
			if bound {
				c.sets[name] = id
			}
			return id, nil
		},
		Find: func(kind, id string) (string, bool) {
			if _, wasFree := c.old.Links[unclaimedLink(kind, id)]; wasFree {
				c.links[unclaimedLink(kind, id)] = ""
			}
			return "", true
		},
	})
}
