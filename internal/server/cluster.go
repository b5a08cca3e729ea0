package server

import (
	"context"
	"net"
	"net/netip"
	"net/url"
	"os"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/cluster"
	"github.com/vouchsafe-sts/vouchsafe/internal/server/version"
)

// confirmInterval is short enough for a node to leave a frozen member of etcd within about a second.
const confirmInterval = 250 * time.Millisecond

// joinCluster makes this server one of the nodes that share the store.
func (s *Server) joinCluster(ctx context.Context) error {
	nodeURL, err := s.nodeURL()
	if err != nil {
		return err
	}
	self := cluster.Node{URL: nodeURL, Version: version.String()}
	s.cluster, err = cluster.New(s.store, s.audit, self, s.keys.Audit, s.now)
	if err != nil {
		return err
	}
	// A node that is cut off from the store must stop deciding, or it would miss revocations.
	s.directory.Bound(s.config.Store.MaxStaleness.Duration, s.now)
	if err := s.directory.Confirm(ctx, s.keys.Refresh); err != nil {
		return err
	}
	if err := s.cluster.Announce(ctx); err != nil {
		return err
	}
	s.onStop(func() error {
		s.cluster.Leave()
		return nil
	})
	s.auditQuery.Trail.Others = s.cluster.Others

	follower := &storeFollower{Server: s}
	s.runPeriodically(ctx, confirmInterval, "confirming this node's view", follower.confirm)
	s.runPeriodically(ctx, cluster.Heartbeat, "announcing this node", s.cluster.Announce)
	s.runPeriodically(ctx, time.Second, "following the collateral", func(ctx context.Context) error {
		return operator.CollateralCache{Store: s.store}.Follow(ctx, s.verifier)
	})
	return nil
}

// nodeURL returns where the other nodes reach this one.
func (s *Server) nodeURL() (string, error) {
	if s.config.Server.NodeURL != "" {
		return s.config.Server.NodeURL, nil
	}
	listening, err := url.Parse(s.URL)
	if err != nil {
		return "", err
	}
	address, err := netip.ParseAddr(listening.Hostname())
	if err == nil && address.IsUnspecified() {
		hostname, _ := os.Hostname() // Without one, the other nodes report that this one is out of reach.
		listening.Host = net.JoinHostPort(hostname, listening.Port())
	}
	return listening.String(), nil
}
