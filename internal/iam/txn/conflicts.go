package txn

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// This file works out a transaction's read set and write set. Two transactions conflict
// if one's write set overlaps the other's read set.
//
// What it reads from the store is known key by key. What it reads from the directory, such as its author's
// rights, is not. So it also depends on whole accounts: the system's, its author's, and those that it writes in.
// Revocations are subjects of their own, so that a stream of them holds up only those whom they revoke.

// A conflictKey is the hash of a subject: a key of the store, or a string from one of the functions below.
// Hashing gives a large change a small journal entry. A collision would only make a transaction be built again.
type conflictKey uint64

const conflictKeySize = 8

func conflictKeyOf(subject string) conflictKey {
	sum := sha256.Sum256([]byte(subject))
	return conflictKey(binary.BigEndian.Uint64(sum[:]))
}

type conflictSet map[conflictKey]bool

func (set conflictSet) add(subject string) { set[conflictKeyOf(subject)] = true }

func (set conflictSet) encode() []byte {
	encoded := make([]byte, 0, len(set)*conflictKeySize)
	for key := range set {
		encoded = binary.BigEndian.AppendUint64(encoded, uint64(key))
	}
	return encoded
}

// intersect returns the keys that are also in an encoded set.
func (set conflictSet) intersect(encoded []byte) (shared []conflictKey) {
	for ; len(encoded) >= conflictKeySize; encoded = encoded[conflictKeySize:] {
		key := conflictKey(binary.BigEndian.Uint64(encoded))
		if set[key] {
			shared = append(shared, key)
		}
	}
	return shared
}

func accountSubject(account string) string { return "account " + cmp.Or(account, sts.SystemAccount) }

// prefixSubject stands for all keys with a prefix, which counts up to its last slash.
func prefixSubject(prefix string) string { return "prefix " + throughLastSlash(prefix) }

func revocationSubject(account, claim, value string) string {
	return fmt.Sprintf("revocation %s %s %s", cmp.Or(account, sts.SystemAccount), claim, value)
}

// sessionsSubject stands for an account's revocations that may end a role token, whatever its role and claims.
func sessionsSubject(account string) string { return revocationSubject(account, "", "") }

// dependOn does nothing in a transaction that only reads.
func (t *Txn) dependOn(subject string) {
	if t.readSet != nil {
		t.readSet.add(subject)
	}
}

// DependOnAccount has the transaction built again if any object of the account, other than a revocation, changes.
func (t *Txn) DependOnAccount(account string) {
	if t.accounts != nil {
		t.accounts[cmp.Or(account, sts.SystemAccount)] = true
	}
}

// completeConflictSets completes the read set of a built transaction, and works out its write set.
func (t *Txn) completeConflictSets() {
	t.writeSet = conflictSet{}
	prefixes := map[string]bool{}
	for key := range t.pending {
		if strings.HasPrefix(key, object.HistoryPrefix) {
			continue // no transaction reads it
		}
		written := conflictKeyOf(key)
		t.readSet[written] = true
		t.writeSet[written] = true
		for i := range len(key) {
			if key[i] == '/' {
				prefixes[key[:i+1]] = true
			}
		}
	}
	for prefix := range prefixes {
		t.writeSet.add(prefixSubject(prefix))
	}
	for _, c := range t.changes {
		t.DependOnAccount(c.Account())
		t.dependOnBoundRole(c)
		t.addToWriteSet(c)
	}
	t.DependOnAccount(sts.SystemAccount)
	t.dependOnAuthor()
	for account := range t.accounts {
		t.dependOn(accountSubject(account))
	}
}

func (t *Txn) addToWriteSet(c object.Change) {
	r, isRevocation := c.Object().(*object.Revocation)
	if !isRevocation {
		t.writeSet.add(accountSubject(c.Account()))
		return
	}
	t.writeSet.add(revocationSubject(r.AccountID, r.Claim, fmt.Sprint(r.Value)))
	if r.Claim != sts.ClaimTokenID && r.Claim != sts.ClaimPrincipal {
		t.writeSet.add(sessionsSubject(r.AccountID))
	}
}

// dependOnBoundRole adds the account of a binding's role, from which the right to bind that role comes.
func (t *Txn) dependOnBoundRole(c object.Change) {
	b, isBinding := c.After.ObjectOrNil().(*object.Binding)
	if !isBinding {
		return
	}
	if bound := t.Directory.Role(b.RoleID); bound != nil {
		t.DependOnAccount(bound.Account)
	}
}

// A revocable is a claim and a value by which a revocation could name the author.
type revocable struct{ claim, value string }

// dependOnAuthor adds whatever could take a right from the author.
func (t *Txn) dependOnAuthor() {
	if t.by.IsServer() {
		return
	}
	t.dependOn(object.Principals.Ref(t.by.PrincipalID).Key())
	t.DependOnAccount(t.by.Account())

	var signed sts.Record
	t.by.Sign(&signed)
	revocables := map[revocable]bool{
		{claim: sts.ClaimTokenID, value: signed.CallerTokenID}: true,
		{claim: sts.ClaimPrincipal, value: t.by.PrincipalID}:   true,
	}
	groups, roles := t.groupsAndRolesOfAuthor()
	for _, id := range groups {
		revocables[revocable{claim: sts.ClaimPrincipal, value: id}] = true
	}
	for _, bound := range roles {
		revocables[revocable{claim: sts.ClaimRole, value: bound.ID}] = true
		t.DependOnAccount(bound.Account)
	}

	_, err := t.by.OwnToken()
	mayBeRoleToken := err != nil
	for account := range t.accounts {
		for r := range revocables {
			t.dependOn(revocationSubject(account, r.claim, r.value))
		}
		if mayBeRoleToken {
			t.dependOn(sessionsSubject(account))
		}
	}
}

// groupsAndRolesOfAuthor returns the author's groups, and the roles that it is bound to in the accounts
// in which the transaction works. What another account has given it elsewhere plays no part.
func (t *Txn) groupsAndRolesOfAuthor() (groups []string, roles []*directory.Role) {
	p, boundRoles := t.Directory.BoundRoles(t.by.PrincipalID)
	if p == nil {
		return nil, nil
	}
	for _, bound := range boundRoles {
		if t.accounts[cmp.Or(bound.Binding.Scope.Account, sts.SystemAccount)] {
			roles = append(roles, bound.Role)
		}
	}
	return p.LinkedGroups, roles
}

// ownAccountKeys keeps the keys that stand for accounts in which the transaction works. It may have read another
// tenant's object too, such as the principal of a binding, and must not make that tenant wait.
func (t *Txn) ownAccountKeys(keys []conflictKey) []conflictKey {
	own := conflictSet{}
	for account := range t.accounts {
		own.add(accountSubject(account))
	}
	return slices.DeleteFunc(keys, func(key conflictKey) bool { return !own[key] })
}
