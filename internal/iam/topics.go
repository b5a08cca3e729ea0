package iam

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// This file says which topics a transaction relies on, and which it touches.
//
// What it reads from the store is known key by key. What it reads from the directory, such as its author's
// rights, is not. So it also relies on whole accounts: the system's, its author's, and those that it writes in.
// Revocations have topics of their own, so that a stream of them holds up only those whom they revoke.

func accountTopic(account string) string { return "account " + cmp.Or(account, sts.SystemAccount) }

// prefixTopic stands for all keys with a prefix, which counts up to its last slash.
func prefixTopic(prefix string) string { return "prefix " + prefix[:strings.LastIndex(prefix, "/")+1] }

func revocationTopic(account, claim, value string) string {
	return fmt.Sprintf("revocation %s %s %s", cmp.Or(account, sts.SystemAccount), claim, value)
}

// sessionsTopic stands for an account's revocations that may end a role token, whatever its role and claims.
func sessionsTopic(account string) string { return revocationTopic(account, "", "") }

// relyOn does nothing in a transaction that only reads.
func (t *transaction) relyOn(name string) {
	if t.relies != nil {
		t.relies.add(name)
	}
}

func (t *transaction) relyOnAccount(account string) {
	if t.accounts != nil {
		t.accounts[cmp.Or(account, sts.SystemAccount)] = true
	}
}

// gatherTopics completes what a built transaction relies on, and works out what it touches.
func (t *transaction) gatherTopics() {
	t.touches = topics{}
	prefixes := map[string]bool{}
	for key := range t.pending {
		if strings.HasPrefix(key, historyPrefix) {
			continue // no transaction reads it
		}
		written := topicOf(key)
		t.relies[written] = true
		t.touches[written] = true
		for i := range len(key) {
			if key[i] == '/' {
				prefixes[key[:i+1]] = true
			}
		}
	}
	for prefix := range prefixes {
		t.touches.add(prefixTopic(prefix))
	}
	for _, c := range t.changes {
		t.relyOnAccount(c.account())
		t.relyOnBoundRole(c)
		t.touch(c)
	}
	t.relyOnAccount(sts.SystemAccount)
	t.relyOnAuthor()
	for account := range t.accounts {
		t.relyOn(accountTopic(account))
	}
}

func (t *transaction) touch(c objectChange) {
	r, isRevocation := c.object().(*revocation)
	if !isRevocation {
		t.touches.add(accountTopic(c.account()))
		return
	}
	t.touches.add(revocationTopic(r.AccountID, r.Claim, fmt.Sprint(r.Value)))
	if r.Claim != sts.ClaimTokenID && r.Claim != sts.ClaimPrincipal {
		t.touches.add(sessionsTopic(r.AccountID))
	}
}

// relyOnBoundRole adds the account of a binding's role, from which the right to bind that role comes.
func (t *transaction) relyOnBoundRole(c objectChange) {
	b, isBinding := c.after.get().(*binding)
	if !isBinding {
		return
	}
	t.directory.read(func(v *view) {
		if bound := v.roles[b.RoleID]; bound != nil {
			t.relyOnAccount(bound.account)
		}
	})
}

// claimable returns those of the topics that stand for accounts in which the transaction works. It may
// have read a stranger's object too, such as the holder of a binding, and must not make that stranger wait.
func (t *transaction) claimable(some []topic) []topic {
	own := topics{}
	for account := range t.accounts {
		own.add(accountTopic(account))
	}
	return slices.DeleteFunc(some, func(one topic) bool { return !own[one] })
}

// relyOnAuthor adds whatever could take a right from the author.
func (t *transaction) relyOnAuthor() {
	if t.by.Authority == nil {
		return
	}
	t.relyOn(reference{Principals, t.by.principal}.key())
	t.relyOnAccount(t.by.Account())

	var signed sts.Record
	t.by.Sign(&signed)
	names := map[[2]string]bool{
		{sts.ClaimTokenID, signed.CallerTokenID}: true,
		{sts.ClaimPrincipal, t.by.principal}:     true,
	}
	groups, roles := t.heldByAuthor()
	for _, id := range groups {
		names[[2]string{sts.ClaimPrincipal, id}] = true
	}
	for id, account := range roles {
		names[[2]string{sts.ClaimRole, id}] = true
		t.relyOnAccount(account)
	}

	_, errOwn := t.by.OwnToken()
	for account := range t.accounts {
		for name := range names {
			t.relyOn(revocationTopic(account, name[0], name[1]))
		}
		if errOwn != nil {
			t.relyOn(sessionsTopic(account))
		}
	}
}

// heldByAuthor returns the author's groups, and the roles with their accounts that it is bound to where
// the transaction works. What a stranger has given it elsewhere plays no part.
func (t *transaction) heldByAuthor() (groups []string, roles map[string]string) {
	roles = map[string]string{}
	t.directory.read(func(v *view) {
		m := v.principals[t.by.principal]
		if m == nil {
			return
		}
		groups = m.groups
		for byScope := range v.holders(m, true) {
			for scope, grants := range byScope {
				if !t.accounts[cmp.Or(scope.Account, sts.SystemAccount)] {
					continue
				}
				for _, g := range grants {
					if held := v.roles[g.role]; held != nil {
						roles[g.role] = held.account
					}
				}
			}
		}
	})
	return groups, roles
}
