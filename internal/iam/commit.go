package iam

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// commitTimeout bounds the part of a change that goes on although its caller has left.
const commitTimeout = 30 * time.Second

// transact runs build, and commits what it gathered if nothing that it relied on has changed meanwhile.
// Otherwise it runs build again. So each rule that build checks holds at the commit.
//
// build runs without a lock, so that a slow one holds up nobody else. It must work out its author's rights itself.
func (r *Registry) transact(ctx context.Context, build func(*transaction) error) error {
	w := r.writers.enter(r.store)
	defer w.leave(ctx)
	for {
		t, err := r.beginChange(ctx)
		if err != nil {
			return err
		}
		err = r.attempt(w, t, build)
		stale, isStale := errors.AsType[*staleError](err)
		if !isStale {
			return err
		}
		if err := w.lose(t, stale); err != nil {
			return err
		}
	}
}

// beginChange returns a transaction that keeps track of what it relies on.
func (r *Registry) beginChange(ctx context.Context) (*transaction, error) {
	// What the author holds is read from the directory, so that must be as new as the store.
	base, err := r.directory.current(ctx)
	if err != nil {
		return nil, err
	}
	t := r.begin(ctx)
	t.base = base
	// Going by the clock too keeps the sequence rising after an older backup is restored.
	t.sequence = max(base.sequence+1, t.now.UnixMilli())
	t.read = map[string]store.Item{}
	t.relies = topics{}
	t.accounts = map[string]bool{}
	return t, nil
}

func (r *Registry) attempt(w *writer, t *transaction, build func(*transaction) error) error {
	err := build(t)
	if err == nil && len(t.pending) > 0 {
		err = t.conclude()
	}
	if err != nil && api.CodeOf(err) == "" {
		return err
	}
	if err != nil || len(t.pending) == 0 {
		return w.recheck(t, err)
	}
	t.gatherTopics()
	w.rankAs(t.isUrgent())
	if t.isLarge() {
		if err := t.precompile(); err != nil {
			return err
		}
		defer t.withdrawPrecompiled()
	}
	revision, err := r.commitInTurn(w, t)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(t.ctx), commitTimeout)
	defer cancel()
	return r.directory.awaitCommit(ctx, t.base, revision, t.sequence)
}

// recheck returns the answer of a build that changes nothing, or a [*staleError] if it may have seen half of
// another change. It asks for one more build at most, so that a refusal cannot go round for ever.
func (w *writer) recheck(t *transaction, answer error) error {
	if w.rechecked {
		return answer
	}
	w.rechecked = true
	if err := t.catchUp(); err != nil {
		return err
	}
	return answer
}

// conclude applies the rules that are about all changes together.
func (t *transaction) conclude() error {
	if err := t.checkQuotas(); err != nil {
		return err
	}
	t.ahead, t.ops = t.sortedOps()
	if err := t.store.Check(store.Txn{Then: t.ops}); err != nil {
		return api.Errorf(api.LimitExceeded, "%v; nothing was changed, so make it in parts", err)
	}
	if !t.weakens {
		return nil
	}
	return t.checkAnAdministratorRemains()
}

// sortedOps returns the writes. Some go ahead of the rest: large old versions, which do no
// harm if the change then fails, and would halve the largest object that a store takes.
func (t *transaction) sortedOps() (ahead, rest []store.Op) {
	const large = 64 << 10
	for _, op := range t.pending {
		if len(op.Value) > large && strings.HasPrefix(op.Key, historyPrefix) {
			ahead = append(ahead, op)
		} else {
			rest = append(rest, op)
		}
	}
	// A database takes keys in order much faster.
	slices.SortFunc(rest, func(a, b store.Op) int { return strings.Compare(a.Key, b.Key) })
	return ahead, rest
}

// errClaimed means that another writer has claimed what a transaction touches.
var errClaimed = errors.New("an earlier writer has a claim")

// commitInTurn commits a transaction once no earlier writer has a claim against it, or returns a [*staleError].
func (r *Registry) commitInTurn(w *writer, t *transaction) (revision int64, err error) {
	// Each attempt that another node beats costs its audit records. After a few, the others are asked to wait.
	const mostWasted = 3
	wasted := 0
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		revision, err = r.commitIfCurrent(w, t)
		switch {
		case errors.Is(err, errClaimed):
			err = w.awaitClaims(t.ctx, t.touches)
		case !errors.Is(err, store.ErrConflict):
			return revision, err
		case wasted+len(t.records) < mostWasted:
			wasted += len(t.records)
			time.Sleep(rand.N(pause))
			err = nil
		default:
			err = w.publish(t.ctx, true)
		}
		if err != nil {
			return 0, err
		}
	}
}

