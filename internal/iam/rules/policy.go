package rules

import (
	"cmp"
	"net/url"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// This file compiles the policies of an object that is being saved. That fixes what the names in a policy
// stand for, so that nothing which is created later changes its meaning.

// compilePolicies refuses an object that has a mistake in a policy, and passes on the warnings.
func (c *Checker) compilePolicies() error {
	fields := c.subject.Policies()
	if c.old != nil {
		// This comes first for all fields, since they share one map of names.
		for i, before := range c.old.Object.Policies() {
			c.keepNamesIfUnchanged(before, fields[i])
		}
	}
	for _, field := range fields {
		if strictjson.IsNull(field.Document) {
			continue
		}
		policy, err := c.compile(field)
		if err != nil && c.storeErr != nil {
			return c.storeErr
		}
		if err != nil {
			return field.Refusal(err)
		}
		c.warnOfProblems(field, policy.Warnings())
	}
	return nil
}

// TryPolicy compiles a policy as saving it in an account would. It returns the policy's mistake as problem,
// and a failure of the store as err.
func (t *Transaction) TryPolicy(
	by txn.Author, account string, field object.PolicyField,
) (policy *policyengine.Policy, problem, err error) {
	c := t.newAccountChecker(by, account)
	policy, problem = c.compile(field)
	return policy, problem, c.storeErr
}

func (c *Checker) compile(field object.PolicyField) (*policyengine.Policy, error) {
	// An object whose policy has a mistake that was once accepted can still be edited in other ways.
	options := policyengine.Options{Kind: field.Kind, Sets: c.findSet, Stored: c.unchanged[field.Name]}
	// A binding names its principal, so its condition lets no account in.
	if field.Name != object.ConditionField {
		options.Account = cmp.Or(c.account, sts.SystemAccount)
		options.Find = c.findID
	}
	return policyengine.Compile(field.Document, options)
}

// findID serves as [policyengine.Options.Find]. It notes the ids that nobody has; see [object.FreeIDLink].
func (c *Checker) findID(kind, id string) (account string, exists bool) {
	account, exists = c.t.accountOfID(object.KindNamed(kind), id)
	if kind == object.Accounts.Name {
		return id, exists || id == c.account || c.toleratesAccount(id)
	}
	link := object.FreeIDLink(kind, id)
	_, wasFree := c.links[link]
	if wasFree || !exists {
		c.links[link] = ""
		// Only the policy's own account is trusted with an id that was free.
		return account, exists && account == c.account
	}
	return account, true
}

// toleratesAccount lets the operator's own tools, such as a test of one tenant's files,
// name accounts that are not there.
func (c *Checker) toleratesAccount(id string) bool {
	if !c.by.IsServer() {
		return false
	}
	c.warnf("a policy lists the account %.100q, which does not exist here", id)
	return true
}

// accountOfID returns the account of an account, principal or role. It is empty for the system.
// It reads the store only for what this transaction has written, since a policy can spell out thousands of ids.
func (t *Transaction) accountOfID(k *object.Kind, id string) (account string, exists bool) {
	if t.Wrote(k.Ref(id).Key()) {
		found, err := t.Load(k, id)
		if err != nil || found == nil {
			return "", false
		}
		account = object.OwnerOf(found.Object)
		exists = true
	} else {
		account, exists = t.Directory.AccountOf(k, id)
	}
	if account == sts.SystemAccount {
		account = ""
	}
	return account, exists
}

// keepNamesIfUnchanged binds the names in a policy as they were, if its text has not changed. Otherwise an edit
// of a description could move a policy from a set of the system to one that has been given the same name since.
func (c *Checker) keepNamesIfUnchanged(before, after object.PolicyField) {
	if strictjson.IsNull(after.Document) || !object.SameJSON(before.Document, after.Document) {
		return
	}
	if c.unchanged == nil {
		c.unchanged = map[string]bool{}
	}
	c.unchanged[after.Name] = true

	keepSet := func(name string) (string, error) {
		id, bound := c.old.Sets[name]
		if bound {
			c.sets[name] = id
		}
		return id, nil
	}
	keepFreeID := func(kind, id string) (string, bool) {
		link := object.FreeIDLink(kind, id)
		if _, wasFree := c.old.Links[link]; wasFree {
			c.links[link] = ""
		}
		return "", true
	}
	// Compiling is how we learn which names it has. Any error is reported when it is compiled again.
	options := policyengine.Options{Kind: before.Kind, Stored: true, Sets: keepSet, Find: keepFreeID}
	_, _ = policyengine.Compile(before.Document, options)
}

// findSet looks in the object's own account, and then in the system's. A qualified name can mean only those two.
func (c *Checker) findSet(name string) (string, error) {
	if id, bound := c.sets[name]; bound {
		return id, nil
	}
	for _, key := range c.setAliases(name) {
		item, err := c.t.Get(key)
		if err != nil {
			c.storeErr = err
			return "", err
		}
		if len(item.Value) > 0 {
			c.sets[name] = string(item.Value)
			return c.sets[name], nil
		}
	}
	return "", object.UnknownSetError(name, suggest.Hint(name, c.setNames()))
}

// setAliases returns the keys under which a name in approved() may be, in the order in which they count.
func (c *Checker) setAliases(name string) []string {
	plain := slices.Compact([]string{setAlias(c.account, name), setAlias("", name)})
	wanted, qualified := object.ParseQualified(name)
	inOwnAccount := wanted.Account != "" && wanted.Account == c.account
	inSystem := wanted.Account == sts.SystemAccount
	if !qualified || (!inOwnAccount && !inSystem) {
		return plain
	}
	// A set's own name may have a slash, but it must not stand in for another set's qualified name.
	return append([]string{setAlias(wanted.Account, wanted.Name)}, plain...)
}

// setNames returns some of the names that approved() could have. They are only for a hint, so errors are ignored.
func (c *Checker) setNames() []string {
	const maxPerAccount = 100
	var names []string
	for _, account := range slices.Compact([]string{c.account, ""}) {
		prefix := setAlias(account, "")
		items, _ := c.t.ScanUntracked(prefix, maxPerAccount)
		for _, item := range items {
			name, _ := url.PathUnescape(strings.TrimPrefix(item.Key, prefix))
			names = append(names, name)
		}
	}
	return names
}
