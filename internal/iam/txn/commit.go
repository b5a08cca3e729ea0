package txn

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// commitTimeout bounds the part of a change that goes on although its caller has left.
const commitTimeout = 30 * time.Second

// A Committer runs the transactions of one node. It is safe for concurrent use.
type Committer struct {
	store     store.Store
	directory *directory.Directory
	auditor   sts.Auditor
	now       func() time.Time
	writers   *writers
}

// NewCommitter returns one for a store, which d must follow.
func NewCommitter(s store.Store, d *directory.Directory, auditor sts.Auditor, now func() time.Time) *Committer {
	return &Committer{store: s, directory: d, auditor: auditor, now: now, writers: newWriters()}
}

// Read returns a transaction that is only for reading. It neither caches nor tracks what it reads.
func (c *Committer) Read(ctx context.Context) *Txn {
	return &Txn{
		Ctx:         ctx,
		Now:         c.now().UTC(),
		Directory:   c.directory,
		committer:   c,
		store:       c.store,
		pending:     map[string]store.Op{},
		pendingUses: map[string][]string{},
	}
}

// DryRun returns a transaction that can be built as any other, and is never committed.
func (c *Committer) DryRun(ctx context.Context) *Txn {
	t := c.Read(ctx)
	t.sequence = -1 // which no stored object has
	t.cache = map[string]store.Item{}
	return t
}

// Transact runs build, and commits what it gathered if nothing that it depends on has changed meanwhile.
// Otherwise it runs build again. So each rule that build checks is true at the commit.
//
// build runs without a lock, so that a slow one holds up nobody else. It must work out its author's rights itself.
func (c *Committer) Transact(ctx context.Context, build func(*Txn) error) error {
	w := c.writers.newWriter(c.store)
	defer w.finish(ctx)
	for {
		t, err := c.beginChange(ctx)
		if err != nil {
			return err
		}
		err = c.attempt(w, t, build)
		stale, isStale := errors.AsType[*staleError](err)
		if !isStale {
			return err
		}
		if err := w.prepareRetry(t, stale); err != nil {
			return err
		}
	}
}

// beginChange returns a transaction that keeps track of what it depends on.
func (c *Committer) beginChange(ctx context.Context) (*Txn, error) {
	// The author's rights are read from the directory, so that must be as new as the store.
	base, err := c.directory.Current(ctx)
	if err != nil {
		return nil, err
	}
	t := c.Read(ctx)
	t.base = base
	// Going by the clock too keeps the sequence rising after an older backup is restored.
	t.sequence = max(base.Sequence()+1, t.Now.UnixMilli())
	t.cache = map[string]store.Item{}
	t.readSet = conflictSet{}
	t.accounts = map[string]bool{}
	return t, nil
}

// attempt builds and commits a transaction once. It returns a [*staleError] if it must be built again.
func (c *Committer) attempt(w *writer, t *Txn, build func(*Txn) error) error {
	err := build(t)
	if err == nil && t.HasWrites() {
		err = t.Seal()
	}
	isRefusal := api.CodeOf(err) != ""
	if err != nil && !isRefusal {
		return err
	}
	if err != nil || !t.HasWrites() {
		return w.recheck(t, err)
	}
	t.completeConflictSets()
	w.setUrgent(t.isUrgent())
	if t.isLarge() {
		t.precompiled, err = c.directory.Precompile(t.ops)
		if err != nil {
			return err
		}
		defer t.precompiled.Withdraw()
	}
	revision, err := c.commitWhenAllowed(w, t)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(t.Ctx), commitTimeout)
	defer cancel()
	return c.directory.AwaitCommit(ctx, t.base, revision, t.sequence)
}

// recheck returns the answer of a build that changes nothing, or a [*staleError] if it may have seen half of
// another change. It asks for one more build at most, so that a refusal cannot go round for ever.
func (w *writer) recheck(t *Txn, answer error) error {
	if w.rechecked {
		return answer
	}
	w.rechecked = true
	if err := t.catchUp(); err != nil {
		return err
	}
	return answer
}

// errMustWait means that an earlier writer has an intent on what a transaction writes.
var errMustWait = errors.New("an earlier writer has an intent")

