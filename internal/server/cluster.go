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

// join makes this server one of the nodes that share the store.
func (s *Server) join(ctx context.Context) (*cluster.Cluster, error) {
	c, err := cluster.New(s.store, s.audit, cluster.Node{URL: s.nodeURL(), Version: version.String()}, s.keys.Audit, s.now)
	if err != nil {
		return nil, err
	}
	s.directory.Bound(s.config.Store.MaxStaleness.Duration, s.now)
	if err := s.directory.Confirm(ctx, s.keys.Refresh); err != nil {
		return nil, err
	}
	if err := c.Announce(ctx); err != nil {
		return nil, err
	}
	s.onStop(func() error { c.Leave(); return nil })
	keeper := &viewKeeper{Server: s, announce: c.Announce}
	s.repeat(ctx, confirmInterval, "confirming this node's view", keeper.confirm)
	s.repeat(ctx, cluster.Heartbeat, "announcing this node", c.Announce)
	s.repeat(ctx, time.Second, "following the collateral", func(ctx context.Context) error {
		return operator.CollateralCache{Store: s.store}.Follow(ctx, s.verifier)
	})
	return c, nil
}

// nodeURL is where the other nodes reach this one.
func (s *Server) nodeURL() string {
	if given := s.config.Server.NodeURL; given != "" {
		return given
	}
	u, _ := url.Parse(s.URL) // the listener made it
	if address, err := netip.ParseAddr(u.Hostname()); err == nil && address.IsUnspecified() {
		name, _ := os.Hostname() // without one, the others say that this node is out of reach
		u.Host = net.JoinHostPort(name, u.Port())
	}
	return u.String()
}
