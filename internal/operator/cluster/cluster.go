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

const (
	// Prefix begins the store's keys about nodes.
	Prefix = "node/"
	// knownPrefix has a key for each node that has ever served.
	knownPrefix = Prefix + "known/"
	// livePrefix has a key for each node that is serving. It expires unless the node renews it.
	livePrefix = Prefix + "live/"
)

const (
	// Heartbeat is how often [Cluster.Announce] must be called.
	Heartbeat = 3 * time.Second
	liveTTL   = 3 * Heartbeat

	peerTimeout  = 5 * time.Second
	leaveTimeout = time.Second
)

// A Node is one server.
type Node struct {
	ID      string `json:"id"`
	URL     string `json:"url"`
	Version string `json:"version"`
	// Clock is its own time at its last heartbeat.
	Clock time.Time `json:"clock"`
	Live  bool      `json:"live"`
}

// A Cluster is one node's connection to the others. It is safe for concurrent use.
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
	const keyBytes = 32
	key, err := hkdf.Key(sha256.New, secret, nil, "vouchsafe cluster", keyBytes)
	if err != nil {
		return nil, err
	}
	self.ID = log.ID().String()
	// A node's certificate is not verified, because it is for the load balancer's name and not the node's.
	// Sealing already keeps each message secret, and proves who sent it.
	transport := &http.Transport{
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true, MinVersion: tls.VersionTLS12},
		IdleConnTimeout: time.Minute,
	}
	return &Cluster{
		store:  s,
		log:    log,
		self:   self,
		sealer: seal.New(key),
		client: &http.Client{Transport: transport, Timeout: peerTimeout},
		now:    now,
	}, nil
}

// Announce tells the others that this node is serving.
func (c *Cluster) Announce(ctx context.Context) error {
	self := c.self
	self.Clock = c.now().UTC()
	value, err := strictjson.Marshal(self)
	if err != nil {
		return err
	}
	_, err = c.store.Commit(ctx, store.Txn{Then: []store.Op{
		{Key: knownPrefix + self.ID, Value: value},
		{Key: livePrefix + self.ID, TTL: liveTTL},
	}})
	return err
}

// Leave tells the others that this node has stopped.
func (c *Cluster) Leave() {
	ctx, cancel := context.WithTimeout(context.Background(), leaveTimeout)
	defer cancel()
	deletion := store.Op{Key: livePrefix + c.self.ID, Delete: true}
	_, _ = c.store.Commit(ctx, store.Txn{Then: []store.Op{deletion}}) // The key expires anyway.
	c.client.CloseIdleConnections()
}

// Nodes returns all nodes that have served from a store, and were not forgotten.
func Nodes(ctx context.Context, s store.Store) ([]Node, error) {
	var nodes []Node
	live := map[string]bool{}
	for item, err := range store.All(ctx, s, Prefix) {
		if err != nil {
			return nil, err
		}
		if id, isLive := strings.CutPrefix(item.Key, livePrefix); isLive {
			live[id] = true
			continue
		}
		var node Node
		if err := strictjson.UnmarshalOwn(item.Value, &node); err != nil {
			return nil, err
		}
		nodes = append(nodes, node)
	}
	for i := range nodes {
		nodes[i].Live = live[nodes[i].ID]
	}
	return nodes, nil
}

// Forget removes a node that is gone for good, so that it is no longer asked for records. Its checkpoint stays.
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

// Others returns the audit log of each node, for [audit.Trail.Others].
func (c *Cluster) Others(ctx context.Context) (map[audit.LogID]audit.Source, error) {
	nodes, err := Nodes(ctx, c.store)
	if err != nil {
		return nil, err
	}
	sources := map[audit.LogID]audit.Source{}
	for _, node := range nodes {
		// A node's id is that of its audit log, in hex.
		id, err := strconv.ParseUint(node.ID, 16, 32)
		if err != nil {
			continue
		}
		sources[audit.LogID(id)] = peer{cluster: c, node: node}
	}
	return sources, nil
}
