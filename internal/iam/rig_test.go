package iam_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/etcd"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/etcdtest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	// intentPrefix begins the keys of the write intents that nodes show each other.
	intentPrefix = "claim/"
	// beforeCommit is the step at which a built transaction looks for those intents, just before it commits.
	beforeCommit = "scan " + intentPrefix
)

// A gatedStore is a real store in which a test can hold a writer at a chosen step.
type gatedStore struct {
	store.Store

	mu    sync.Mutex
	gates map[string]*gate
	calls map[string]int
}

// A gate holds the next call that is a certain step.
type gate struct{ reached, opened chan struct{} }

// hold takes a step such as "get KEY", "put KEY" or "scan PREFIX".
func (s *gatedStore) hold(step string) *gate {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.gates[step] = &gate{reached: make(chan struct{}), opened: make(chan struct{})}
	return s.gates[step]
}

func (s *gatedStore) count(step string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.calls[step]
}

func (s *gatedStore) pass(ctx context.Context, step string) {
	s.mu.Lock()
	g := s.gates[step]
	delete(s.gates, step)
	s.calls[step]++
	s.mu.Unlock()
	if g == nil {
		return
	}
	close(g.reached)
	select {
	case <-g.opened:
	case <-ctx.Done():
	}
}

func (s *gatedStore) Get(ctx context.Context, key string) (store.Item, error) {
	if strings.HasPrefix(key, intentPrefix) {
		s.pass(ctx, "poll")
	}
	s.pass(ctx, "get "+key)
	return s.Store.Get(ctx, key)
}

func (s *gatedStore) Scan(ctx context.Context, prefix, after string, limit int) ([]store.Item, error) {
	s.pass(ctx, "scan "+prefix)
	return s.Store.Scan(ctx, prefix, after, limit)
}

func (s *gatedStore) Commit(ctx context.Context, txn store.Txn) (int64, error) {
	for _, op := range txn.Then {
		s.pass(ctx, "put "+op.Key)
	}
	return s.Store.Commit(ctx, txn)
}

// A recorder keeps copies of the audit records.
type recorder struct {
	mu      sync.Mutex
	records []sts.Record
}

func (r *recorder) Write(records ...*sts.Record) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, record := range records {
		r.records = append(r.records, *record)
	}
	return nil
}

// lastChange returns the last record of a change to the object with an id.
func (r *recorder) lastChange(id string) sts.Record {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, record := range slices.Backward(r.records) {
		if record.Kind == "change" && strings.HasSuffix(record.Resource, "/"+id) {
			return record
		}
	}
	return sts.Record{}
}

// A node is the core of one server.
type node struct {
	*iam.Registry
	t         *testing.T
	store     *gatedStore
	service   *sts.Service
	directory *directory.Directory
	audit     *recorder
}

// A rig has two nodes on one store, and the accounts "a" and "b", each with an administrator.
type rig struct {
	first, second *node
	root, a, b    sts.Caller
}

// A backend returns what opens one new store, as often as it is called.
type backend func(t *testing.T) (open func() store.Store)

func onBolt(t *testing.T) func() store.Store {
	s := Must(bolt.Open(filepath.Join(t.TempDir(), "db"), NewClock().Now))
	t.Cleanup(func() { NoError(t, s.Close()) })
	return func() store.Store { return s }
}

// onEachBackend runs a test on bbolt and on etcd.
func onEachBackend(t *testing.T, test func(t *testing.T, b backend)) {
	t.Run("bolt", func(t *testing.T) { test(t, onBolt) })
	t.Run("etcd", func(t *testing.T) {
		endpoints := etcdtest.Start(t, 1, "--unsafe-no-fsync").URLs()
		test(t, func(t *testing.T) func() store.Store {
			options := etcd.Options{Endpoints: endpoints, Prefix: "/" + rand.Text() + "/"}
			return func() store.Store {
				s := Must(etcd.Open(t.Context(), options))
				t.Cleanup(func() { NoError(t, s.Close()) })
				return s
			}
		})
	})
}

func newRig(t *testing.T, b backend) *rig {
	open := b(t)
	key := Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	r := &rig{first: newNode(t, open(), key), second: newNode(t, open(), key)}
	NoError(t, r.first.Bootstrap(t.Context(), func(secret string) error {
		r.root.APIKey = secret
		return nil
	}))
	r.a = r.addTenant("a")
	r.b = r.addTenant("b")
	NoError(t, r.second.Bootstrap(t.Context(), nil)) // which waits until it has seen all that
	return r
}

