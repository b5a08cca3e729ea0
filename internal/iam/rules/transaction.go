// Package rules checks each change of an object against the other objects and against its author, and writes it.
//
// A change that is made through a [Transaction] keeps these rules:
//   - every object that it refers to exists, and nothing that is in use is deleted;
//   - no two objects share an id or an alias, and a deleted id never passes to another account;
//   - nobody gives or takes a right that they do not have themselves (escalation.go);
//   - the system keeps an administrator who can sign in (administrator.go);
//   - no account grows beyond a quota;
//   - a retired release stays retired unless the request says otherwise (releases.go).
//
// Whether the author may do the action at all is the caller's to check, as with [Transaction.Require].
// What is particular to one kind is in that kind's file, and is listed in kinds.go.
//
// As package txn requires, the code here is safe to run twice, and reads the store only through its transaction.
package rules

import (
	"context"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/quota"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// Operator is the author of what the server's operator does. Its id is one that no principal can have.
var Operator = txn.Author{PrincipalID: "(operator)"}

// An Engine begins transactions. It is safe for concurrent use.
type Engine struct {
	Committer *txn.Committer
	// Service authorizes. It may be nil if the server and its operator are the only authors.
	Service *sts.Service
	// IdentityRules returns those that are in force. It may be nil.
	IdentityRules func() IdentityRules
	Quotas        *quota.Enforcer
}

// A Transaction is a [txn.Txn] that knows the rules.
type Transaction struct {
	*txn.Txn

	engine        *Engine
	identityRules IdentityRules
	// hasDisabled caches, by account, whether the store has any key under disabled/.
	hasDisabled map[string]bool
	// mayWeakenAdministrator is set if an administrator may have lost something.
	mayWeakenAdministrator bool
	// named indexes the objects that it has written. It is nil until there is one.
	named map[*object.Kind]*directory.NameIndex
	// namesCurrent is set once the directory's names are known to be as new as the store's.
	namesCurrent bool
}

func (e *Engine) wrap(base *txn.Txn) *Transaction {
	t := &Transaction{Txn: base, engine: e, hasDisabled: map[string]bool{}}
	if e.IdentityRules != nil {
		t.identityRules = e.IdentityRules()
	}
	return t
}

// Read returns a transaction that is never committed.
func (e *Engine) Read(ctx context.Context) *Transaction { return e.wrap(e.Committer.Read(ctx)) }

// Transact runs build and commits its changes, as [txn.Committer.Transact] does. So build may run more than once.
func (e *Engine) Transact(ctx context.Context, build func(*Transaction) error) error {
	return e.Committer.Transact(ctx, func(base *txn.Txn) error {
		t := e.wrap(base)
		if err := build(t); err != nil {
			return err
		}
		if !t.HasWrites() {
			return nil
		}
		return t.checkAllChanges()
	})
}

// DryRun runs build once and checks its changes as [Engine.Transact] would, but commits nothing.
func (e *Engine) DryRun(ctx context.Context, build func(*Transaction) error) (*Transaction, error) {
	t := e.wrap(e.Committer.DryRun(ctx))
	if err := build(t); err != nil {
		return nil, err
	}
	return t, t.checkAllChanges()
}

// checkAllChanges applies the rules that are about all changes together.
func (t *Transaction) checkAllChanges() error {
	if err := t.engine.Quotas.Check(t.Changes(), t.Directory, t.Now); err != nil {
		return err
	}
	if err := t.Seal(); err != nil {
		return err
	}
	if !t.mayWeakenAdministrator {
		return nil
	}
	return t.CheckAdministratorRemains()
}

// Can reports whether the author may do a verb, such as "Update", to an object.
func (t *Transaction) Can(by txn.Author, k *object.Kind, verb string, o object.Object) bool {
	return by.IsServer() || by.Can(k.Action(verb), t.Directory.Target(k, o))
}

// Require returns a refusal unless the author may do a verb to an object. Only a refusal gets an audit record.
func (t *Transaction) Require(by txn.Author, k *object.Kind, verb string, o object.Object) error {
	if t.Can(by, k, verb, o) {
		return nil
	}
	_, err := t.engine.Service.Authorize(t.Ctx, by.Caller, k.Action(verb), t.Directory.Target(k, o))
	return err
}
