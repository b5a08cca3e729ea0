// Package etcd keeps the store in an etcd cluster, version 3.4 or later, for several servers.
//
// Beyond the interface's guarantees, every call has a time limit, a member that stops
// answering is replaced by another, and no commit is applied twice. Etcd's revision goes back when a
// snapshot is restored; [Store.Fence] keeps a server from reading or writing such data unawares.
package etcd

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"iter"
	"strings"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// Options say how to reach etcd.
type Options struct {
	Endpoints []string
	// Prefix begins every key.
	Prefix             string
	TLS                *tls.Config
	Username, Password string
	// MaxRequestBytes is etcd's --max-request-bytes; zero means its default.
	MaxRequestBytes int
}

// defaultMaxRequestBytes is the default of etcd's --max-request-bytes.
const defaultMaxRequestBytes = 1536 << 10

// A Store implements [store.Store].
type Store struct {
	options Options
	*members

	leases leases
	fence  atomic.Pointer[fence]
}

func newStore(options Options, all *members) *Store {
	s := &Store{options: options, members: all, leases: leases{byEnd: map[int64]clientv3.LeaseID{}}}
	s.fence.Store(newFence())
	return s
}

// Open returns once some member has answered.
func Open(ctx context.Context, options Options) (*Store, error) {
	all, err := dialAll(options)
	if err != nil {
		return nil, err
	}
	s := newStore(options, all)
	if _, err := s.Get(ctx, store.FormatKey); err != nil {
		_ = s.Close() // the first error says more
		return nil, err
	}
	return s, nil
}

// item copies what etcd has returned, without the store's prefix.
func (s *Store) item(kv *mvccpb.KeyValue) store.Item {
	return store.Item{
		Key:      strings.TrimPrefix(string(kv.Key), s.options.Prefix),
		Value:    append([]byte{}, kv.Value...),
		Revision: kv.ModRevision,
	}
}

// get reads behind the fence, from any member that answers.
func (s *Store) get(
	ctx context.Context, timeout time.Duration, key string, options ...clientv3.OpOption,
) (*clientv3.GetResponse, error) {
	f := s.fence.Load()
	if err := f.err(); err != nil {
		return nil, err
	}
	read := func(ctx context.Context, c *clientv3.Client) (*clientv3.GetResponse, error) {
		return f.get(ctx, c, s.options.Prefix+key, options...)
	}
	return retry(ctx, s.members, timeout, read)
}

// Get implements [store.Store].
func (s *Store) Get(ctx context.Context, key string) (store.Item, error) {
	answer, err := s.get(ctx, readTimeout, key)
	if err != nil || len(answer.Kvs) == 0 {
		return store.Item{Key: key}, err
	}
	return s.item(answer.Kvs[0]), nil
}

// readPage reads at a revision, or with zero at the latest.
func (s *Store) readPage(
	ctx context.Context, prefix, after string, limit int, revision int64,
) (*clientv3.GetResponse, error) {
	timeout := 2*readTimeout + time.Duration(limit)*timeoutPerKey
	firstKey := max(prefix, after+"\x00")
	return s.get(ctx, timeout, firstKey,
		clientv3.WithRange(clientv3.GetPrefixRangeEnd(s.options.Prefix+prefix)),
		clientv3.WithLimit(int64(limit)),
		clientv3.WithRev(revision),
	)
}

// Scan implements [store.Store].
func (s *Store) Scan(ctx context.Context, prefix, after string, limit int) (items []store.Item, err error) {
	answer, err := s.readPage(ctx, prefix, after, limit, 0)
	if err != nil {
		return nil, err
	}
	for _, kv := range answer.Kvs {
		items = append(items, s.item(kv))
	}
	return items, nil
}

// largePageSize is large because etcd counts the whole rest of a range for each page.
const largePageSize = 10_000

// allPages yields the keys of a first page, and those that follow it at the same revision.
func (s *Store) allPages(
	ctx context.Context, prefix string, page *clientv3.GetResponse,
) iter.Seq2[*mvccpb.KeyValue, error] {
	return func(yield func(*mvccpb.KeyValue, error) bool) {
		revision := page.Header.Revision
		for {
			for _, kv := range page.Kvs {
				if !yield(kv, nil) {
					return
				}
			}
			if !page.More {
				return
			}
			last := s.item(page.Kvs[len(page.Kvs)-1])
			var err error
			page, err = s.readPage(ctx, prefix, last.Key, largePageSize, revision)
			if err != nil {
				yield(nil, err)
				return
			}
		}
	}
}

// Snapshot implements [store.Store].
func (s *Store) Snapshot(ctx context.Context, take func(store.Op) error) error {
	first, err := s.readPage(ctx, "", "", largePageSize, 0)
	if err != nil {
		return err
	}
	ttls := map[clientv3.LeaseID]time.Duration{clientv3.NoLease: 0}
	for kv, err := range s.allPages(ctx, "", first) {
		if err != nil {
			return err
		}
		lease := clientv3.LeaseID(kv.Lease)
		ttl, known := ttls[lease]
		if !known {
			ttl, err = timeToLive(ctx, s.members, lease)
			if err != nil {
				return err
			}
			ttls[lease] = ttl
		}
		if err := take(store.Op{Key: s.item(kv).Key, Value: kv.Value, TTL: ttl}); err != nil {
			return err
		}
	}
	return nil
}

// Check implements [store.Store].
func (s *Store) Check(txn store.Txn) error {
	const (
		overheadPerOp      = 32
		overheadPerRequest = 4 << 10
	)
	size := overheadPerRequest
	for _, op := range txn.Then {
		size += overheadPerOp + len(s.options.Prefix) + len(op.Key) + len(op.Value)
	}
	limit := cmp.Or(s.options.MaxRequestBytes, defaultMaxRequestBytes)
	if size > limit {
		return fmt.Errorf("%w: it takes %d KiB, and etcd's limit is %d", store.ErrTooLarge, size>>10, limit>>10)
	}
	if len(txn.Then) > maxOps {
		return fmt.Errorf("%w: it writes %d keys, and etcd's limit is %d", store.ErrTooLarge, len(txn.Then), maxOps)
	}
	return nil
}