func newNode(t *testing.T, s store.Store, key *ecdsa.PrivateKey) *node {
	n := &node{t: t, audit: new(recorder)}
	n.store = &gatedStore{Store: s, gates: map[string]*gate{}, calls: map[string]int{}}
	secret := make([]byte, 32)
	now := NewClock().Now
	log := slog.New(slog.DiscardHandler)
	d := Must(directory.Open(t.Context(), s, secret, log))
	t.Cleanup(d.Close)
	n.directory = d
	n.service = Must(sts.New(sts.Config{
		Directory:   d,
		FindAPIKey:  d.FindAPIKey,
		Verifier:    Must(attestation.NewVerifier(attestation.Config{Now: now})),
		Auditor:     n.audit,
		Ledger:      store.Ledger{Store: s},
		SigningKeys: []sts.SigningKey{{Signer: key}},
		NonceKey:    secret,
		Now:         now,
		Log:         log,
	}))
	n.Registry = iam.NewRegistry(iam.Config{
		Store: n.store, Directory: d, Service: n.service, Audit: n.audit, DataKey: secret, Now: now,
	})
	return n
}

// addTenant returns the token of "<account>-admin", which is an administrator through the group "<account>-admins".
// The account also has a principal "<account>-worker" with a key, and a set "<account>-images".
func (r *rig) addTenant(account string) sts.Caller {
	n := r.first
	id := func(name string) string { return account + "-" + name }
	Must(n.apply(r.root, Object{
		"accounts": []Object{{"id": account}},
		"principals": []Object{
			{"id": id("admins"), "account_id": account, "principal_type": "group"},
			{"id": id("admin"), "account_id": account, "principal_type": "service", "groups": []string{id("admins")}},
			{"id": id("worker"), "account_id": account, "principal_type": "service"},
		},
		"reference_sets": []Object{{"id": id("images"), "account_id": account, "releases": []Object{v1()}}},
		"roles": []Object{
			{"id": id("owner"), "account_id": account, "access_policy": Allow("iam:*", "sts:*")},
		},
		"bindings": []Object{
			{"id": id("binding"), "principal_id": id("admins"), "role_id": id("owner"), "scope": "account/" + account},
		},
	}))
	Must(n.create(r.root, object.APIKeys, Object{"id": id("worker-key"), "principal_id": id("worker")}))
	key := Must(n.create(r.root, object.APIKeys, Object{"id": id("key"), "principal_id": id("admin")}))
	request := api.TokenRequest{Audience: api.IAM, Scopes: []string{api.IAM}}
	return sts.Caller{Bearer: Must(n.service.Mint(n.t.Context(), sts.Caller{Bearer: key.Secret}, request)).AccessToken}
}

func (n *node) apply(by sts.Caller, manifest Object) (*apply.Plan, error) {
	var req apply.Request
	Must(0, strictjson.UnmarshalOwn(Must(strictjson.Marshal(Object{"manifest": manifest})), &req))
	return n.Apply(n.t.Context(), by, req)
}

func (n *node) create(by sts.Caller, k *object.Kind, o Object) (*iam.Entry, error) {
	return n.Create(n.t.Context(), by, k, Must(strictjson.Marshal(o)), "")
}

func (n *node) patch(by sts.Caller, k *object.Kind, id string, patch Object) error {
	_, err := n.Patch(n.t.Context(), by, iam.Target{Kind: k, ID: id}, Must(strictjson.Marshal(patch)))
	return err
}

func (n *node) remove(by sts.Caller, k *object.Kind, id string) error {
	return n.Delete(n.t.Context(), by, iam.Target{Kind: k, ID: id})
}

func (n *node) revoke(by sts.Caller, account, claim, value string) error {
	_, err := n.create(by, object.Revocations, Object{"account_id": account, "claim": claim, "value": value})
	return err
}

// inBackground starts a call, and returns where its error arrives.
func inBackground(call func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- call() }()
	return done
}

// lastStep is the last read of the plan of a [largeManifest]. All else has been authorized by then.
const lastStep = "get object/resource/arn:trustee::a:kbs/key/last"

// largeManifest has 120 new principals of the account "a", and then one resource.
func largeManifest() Object {
	var principals []Object
	for i := range 120 {
		principals = append(principals, Object{"id": fmt.Sprint("p", i), "account_id": "a"})
	}
	return Object{"principals": principals, "resources": []Object{{"arn": "arn:trustee::a:kbs/key/last"}}}
}

// holdApply starts to apply a manifest, and returns once that has reached a step.
func (n *node) holdApply(by sts.Caller, manifest Object, step string) (*gate, <-chan error) {
	g := n.store.hold(step)
	done := inBackground(func() error {
		_, err := n.apply(by, manifest)
		return err
	})
	n.awaitGate(g, done)
	return g, done
}

// awaitGate fails the test if the call ends before it reaches the gate.
func (n *node) awaitGate(g *gate, done <-chan error) {
	n.t.Helper()
	select {
	case <-g.reached:
	case err := <-done:
		n.t.Fatalf("the call ended early, with %v", err)
	}
}

// advance opens a gate, and returns once the same call has reached a step again.
func (n *node) advance(g *gate, done <-chan error, step string) *gate {
	n.t.Helper()
	next := n.store.hold(step)
	close(g.opened)
	n.awaitGate(next, done)
	return next
}
