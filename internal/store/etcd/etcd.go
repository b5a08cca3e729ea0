// Package etcd keeps the store in an etcd cluster, version 3.4 or later, for several servers.
//
// Beyond the interface's guarantees, every call has a time limit, a member that stops
// answering is left for another, and no commit is made twice. Etcd's revision goes back when a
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

const defaultMaxRequest = 1536 << 10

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

func (s *Store) item(kv *mvccpb.KeyValue) store.Item {
	return store.Item{Key: strings.TrimPrefix(string(kv.Key), s.options.Prefix), Value: append([]byte{}, kv.Value...), Revision: kv.ModRevision}
}

func (s *Store) get(
	ctx context.Context, patience time.Duration, key string, options ...clientv3.OpOption,
) (*clientv3.GetResponse, error) {
	f := s.fence.Load()
	if err := f.err(); err != nil {
		return nil, err
	}
	return retry(ctx, s.members, patience, func(ctx context.Context, c *clientv3.Client) (*clientv3.GetResponse, error) {
		return f.get(ctx, c, s.options.Prefix+key, options...)
	})
}

// Get implements [store.Store].
func (s *Store) Get(ctx context.Context, key string) (store.Item, error) {
	answer, err := s.get(ctx, readPatience, key)
	if err != nil || len(answer.Kvs) == 0 {
		return store.Item{Key: key}, err
	}
	return s.item(answer.Kvs[0]), nil
}

// page reads at a revision, or with zero the latest.
func (s *Store) page(ctx context.Context, prefix, after string, limit int, revision int64) (*clientv3.GetResponse, error) {
	patience := 2*readPatience + time.Duration(limit)*time.Millisecond
	return s.get(ctx, patience, max(prefix, after+"\x00"),
		clientv3.WithRange(clientv3.GetPrefixRangeEnd(s.options.Prefix+prefix)), clientv3.WithLimit(int64(limit)), clientv3.WithRev(revision))
}

// Scan implements [store.Store].
func (s *Store) Scan(ctx context.Context, prefix, after string, limit int) (items []store.Item, err error) {
	answer, err := s.page(ctx, prefix, after, limit, 0)
	if err != nil {
		return nil, err
	}
	for _, kv := range answer.Kvs {
		items = append(items, s.item(kv))
	}
	return items, nil
}

// largePage is large because etcd counts the whole rest of a range for each page.
const largePage = 10_000

// rest yields a first page, and what follows it at the same revision.
func (s *Store) rest(ctx context.Context, prefix string, page *clientv3.GetResponse) iter.Seq2[*mvccpb.KeyValue, error] {
	return func(yield func(*mvccpb.KeyValue, error) bool) {
		for revision := page.Header.Revision; ; {
			for _, kv := range page.Kvs {
				if !yield(kv, nil) {
					return
				}
			}
			if !page.More {
				return
			}
			var err error
			if page, err = s.page(ctx, prefix, s.item(page.Kvs[len(page.Kvs)-1]).Key, largePage, revision); err != nil {
				yield(nil, err)
				return
			}
		}
	}
}

// Snapshot implements [store.Store].
func (s *Store) Snapshot(ctx context.Context, take func(store.Op) error) error {
	first, err := s.page(ctx, "", "", largePage, 0)
	if err != nil {
		return err
	}
	lives := map[int64]time.Duration{0: 0}
	for kv, err := range s.rest(ctx, "", first) {
		if err != nil {
			return err
		}
		if _, known := lives[kv.Lease]; !known {
			lease, err := retry(ctx, s.members, readPatience, func(ctx context.Context, c *clientv3.Client) (*clientv3.LeaseTimeToLiveResponse, error) {
				return c.TimeToLive(ctx, clientv3.LeaseID(kv.Lease))
			})
			if err != nil {
				return err
			}
			lives[kv.Lease] = time.Duration(max(lease.TTL, 0)+1) * time.Second
		}
		if err := take(store.Op{Key: s.item(kv).Key, Value: kv.Value, TTL: lives[kv.Lease]}); err != nil {
			return err
		}
	}
	return nil
}

// Check implements [store.Store].
func (s *Store) Check(txn store.Txn) error {
	const framing, reserve = 32, 4 << 10
	size, limit := reserve, cmp.Or(s.options.MaxRequestBytes, defaultMaxRequest)
	for _, op := range txn.Then {
		size += framing + len(s.options.Prefix) + len(op.Key) + len(op.Value)
	}
	if size > limit {
		return fmt.Errorf("%w: it takes %d KiB, and etcd's limit is %d", store.ErrTooLarge, size>>10, limit>>10)
	} else if len(txn.Then) > maxOps {
		return fmt.Errorf("%w: it writes %d keys, and etcd's limit is %d", store.ErrTooLarge, len(txn.Then), maxOps)
	}
	return nil
}
