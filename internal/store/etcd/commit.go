package etcd

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// Commit implements [store.Store]. Behind a fence, a commit that one member leaves unanswered goes to another.
func (s *Store) Commit(ctx context.Context, txn store.Txn) (int64, error) {
	if err := s.Check(txn); err != nil {
		return 0, err
	}
	f := s.fence.Load()
	if err := f.err(); err != nil {
		return 0, err
	}
	ops, err := s.ops(ctx, txn)
	if err != nil {
		return 0, err
	}
	c := &commit{fence: f, conditions: s.conditions(txn), ops: ops}
	revision, err := c.run(ctx, s.members)
	if errors.Is(err, store.ErrConflict) {
		return 0, store.ErrConflict
	}
	if err != nil {
		s.leases.reset() // the cause may be a lease that etcd has lost
		return 0, err
	}
	return revision, nil
}

func (s *Store) conditions(txn store.Txn) (conditions []clientv3.Cmp) {
	for key, revision := range txn.If {
		stored := clientv3.ModRevision(s.options.Prefix + key)
		conditions = append(conditions, clientv3.Compare(stored, "=", revision))
	}
	for key, value := range txn.IfValue {
		stored := clientv3.Value(s.options.Prefix + key)
		conditions = append(conditions, clientv3.Compare(stored, "=", string(value)))
	}
	return conditions
}

func (s *Store) ops(ctx context.Context, txn store.Txn) ([]clientv3.Op, error) {
	ops := make([]clientv3.Op, len(txn.Then))
	for i, op := range txn.Then {
		if op.Delete {
			ops[i] = clientv3.OpDelete(s.options.Prefix + op.Key)
			continue
		}
		lease, err := s.leases.get(ctx, s.members, op.TTL)
		if err != nil {
			return nil, err
		}
		ops[i] = clientv3.OpPut(s.options.Prefix+op.Key, string(op.Value), clientv3.WithLease(lease))
	}
	return ops, nil
}

// A commit is one transaction on its way to etcd.
type commit struct {
	fence      *fence
	conditions []clientv3.Cmp
	ops        []clientv3.Op

	// Behind a fence, the commit writes id under receiptKey, on condition that the key has not been written
	// since the revision unwrittenSince. So of several copies at most one is applied, and the others find id.
	receiptKey     string
	id             string
	unwrittenSince int64
	// unanswered is set once a copy was sent that may yet be applied.
	unanswered bool
}

var errInDoubt = errors.New("a member did not answer, and may yet make the commit")

// run sends the commit, and returns its revision.
func (c *commit) run(ctx context.Context, m *members) (int64, error) {
	timeout := writeTimeout + time.Duration(len(c.ops))*timeoutPerKey
	if !c.fence.isSet() {
		// Without a receipt, a second copy could be applied too, so there is no retry.
		return callOnce(ctx, m, timeout, c.sendPlain)
	}
	select {
	case c.receiptKey = <-c.fence.freeKeys:
		defer func() { c.fence.freeKeys <- c.receiptKey }()
	case <-ctx.Done():
		return 0, ctx.Err()
	case <-time.After(timeout):
		return 0, errors.New("too many commits are waiting for etcd")
	}
	c.id = rand.Text()
	c.unwrittenSince = c.fence.lastReceipt.Load().revision
	return retry(ctx, m, timeout, c.sendFenced)
}

func (c *commit) sendPlain(ctx context.Context, client *clientv3.Client) (int64, error) {
	answer, err := client.Txn(ctx).If(c.conditions...).Then(nest(c.ops)...).Commit()
	if err != nil {
		return 0, err
	}
	if !answer.Succeeded {
		return 0, store.ErrConflict
	}
	return answer.Header.Revision, nil
}

// sendFenced sends one copy of the commit. If a condition is false, it finds out
// whether that was the fence's, the receipt's or one of the caller's.
func (c *commit) sendFenced(ctx context.Context, client *clientv3.Client) (int64, error) {
	last := c.fence.lastReceipt.Load()
	unwritten := clientv3.Compare(clientv3.ModRevision(c.receiptKey), "<", c.unwrittenSince+1)
	conditions := slices.Concat(c.fence.conditions(last), []clientv3.Cmp{unwritten}, c.conditions)
	ops := append([]clientv3.Op{clientv3.OpPut(c.receiptKey, c.id)}, c.ops...)
	reads := []clientv3.Op{clientv3.OpGet(last.key), clientv3.OpGet(c.fence.formatKey), clientv3.OpGet(c.receiptKey)}

	answer, err := client.Txn(ctx).If(conditions...).Then(nest(ops)...).Else(reads...).Commit()
	if err != nil {
		c.unanswered = c.unanswered || isOutage(err)
		return 0, err
	}
	if answer.Succeeded {
		return c.acknowledge(answer.Header.Revision)
	}
	storedLast := rangeOf(answer, 0)
	storedFormat := rangeOf(answer, 1)
	storedReceipt := rangeOf(answer, 2)
	if err := c.fence.checkAnswers(last, storedLast, storedFormat); err != nil {
		return 0, err
	}
	written := modRevision(storedReceipt)
	switch {
	case written > c.unwrittenSince && string(storedReceipt.Kvs[0].Value) == c.id:
		// An earlier copy of this commit was applied.
		return c.acknowledge(written)
	case written > c.unwrittenSince:
		// An earlier commit, which was given up, has come late. No copy sent so far can be applied after it.
		c.unwrittenSince = written
		c.unanswered = false
		return c.sendFenced(ctx, client)
	case c.unanswered:
		return 0, errInDoubt
	default:
		return 0, store.ErrConflict
	}
}

// acknowledge returns the result of a commit that etcd has applied.
func (c *commit) acknowledge(revision int64) (int64, error) {
	c.fence.committed(&receipt{key: c.receiptKey, revision: revision})
	// The answer may have been on its way while the data was replaced.
	return revision, c.fence.err()
}

// By default etcd takes 128 operations, counted along each path through nested transactions.
// A tree of nested transactions is still one commit, and a path through three levels has 40 + 40 + 48.
const (
	fanOut  = 40
	leafOps = 48
)

// maxOps leaves room for the receipt.
const maxOps = fanOut*fanOut*leafOps - 1

// nest arranges operations as such a tree.
func nest(ops []clientv3.Op) []clientv3.Op {
	for width := leafOps; len(ops) > fanOut; width = fanOut {
		var nested []clientv3.Op
		for chunk := range slices.Chunk(ops, width) {
			nested = append(nested, clientv3.OpTxn(nil, chunk, nil))
		}
		ops = nested
	}
	return ops
}