// commitIfCurrent is the only part of a change that other writers of this server wait for.
func (c *Committer) commitIfCurrent(w *writer, t *Txn) (revision int64, err error) {
	if t.isLarge() {
		// It was long in the making, so most of the journal is read before the others have to wait.
		if err := t.catchUp(); err != nil {
			return 0, err
		}
	}
	release, err := w.committing.Acquire(t.Ctx, t.queue(), 1)
	if err != nil {
		return 0, err
	}
	defer release()
	if err := t.catchUp(); err != nil {
		return 0, err
	}
	if err := w.checkNoIntents(t.Ctx, t.writeSet); err != nil {
		return 0, err
	}
	if t.sequence <= t.base.Sequence() {
		t.resequence(max(t.base.Sequence()+1, c.now().UnixMilli()))
	}
	if t.precompiled != nil {
		t.precompiled.Offer(t.ops)
	}
	return c.commit(t)
}

// queue names the queue in which the transaction waits to commit. The queues are served in turn.
// All large transactions share one, so that a revocation waits for at most one of their commits.
func (t *Txn) queue() string {
	if t.isLarge() {
		return "large"
	}
	account := sts.SystemAccount
	if p := t.Directory.Principal(t.by.PrincipalID); p != nil {
		account = p.Account
	}
	if t.isUrgent() {
		return "urgent/" + account
	}
	return "other/" + account
}

// commit writes the records first: a crash may leave one for a change that was
// not made, but never a change without one.
func (c *Committer) commit(t *Txn) (revision int64, err error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(t.Ctx), commitTimeout)
	defer cancel()
	for _, op := range t.earlyOps {
		if _, err := c.store.Commit(ctx, store.Txn{Then: []store.Op{op}}); err != nil {
			return 0, err
		}
	}
	if err := c.auditor.Write(t.records...); err != nil {
		return 0, fmt.Errorf("the audit log cannot be written: %w", err)
	}
	entry := journalEntry{previous: t.base.Sequence(), node: c.writers.node, written: t.writeSet.encode()}
	ops := append(slices.Clip(t.ops), entry.op(t.sequence))
	change := t.base.Next(t.sequence, ops)
	if c.store.Check(change) != nil {
		// The change fits only by itself. The gap in the journal has all transactions in progress built again.
		change = t.base.Next(t.sequence, slices.Clip(t.ops))
	}
	revision, err = c.store.Commit(ctx, change)
	if err != nil {
		return 0, errors.Join(err, c.auditor.Write(c.unconfirmed(t.records)...))
	}
	return revision, nil
}

// unconfirmed returns the records which say that the changes in some others may not have been made.
func (c *Committer) unconfirmed(intended []*sts.Record) (records []*sts.Record) {
	for _, one := range intended {
		record := sts.NewRecord("change", sts.Caller{RequestID: one.RequestID}, c.now())
		record.Code = api.Unavailable
		record.Reason = "the store did not confirm the change in record " + one.ID
		records = append(records, record)
	}
	return records
}

const (
	// Each attempt that another node beats leaves audit records of a change that was not made.
	// After maxWastedRecords, the other nodes are asked to wait.
	maxWastedRecords = 3
	maxRetryPause    = 50 * time.Millisecond
)

// commitWhenAllowed commits a transaction once no earlier writer has an intent against it, or returns a [*staleError].
func (c *Committer) commitWhenAllowed(w *writer, t *Txn) (revision int64, err error) {
	wasted := 0
	for pause := time.Millisecond; ; pause = min(2*pause, maxRetryPause) {
		revision, err = c.commitIfCurrent(w, t)
		switch {
		case errors.Is(err, errMustWait):
			err = w.awaitIntents(t.Ctx, t.writeSet)
		case !errors.Is(err, store.ErrConflict):
			return revision, err
		case wasted+len(t.records) < maxWastedRecords:
			wasted += len(t.records)
			time.Sleep(rand.N(pause))
			err = nil
		default:
			err = w.publish(t.Ctx, true)
		}
		if err != nil {
			return 0, err
		}
	}
}