// commitIfCurrent is the only part of a change that other writers of this server wait for.
func (r *Registry) commitIfCurrent(w *writer, t *transaction) (revision int64, err error) {
	if t.isLarge() {
		// It was long in the making, so most of the journal is read before the others have to wait.
		if err := t.catchUp(); err != nil {
			return 0, err
		}
	}
	release, err := w.committing.Acquire(t.ctx, t.lane(), 1)
	if err != nil {
		return 0, err
	}
	defer release()
	if err := t.catchUp(); err != nil {
		return 0, err
	}
	if err := w.checkUnclaimed(t.ctx, t.touches); err != nil {
		return 0, err
	}
	if t.sequence <= t.base.sequence {
		t.resequence(max(t.base.sequence+1, r.now().UnixMilli()))
	}
	t.offerPrecompiled()
	return r.commit(t)
}

// lane names the queue in which the transaction waits to commit. The queues are served in turn.
// All large transactions share one, so that a revocation waits for at most one of their commits.
func (t *transaction) lane() string {
	if t.isLarge() {
		return "large"
	}
	account := sts.SystemAccount
	t.directory.read(func(v *view) {
		if m := v.principals[t.by.principal]; m != nil {
			account = m.Account
		}
	})
	if t.isUrgent() {
		return "urgent/" + account
	}
	return "other/" + account
}

// resequence gives a built transaction a later place among the changes. It edits
// the encoded values, as encoding thousands of objects again would keep other writers waiting.
func (t *transaction) resequence(sequence int64) {
	from := fmt.Appendf(nil, `"sequence":%d`, t.sequence)
	to := fmt.Appendf(nil, `"sequence":%d`, sequence)
	revocations := reference{Revocations, ""}.key()
	for _, ops := range [][]store.Op{t.ahead, t.ops} {
		for i, op := range ops {
			switch {
			case strings.HasPrefix(op.Key, historyPrefix):
				ops[i].Key = fmt.Sprintf("%s%019d", op.Key[:strings.LastIndex(op.Key, "/")+1], sequence)
			case strings.HasPrefix(op.Key, revocations):
				// The object has the sequence too, and no field in which a user could write a number.
				ops[i].Value = bytes.ReplaceAll(op.Value, from, to)
			case strings.HasPrefix(op.Key, objectPrefix):
				// It comes before the object, whose attributes may have any name and value.
				ops[i].Value = bytes.Replace(op.Value, from, to, 1)
			}
		}
	}
	for i, record := range t.records {
		record.Revision = sequence
		if t.changes[i].kind == Revocations && record.After != nil {
			record.After = bytes.ReplaceAll(record.After, from, to)
		}
	}
	t.sequence = sequence
}

// commit writes the records first: a crash may leave one for a change that was
// not made, but never a change without one.
func (r *Registry) commit(t *transaction) (revision int64, err error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(t.ctx), commitTimeout)
	defer cancel()
	for _, op := range t.ahead {
		if _, err := r.store.Commit(ctx, store.Txn{Then: []store.Op{op}}); err != nil {
			return 0, err
		}
	}
	if err := r.auditor.Write(t.records...); err != nil {
		return 0, fmt.Errorf("the audit log cannot be written: %w", err)
	}
	entry := journalEntry{previous: t.base.sequence, node: r.writers.node, touched: t.touches.encode()}
	ops := append(slices.Clip(t.ops), entry.op(t.sequence))
	txn := t.base.next(t.sequence, ops)
	if r.store.Check(txn) != nil {
		// The change fits only by itself. The gap has the transactions in progress built again.
		txn = t.base.next(t.sequence, slices.Clip(t.ops))
	}
	revision, err = r.store.Commit(ctx, txn)
	if err != nil {
		return 0, errors.Join(err, r.auditor.Write(r.unconfirmed(t.records)...))
	}
	return revision, nil
}

// unconfirmed returns the records which say that the changes in some others may not have been made.
func (r *Registry) unconfirmed(intended []*sts.Record) (records []*sts.Record) {
	for _, one := range intended {
		record := sts.NewRecord("change", sts.Caller{RequestID: one.RequestID}, r.now())
		record.Code = api.Unavailable
		record.Reason = "the store did not confirm the change in record " + one.ID
		records = append(records, record)
	}
	return records
}
