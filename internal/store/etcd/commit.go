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
		s.leases.forget()
		return 0, err
	}
	return revision, nil
}

func (s *Store) conditions(txn store.Txn) (conditions []clientv3.Cmp) {
	for key, revision := range txn.If {
		conditions = append(conditions, clientv3.Compare(clientv3.ModRevision(s.options.Prefix+key), "=", revision))
	}
	for key, value := range txn.IfValue {
		conditions = append(conditions, clientv3.Compare(clientv3.Value(s.options.Prefix+key), "=", string(value)))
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
	// since the revision unwrittenSince. So of several copies at most one is made, and the rest learn of it.
	receiptKey     string
	id             string
	unwrittenSince int64
	// unanswered is set once a copy was sent that may yet be made.
	unanswered bool
}

var errInDoubt = errors.New("a member did not answer, and may yet make the commit")

func (c *commit) run(ctx context.Context, m *members) (int64, error) {
	patience := writePatience + time.Duration(len(c.ops))*time.Millisecond
	if !c.fence.isSet() {
		return once(ctx, m, patience, c.sendPlain)
	}
	select {
	case c.receiptKey = <-c.fence.freeKeys:
		defer func() { c.fence.freeKeys <- c.receiptKey }()
	case <-ctx.Done():
		return 0, ctx.Err()
	case <-time.After(patience):
		return 0, errors.New("too many commits are waiting for etcd")
	}
	c.id = rand.Text()
	c.unwrittenSince = c.fence.lastReceipt.Load().revision
	return retry(ctx, m, patience, c.sendFenced)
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
		return c.made(answer.Header.Revision)
	}
	if err := c.fence.judge(last, rangeOf(answer, 0), rangeOf(answer, 1)); err != nil {
		return 0, err
	}
	stored := rangeOf(answer, 2)
	written := modRevision(stored)
	switch {
	case written > c.unwrittenSince && string(stored.Kvs[0].Value) == c.id:
		return c.made(written)
	case written > c.unwrittenSince:
		// An earlier commit, which was given up, has come late. No copy of this one can be made after it.
		c.unwrittenSince, c.unanswered = written, false
		return c.sendFenced(ctx, client)
	case c.unanswered:
		return 0, errInDoubt
	default:
		return 0, store.ErrConflict
	}
}

func (c *commit) made(revision int64) (int64, error) {
	c.fence.committed(&receipt{c.receiptKey, revision})
	// The answer may have been on its way while the data was replaced.
	return revision, c.fence.err()
}

// By default etcd takes 128 operations, counted along each path through nested transactions.
// All of a tree are still one commit.
const fanOut, leafOps = 40, 48

// maxOps leaves room for the receipt.
const maxOps = fanOut*fanOut*leafOps - 1

func nest(ops []clientv3.Op) []clientv3.Op {
	for width := leafOps; len(ops) > fanOut; width = fanOut {
		var nested []clientv3.Op
		for some := range slices.Chunk(ops, width) {
			nested = append(nested, clientv3.OpTxn(nil, some, nil))
		}
		ops = nested
	}
	return ops
}
