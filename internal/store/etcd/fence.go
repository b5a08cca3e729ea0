package etcd

import (
	"context"
	"errors"
	"strconv"
	"sync/atomic"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// A fence ties a [Store] to one history of etcd's data.
//
// Each commit also writes a receipt, which is a key that belongs to this node alone, and each call
// requires that the last receipt is still there. A restored snapshot has an older one or none. Since
// nobody else writes those keys, that stays true however far etcd's own revision climbs or is bumped.
type fence struct {
	// formatKey has the store's prefix. It is empty until [Store.Fence] is called.
	formatKey      string
	formatRevision int64
	lastReceipt    atomic.Pointer[receipt]
	// freeKeys has the keys for receipts that no commit is using.
	freeKeys chan string

	// history ends when the data is found to differ from the data that the fence was set on.
	history    context.Context
	endHistory context.CancelFunc
}

// A receipt is the key that a commit wrote for the fence, with the commit's revision.
type receipt struct {
	key      string
	revision int64
}

// receiptKeys is how many commits of one node can be under way at once.
const receiptKeys = 128

func newFence() *fence {
	f := new(fence)
	f.history, f.endHistory = context.WithCancel(context.Background())
	return f
}

// Fence makes every later call fail with [store.ErrReplaced], and write nothing, once etcd has lost a
// commit of this store or its format mark has changed. Calling Fence again accepts the data that is
// there then, and makes each watch start over. Calls to Fence must not overlap.
//
// First, accept gets the store without a fence, and returns the item by which it recognizes the data.
// The node's name must be its own among all that share the prefix.
func (s *Store) Fence(
	ctx context.Context, node string, accept func(context.Context, store.Store) (store.Item, error),
) error {
	unfenced := newStore(s.options, s.members)
	format, err := unfenced.Get(ctx, store.FormatKey)
	if err != nil {
		return err
	}
	if format.Revision == 0 {
		return store.ErrEmpty
	}
	if err := store.CheckFormat(string(format.Value)); err != nil {
		return err
	}
	recognized, err := accept(ctx, unfenced)
	if err != nil {
		return err
	}
	receiptKey := func(i int) string { return store.FencePrefix + node + "/" + strconv.Itoa(i) }
	revision, err := unfenced.Commit(ctx, store.Txn{
		If:      map[string]int64{store.FormatKey: format.Revision},
		IfValue: map[string][]byte{recognized.Key: recognized.Value},
		Then:    []store.Op{{Key: receiptKey(0)}},
	})
	if err != nil {
		return err
	}

	next := newFence()
	next.formatKey = s.options.Prefix + store.FormatKey
	next.formatRevision = format.Revision
	next.lastReceipt.Store(&receipt{key: s.options.Prefix + receiptKey(0), revision: revision})
	next.freeKeys = make(chan string, receiptKeys)
	for i := range receiptKeys {
		next.freeKeys <- s.options.Prefix + receiptKey(i)
	}
	s.replaceFence(next)
	return nil
}

func (s *Store) replaceFence(next *fence) {
	previous := s.fence.Load()
	if !previous.isSet() {
		// The watches that began with the server's start go on.
		next.history = previous.history
		next.endHistory = previous.endHistory
		s.fence.Store(next)
		return
	}
	s.leases.reset()
	s.fence.Store(next)
	previous.endHistory()
}

func (f *fence) isSet() bool { return f.formatKey != "" }

// err returns [store.ErrReplaced] if an earlier call has found the fence broken.
func (f *fence) err() error {
	if f.history.Err() != nil {
		return store.ErrReplaced
	}
	return nil
}

// markReplaced records that the data was replaced.
func (f *fence) markReplaced() error {
	f.endHistory()
	return store.ErrReplaced
}

// committed notes a commit that etcd has made. The answers about commits arrive in any order.
func (f *fence) committed(r *receipt) {
	for {
		last := f.lastReceipt.Load()
		if r.revision <= last.revision || f.lastReceipt.CompareAndSwap(last, r) {
			return
		}
	}
}

// conditions are true while etcd has the given receipt, and the same format mark.
func (f *fence) conditions(last *receipt) []clientv3.Cmp {
	return []clientv3.Cmp{
		clientv3.Compare(clientv3.ModRevision(last.key), ">", last.revision-1),
		clientv3.Compare(clientv3.ModRevision(f.formatKey), "=", f.formatRevision),
	}
}

// check tests the same as conditions, with plain reads.
func (f *fence) check(ctx context.Context, c *clientv3.Client, last *receipt) error {
	stored, err := c.Get(ctx, last.key)
	if err != nil {
		return err
	}
	format, err := c.Get(ctx, f.formatKey)
	if err != nil {
		return err
	}
	return f.checkAnswers(last, stored, format)
}

// checkAnswers takes what etcd has under the keys that conditions names. Unless the
// conditions are true of that, it marks the data as replaced.
func (f *fence) checkAnswers(last *receipt, stored, format *clientv3.GetResponse) error {
	if modRevision(stored) < last.revision || modRevision(format) != f.formatRevision {
		return f.markReplaced()
	}
	return nil
}

// modRevision is zero if the key is absent.
func modRevision(answer *clientv3.GetResponse) int64 {
	if len(answer.Kvs) == 0 {
		return 0
	}
	return answer.Kvs[0].ModRevision
}

// get reads behind the fence.
func (f *fence) get(
	ctx context.Context, c *clientv3.Client, key string, options ...clientv3.OpOption,
) (*clientv3.GetResponse, error) {
	if !f.isSet() {
		return c.Get(ctx, key, options...)
	}
	last := f.lastReceipt.Load()
	answer, err := c.Txn(ctx).If(f.conditions(last)...).Then(clientv3.OpGet(key, options...)).Commit()
	if errors.Is(err, rpctypes.ErrNoSpace) {
		// Etcd 3.4 refuses every transaction when it is full, even one that only reads.
		found, err := c.Get(ctx, key, options...)
		if err != nil {
			return nil, err
		}
		return found, f.check(ctx, c, last)
	}
	if err != nil {
		return nil, err
	}
	if !answer.Succeeded {
		return nil, f.markReplaced()
	}
	found := rangeOf(answer, 0)
	found.Header = answer.Header
	return found, nil
}

// rangeOf returns the answer to one of a transaction's reads.
func rangeOf(answer *clientv3.TxnResponse, index int) *clientv3.GetResponse {
	return (*clientv3.GetResponse)(answer.Responses[index].GetResponseRange())
}
