package e2e

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

var (
	seeds         = flag.Int("chaos.seeds", 1, "how many seeds TestChaos runs")
	faultsPerSeed = flag.Int("chaos.faults", 10, "how many faults each has; there are ten kinds")
)

// registerAccounts are the objects whose descriptions are read and written.
var registerAccounts = []string{"r0", "r1"}

// TestChaos checks that no nonce is redeemed twice; and, but for what a restored snapshot lacks, that no
// acknowledged write is lost and no token is allowed later than max_staleness after its revocation.
func TestChaos(t *testing.T) {
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint("seed ", seed+1), func(t *testing.T) { runChaos(t, seed+1) })
	}
}

// A chaos is one run: clients that use a fleet, and the history of what they saw.
type chaos struct {
	*fleet

	history *history
	clients sync.WaitGroup
}

func runChaos(t *testing.T, seed uint64) {
	c := &chaos{fleet: startFleet(t, true), history: newHistory()}
	stopClients := c.startClients(seed)
	defer stopClients()
	injector := faultInjector{chaos: c, random: rand.New(rand.NewPCG(seed, 99))}
	injector.inject(*faultsPerSeed)
	stopClients()

	for node := range c.nodes {
		for _, key := range registerAccounts {
			Eventually(t, "the node has recovered", func() bool { return c.read(node, key) })
		}
	}
	c.history.check(t)
	for _, node := range c.nodes {
		NoError(t, node.end(syscall.SIGTERM))
		succeeds(t, nil, thisBuild, "audit", "verify", "--config", node.configFile, "--data", node.dataDir)
	}
}

// startClients starts one client that is a series of guests, and five that read and write.
func (c *chaos) startClients(seed uint64) (stop func()) {
	ctx, cancel := context.WithCancel(c.tb.Context())
	repeat := func(stream uint64, step func(*rand.Rand)) {
		c.clients.Go(func() {
			random := rand.New(rand.NewPCG(seed, stream))
			for ctx.Err() == nil {
				step(random)
				time.Sleep(100 * time.Millisecond)
			}
		})
	}
	repeat(0, func(random *rand.Rand) {
		// Guests overlap in time, so each needs a generator of its own.
		own := rand.New(rand.NewPCG(random.Uint64(), 0))
		c.clients.Go(func() { c.runGuest(own) })
	})
	for stream := range uint64(5) {
		repeat(stream+1, c.readOrWrite)
	}
	return func() {
		cancel()
		c.clients.Wait()
	}
}

func (c *chaos) readOrWrite(random *rand.Rand) {
	key := registerAccounts[random.IntN(len(registerAccounts))]
	node := random.IntN(fleetSize)
	if random.IntN(2) == 0 {
		c.read(node, key)
		return
	}
	c.write(node, key, fmt.Sprint(random.Uint64()))
}

// read reports whether the node answered.
func (c *chaos) read(node int, key string) bool {
	var account struct {
		Description string `json:"description"`
	}
	from := c.history.now()
	if err := c.call(node, "GET /accounts/"+key, nil, &account); err != nil {
		return false
	}
	c.history.record("reads", event{key: key, verb: "read", value: account.Description}, from, c.history.now())
	return true
}

func (c *chaos) write(node int, key, value string) {
	write := event{key: key, verb: "write", value: value}
	from := c.history.now()
	err := c.call(node, "PATCH /accounts/"+key, object{"description": value}, nil)
	if err == nil {
		c.history.record("writes", write, from, c.history.now())
		return
	}
	neverTried := strings.Contains(err.Error(), "refused") || strings.Contains(err.Error(), "not current")
	if !neverTried {
		c.history.record("writes in doubt", write, from, forever)
	}
}

// runGuest sends one attestation to all nodes at once, and revokes any token that comes of it.
func (c *chaos) runGuest(random *rand.Rand) {
	request, err := c.attest(random.IntN(fleetSize))
	if err != nil {
		return
	}
	for node := range fleetSize {
		revoker := random.IntN(fleetSize)
		c.clients.Go(func() {
			token, redeemed := c.redeem(node, request)
			if !redeemed {
				return
			}
			c.history.locked(func() { c.history.redeemed = append(c.history.redeemed, request) })
			c.revokeAndWatch(revoker, token)
		})
	}
}

// redeem tries to spend a request's nonce, and returns the role token.
func (c *chaos) redeem(node int, request api.AssumeRoleRequest) (token string, redeemed bool) {
	var session api.Session
	from := c.history.now()
	if err := c.call(node, "POST /sts/assume-role", request, &session); err != nil {
		return "", false
	}
	c.history.record("nonces", event{key: request.AttestationToken, verb: "redeem"}, from, c.history.now())
	return session.Token, true
}

// tokenKey is a token's key in the history. Each node has its own, since each learns of a revocation at its own time.
func tokenKey(node int, token string) string { return fmt.Sprint(node, tokenID(token)) }

// revokeAndWatch revokes a token, and asks each node about it until after max_staleness has passed.
func (c *chaos) revokeAndWatch(revoker int, token string) {
	h := c.history
	from := h.now()
	if err := c.revoke(revoker, token); err != nil {
		return
	}
	acknowledged := h.now()
	for node := range fleetSize {
		key := tokenKey(node, token)
		h.locked(func() { h.revoked[key] = span{from: from, until: acknowledged} })
		revocation := event{key: key, verb: "write", value: "revoked"}
		h.record("revocations", revocation, from, acknowledged+int64(maxStaleness))
	}
	if allowed, _ := c.allows(revoker, token); allowed {
		c.tb.Error("a revocation is not in force on its own node")
	}
	for _, delay := range []time.Duration{0, maxStaleness / 2, maxStaleness, 3 * maxStaleness / 2} {
		for node := range fleetSize {
			c.clients.Go(func() {
				time.Sleep(delay)
				c.evaluate(node, token)
			})
		}
	}
}

func (c *chaos) evaluate(node int, token string) {
	key := tokenKey(node, token)
	from := c.history.now()
	allowed, err := c.allows(node, token)
	switch {
	case allowed:
		c.history.record("allows", event{key: key, verb: "read", value: ""}, from, c.history.now())
	case api.CodeOf(err) == api.Revoked:
		c.history.record("refusals", event{key: key, verb: "read", value: "revoked"}, from, c.history.now())
	}
}
