// Package cluster lets servers that share a store find each other, and read each other's audit logs.
//
// It guarantees that what they ask and answer is sealed under a key that only they have, whatever
// carries it. No decision ever waits for another server.
package cluster

import (
	"context"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/tls"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/seal"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Prefix begins the store's keys about nodes: one for each that has ever served, and one that lasts while it does.
const Prefix, knownPrefix, livePrefix = "node/", Prefix + "known/", Prefix + "live/"

// Heartbeat is how often [Cluster.Announce] must be called.
const Heartbeat = 3 * time.Second

// A Node is one server.
type Node struct {
	ID      string `json:"id"`
	URL     string `json:"url"`
	Version string `json:"version"`
	// Clock is its own time at its last heartbeat.
	Clock time.Time `json:"clock"`
	Live  bool      `json:"live"`
}

// A Cluster is one node's view of all. It is safe for concurrent use.
type Cluster struct {
	store  store.Store
	log    *audit.Log
	self   Node
	sealer seal.Sealer
	client *http.Client
	now    func() time.Time
}

// New takes this node's URL and version in self, and a secret that all nodes have.
func New(s store.Store, log *audit.Log, self Node, secret []byte, now func() time.Time) (*Cluster, error) {
	key, err := hkdf.Key(sha256.New, secret, nil, "vouchsafe cluster", 32)
	if err != nil {
		return nil, err
	}
	self.ID = log.ID().String()
	// A node's certificate is for the load balancer's name, and the seal already shows who answers.
	transport := &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true, MinVersion: tls.VersionTLS12}, IdleConnTimeout: time.Minute}
	return &Cluster{s, log, self, seal.New(key), &http.Client{Transport: transport, Timeout: 5 * time.Second}, now}, nil
}

// Announce tells the others that this node serves.
func (c *Cluster) Announce(ctx context.Context) error {
	self := c.self
	self.Clock = c.now().UTC()
	value, err := strictjson.Marshal(self)
	if err == nil {
		_, err = c.store.Commit(ctx, store.Txn{Then: []store.Op{{Key: knownPrefix + self.ID, Value: value}, {Key: livePrefix + self.ID, TTL: 3 * Heartbeat}}})
	}
	return err
}

// Leave tells the others that this node has stopped.
func (c *Cluster) Leave() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_, _ = c.store.Commit(ctx, store.Txn{Then: []store.Op{{Key: livePrefix + c.self.ID, Delete: true}}}) // the key expires anyway
	c.client.CloseIdleConnections()
}

// Nodes returns all that have served from a store, and were not forgotten.
func Nodes(ctx context.Context, s store.Store) (nodes []Node, err error) {
	live := map[string]bool{}
	for item, err := range store.All(ctx, s, Prefix) {
		if id, isLive := strings.CutPrefix(item.Key, livePrefix); err == nil && isLive {
			live[id] = true
		} else if nodes = append(nodes, Node{}); err != nil {
			return nil, err
		} else if err := strictjson.UnmarshalOwn(item.Value, &nodes[len(nodes)-1]); err != nil {
			return nil, err
		}
	}
	for i := range nodes {
		nodes[i].Live = live[nodes[i].ID]
	}
	return nodes, nil
}

// Forget stops the asking of a node that is gone for good. Its checkpoint stays.
func Forget(ctx context.Context, s store.Store, id string) error {
	nodes, err := Nodes(ctx, s)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(nodes, func(node Node) bool { return node.ID == id })
	if i < 0 {
		return api.Errorf(api.NotFound, "there is no node %.64q", id)
	}
	if nodes[i].Live {
		return api.Errorf(api.InUse, "node %s is serving; stop it first", id)
	}
	deletions := []store.Op{{Key: knownPrefix + id, Delete: true}}
	for item, err := range store.All(ctx, s, store.FencePrefix+id+"/") {
		if err != nil {
			return err
		}
		deletions = append(deletions, store.Op{Key: item.Key, Delete: true})
	}
	_, err = s.Commit(ctx, store.Txn{Then: deletions})
	return err
}

// Others serves as [audit.Trail.Others].
func (c *Cluster) Others(ctx context.Context) (map[audit.LogID]audit.Source, error) {
	nodes, err := Nodes(ctx, c.store)
	sources := map[audit.LogID]audit.Source{}
	for _, node := range nodes {
		if id, err := strconv.ParseUint(node.ID, 16, 32); err == nil {
			sources[audit.LogID(id)] = peer{c, node}
		}
	}
	return sources, err
}
