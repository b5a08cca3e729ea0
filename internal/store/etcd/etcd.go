// Package etcd keeps the store in an etcd cluster, version 3.4 or later, for several servers.
//
// Beyond the interface's guarantees, every call has a time limit, a member that stops
// answering is left for another, and a commit is never sent twice.
package etcd

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"iter"
	"slices"
	"strings"
	"sync"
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

	leasing sync.Mutex
	leases  map[int64]clientv3.LeaseID // by the second in which they end
}

// Open returns once some member has answered.
func Open(ctx context.Context, options Options) (*Store, error) {
	all, err := dialAll(options)
	if err != nil {
		return nil, err
	}
	s := &Store{options: options, members: all, leases: map[int64]clientv3.LeaseID{}}
	if _, err := s.Get(ctx, store.FormatKey); err != nil {
		_ = s.Close() // the first error says more
		return nil, err
	}
	return s, nil
}

func (s *Store) item(kv *mvccpb.KeyValue) store.Item {
	return store.Item{Key: strings.TrimPrefix(string(kv.Key), s.options.Prefix), Value: append([]byte{}, kv.Value...), Revision: kv.ModRevision}
}

func (s *Store) get(ctx context.Context, patience time.Duration, key string, options ...clientv3.OpOption) (*clientv3.GetResponse, error) {
	return retry(ctx, s.members, patience, func(ctx context.Context, c *clientv3.Client) (*clientv3.GetResponse, error) {
		return c.Get(ctx, s.options.Prefix+key, options...)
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
	} else if most := fanOut * fanOut * leafOps; len(txn.Then) > most {
		return fmt.Errorf("%w: it writes %d keys, and etcd's limit is %d", store.ErrTooLarge, len(txn.Then), most)
	}
	return nil
}

// By default etcd takes 128 operations, counted along each path through nested transactions. All of a tree are still one commit.
const fanOut, leafOps = 40, 48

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

// Commit implements [store.Store].
func (s *Store) Commit(ctx context.Context, txn store.Txn) (int64, error) {
	if err := s.Check(txn); err != nil {
		return 0, err
	}
	var conditions []clientv3.Cmp
	for key, revision := range txn.If {
		conditions = append(conditions, clientv3.Compare(clientv3.ModRevision(s.options.Prefix+key), "=", revision))
	}
	ops := make([]clientv3.Op, len(txn.Then))
	for i, op := range txn.Then {
		lease, err := s.lease(ctx, op.TTL)
		if err != nil {
			return 0, err
		}
		if ops[i] = clientv3.OpPut(s.options.Prefix+op.Key, string(op.Value), clientv3.WithLease(lease)); op.Delete {
			ops[i] = clientv3.OpDelete(s.options.Prefix + op.Key)
		}
	}
	patience := writePatience + time.Duration(len(ops))*time.Millisecond
	answer, err := once(ctx, s.members, patience, func(ctx context.Context, c *clientv3.Client) (*clientv3.TxnResponse, error) {
		return c.Txn(ctx).If(conditions...).Then(nest(ops)...).Commit()
	})
	switch {
	case err != nil:
		s.leasing.Lock()
		defer s.leasing.Unlock()
		clear(s.leases) // etcd may have lost one
		return 0, err
	case !answer.Succeeded:
		return 0, store.ErrConflict
	default:
		return answer.Header.Revision, nil
	}
}

// lease returns one that lasts at least ttl, and up to an eighth more. Keys that end at about the same time share it.
func (s *Store) lease(ctx context.Context, ttl time.Duration) (clientv3.LeaseID, error) {
	if ttl <= 0 {
		return clientv3.NoLease, nil
	}
	step := int64(1)
	for 2*step <= int64(ttl/time.Second)/8 {
		step *= 2
	}
	now := time.Since(began)
	end := (int64((now+ttl)/time.Second)/step + 1) * step
	s.leasing.Lock()
	id, known := s.leases[end]
	s.leasing.Unlock()
	if known {
		return id, nil
	}
	granted, err := retry(ctx, s.members, writePatience, func(ctx context.Context, c *clientv3.Client) (*clientv3.LeaseGrantResponse, error) {
		return c.Grant(ctx, end-int64(now/time.Second))
	})
	if err != nil {
		return 0, err
	}
	s.leasing.Lock()
	defer s.leasing.Unlock()
	for other := range s.leases {
		if other <= int64(now/time.Second) {
			delete(s.leases, other)
		}
	}
	s.leases[end] = granted.ID
	return granted.ID, nil
}

// began anchors leases to the monotonic clock. Etcd's own clock ends them, so no other can stand in.
var began = time.Now()
