// Package txn commits changes to objects, with optimistic concurrency control across all nodes.
//
// A transaction is built without a lock, and commits only if nothing that it depends on has changed meanwhile.
// Otherwise it is built again. So each rule that the build checks is still true at the commit. That gives a build
// two duties: it must be safe to run more than once, and it must read the store through its [Txn], which
// tracks what it depends on.
//
// All writes of a transaction are committed together. Its audit records are written first, so no change is ever
// without one. [Committer.Transact] returns only once this node's decisions see the change.
//
// The package knows no rule about objects. Package rules has those.
package txn

import (
	"context"
	"encoding/json"
	"iter"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// An Author is who makes a change.
type Author struct {
	sts.Caller
	// Authority has the author's rights. It is nil for the server itself, and for its operator.
	*sts.Authority
	PrincipalID string
}

// NewAuthor returns a caller as an author.
func NewAuthor(caller sts.Caller, authority *sts.Authority) Author {
	return Author{Caller: caller, Authority: authority, PrincipalID: authority.Principal()}
}

// IsServer reports whether the author is the server itself or its operator, whose rights are not checked.
func (a Author) IsServer() bool { return a.Authority == nil }

// A Txn gathers writes, and their audit records, that are committed together. It reads its own writes.
type Txn struct {
	Ctx context.Context
	// Now is when it began, in UTC.
	Now time.Time
	// Directory is as new as the store was when a change began. Reads of it are tracked only by account.
	Directory *directory.Directory

	committer *Committer
	store     store.Store
	sequence  int64
	pending   map[string]store.Op
	// pendingUses has the pending keys under use/, by [object.Ref.UsersPrefix].
	pendingUses map[string][]string
	// by is the author of the changes. Each change has its record at the same index.
	by      Author
	changes []object.Change
	records []*sts.Record
	// expectedSize is how many objects its manifest has.
	expectedSize int

	// base is the last change against which it has been checked.
	base directory.Position
	// cache, if not nil, keeps what it has read from the store.
	cache map[string]store.Item
	// readSet has what it depends on, and accounts those that it depends on as a whole.
	// Both are nil in a transaction that is not to be committed.
	readSet  conflictSet
	accounts map[string]bool

	// These are set once it is built.
	sealed   bool
	writeSet conflictSet
	// earlyOps are committed before ops, each by itself.
	earlyOps    []store.Op
	ops         []store.Op
	precompiled *directory.Precompiled
}

// Sequence returns the number that the change is to have. The commit may raise it, also within the written values.
func (t *Txn) Sequence() int64 { return t.sequence }

// Write adds a write, in place of any earlier one to the same key.
func (t *Txn) Write(op store.Op) {
	if !t.Wrote(op.Key) && strings.HasPrefix(op.Key, object.UsePrefix) {
		prefix := usersPrefixOf(op.Key)
		t.pendingUses[prefix] = append(t.pendingUses[prefix], op.Key)
	}
	t.pending[op.Key] = op
	t.sealed = false
}

// usersPrefixOf returns the [object.Ref.UsersPrefix] that a key begins with.
func usersPrefixOf(key string) string {
	const segments = 3 // use/<kind>/<id>/
	parts := strings.SplitAfterN(key, "/", segments+1)
	return strings.Join(parts[:min(segments, len(parts))], "")
}

// Wrote reports whether the transaction has written or deleted a key.
func (t *Txn) Wrote(key string) bool {
	_, written := t.pending[key]
	return written
}

// HasWrites reports whether there is anything to commit.
func (t *Txn) HasWrites() bool { return len(t.pending) > 0 }

// Writes yields the writes, in no order.
func (t *Txn) Writes() iter.Seq[store.Op] { return maps.Values(t.pending) }

// AddChange makes the audit record of a change. It must be called for each object that is stored or deleted.
func (t *Txn) AddChange(by Author, action string, change object.Change) {
	// A change that the server makes by itself may come with those of an author.
	if t.by.IsServer() {
		t.by = by
	}
	o := change.Object()
	record := sts.NewRecord("change", by.Caller, t.Now)
	record.Caller = by.PrincipalID
	record.Account = object.OwnerOf(o)
	record.Action = action
	record.Resource = t.Directory.Target(change.Kind, o).ARN.String()
	record.Allowed = true
	record.Revision = t.sequence
	if !by.IsServer() {
		by.Sign(record)
	}
	if change.Kind == object.Resources {
		record.About = o.Metadata().ID
	}
	if change.Before != nil {
		record.Before = change.Before.JSON
	}
	if change.After != nil {
		record.After = change.After.JSON
	}
	t.changes = append(t.changes, change)
	t.records = append(t.records, record)
}

// Changes returns those that were added, in order.
func (t *Txn) Changes() []object.Change { return t.changes }

// LastSaved returns the JSON of the object in the last change. After the commit it has the final sequence.
func (t *Txn) LastSaved() json.RawMessage { return t.records[len(t.records)-1].After }

// MaxSmallObjects is the number of objects above which a transaction counts as large.
const MaxSmallObjects = 100

// ExpectObjects says how many objects the build looks at. Many make a transaction large, even if few of them change.
func (t *Txn) ExpectObjects(count int) { t.expectedSize = count }

func (t *Txn) isLarge() bool { return max(t.expectedSize, len(t.changes)) > MaxSmallObjects }

// isUrgent reports whether the transaction goes ahead of those that do not revoke.
func (t *Txn) isUrgent() bool {
	return !t.isLarge() && slices.ContainsFunc(t.changes, object.Change.Revokes)
}
