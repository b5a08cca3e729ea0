package e2e

import (
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"syscall"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/etcdtest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// A faultInjector breaks a fleet. Each of its faults lasts longer than max_staleness, and is then repaired.
type faultInjector struct {
	*chaos

	random *rand.Rand
}

func (f faultInjector) faults() map[string]func() {
	return map[string]func(){
		"freeze the leader":                      f.freezeLeader,
		"freeze two members":                     f.freezeTwoMembers,
		"kill the leader":                        f.killLeader,
		"freeze a node":                          f.freezeNode,
		"kill a node":                            f.killNode,
		"cut requests":                           func() { f.cut(etcdtest.Requests) },
		"cut answers":                            func() { f.cut(etcdtest.Answers) },
		"restore a snapshot":                     f.restoreSnapshot,
		"restore a snapshot under a frozen node": f.restoreUnderFrozenNode,
		"empty etcd":                             f.emptyEtcd,
	}
}

// inject causes so many faults. It goes through all kinds in a random order before it repeats one.
func (f faultInjector) inject(count int) {
	faults := f.faults()
	names := slices.Sorted(maps.Keys(faults))
	for i := range count {
		if i%len(names) == 0 {
			f.random.Shuffle(len(names), reflect.Swapper(names))
		}
		time.Sleep(time.Duration(500+f.random.IntN(1000)) * time.Millisecond)
		name := names[i%len(names)]
		f.tb.Logf("at %v: %s", time.Duration(f.history.now()), name)
		faults[name]()
	}
}

// wait lets more than max_staleness pass.
func (f faultInjector) wait() {
	time.Sleep(maxStaleness + time.Duration(500+f.random.IntN(1500))*time.Millisecond)
}

func (f faultInjector) anyNode() *fleetNode { return f.nodes[f.random.IntN(fleetSize)] }

func (f faultInjector) freezeMembers(members ...*etcdtest.Member) {
	for _, member := range members {
		member.Signal(syscall.SIGSTOP)
		defer member.Signal(syscall.SIGCONT)
	}
	f.wait()
}

func (f faultInjector) freezeLeader() { f.freezeMembers(f.etcd.Leader()) }

func (f faultInjector) freezeTwoMembers() {
	first := f.random.IntN(fleetSize)
	f.freezeMembers(f.etcd[first], f.etcd[(first+1)%fleetSize])
}

func (f faultInjector) killLeader() {
	leader := f.etcd.Leader()
	leader.Kill()
	f.wait()
	leader.Start()
}

func (f faultInjector) freezeNode() {
	node := f.anyNode()
	_ = node.Process.Signal(syscall.SIGSTOP)
	f.wait()
	_ = node.Process.Signal(syscall.SIGCONT)
}

func (f faultInjector) killNode() {
	node := f.anyNode()
	_ = node.end(syscall.SIGKILL)
	f.wait()
	node.start(f.tb)
}

// cut blocks one direction: between one node and all members, or between all nodes and the leader.
func (f faultInjector) cut(direction etcdtest.Direction) {
	relays := f.anyNode().relays
	if f.random.IntN(2) == 0 {
		leader := slices.Index(f.etcd, f.etcd.Leader())
		relays = nil
		for _, node := range f.nodes {
			relays = append(relays, node.relays[leader])
		}
	}
	for _, relay := range relays {
		relay.Cut(direction)
		defer relay.Heal()
	}
	f.wait()
	f.wait() // long enough for a commit to be sent again
}

func (f faultInjector) restoreSnapshot() {
	f.rollBack(f.wait)
	f.replayAttestations()
}

func (f faultInjector) restoreUnderFrozenNode() {
	node := f.anyNode()
	f.rollBack(func() {
		f.wait()
		_ = node.Process.Signal(syscall.SIGSTOP)
	})
	f.wait() // the others go on, and etcd's revision climbs
	f.wait()
	_ = node.Process.Signal(syscall.SIGCONT)
	f.replayAttestations()
}

func (f faultInjector) emptyEtcd() {
	f.rollBack(f.wipeAndCheck)
	f.replayAttestations()
}

// wipeAndCheck empties etcd, and checks that the nodes leave it empty and are not ready.
func (f faultInjector) wipeAndCheck() {
	f.etcd.Empty(f.tb)
	client := f.etcd.Client(f.tb)
	countKeys := func() int64 { return Must(client.Get(f.tb.Context(), "", clientv3.WithPrefix())).Count }
	countKeys() // waits for a leader
	f.wait()
	for node := range f.nodes {
		if f.isReady(node) {
			f.tb.Errorf("node %d is ready on an empty etcd", node)
		}
	}
	if written := countKeys(); written != 0 {
		f.tb.Errorf("the nodes have written %d keys to an empty etcd", written)
	}
}

// rollBack takes a snapshot, calls meanwhile, and restores the snapshot under the running nodes.
func (f faultInjector) rollBack(meanwhile func()) {
	h := f.history
	snapshotAt := h.now()
	snapshot := f.etcd.Snapshot(f.tb)
	for _, key := range registerAccounts {
		h.record("snapshots", event{key: key, verb: "snapshot"}, snapshotAt, h.now())
	}
	meanwhile()

	killedAt := h.now()
	for _, member := range f.etcd {
		member.Kill()
	}
	for _, key := range registerAccounts {
		h.record("restores", event{key: key, verb: "restore"}, killedAt, h.now())
	}
	h.locked(func() { h.undone = append(h.undone, span{from: snapshotAt, until: h.now()}) })
	var flags []string
	if f.random.IntN(2) == 0 {
		flags = etcdtest.Bump(1_000_000)
	}
	f.etcd.Restore(f.tb, snapshot, flags...)
}

// replayAttestations waits until each node takes changes again, and sends the attestations that were spent last.
func (f faultInjector) replayAttestations() {
	requests := f.history.takeRedeemed(30)
	for node := range f.nodes {
		Eventually(f.tb, "the node takes changes", func() bool {
			return f.call(node, "PATCH /accounts/acme", object{"description": "back"}, nil) == nil
		})
	}
	for i, request := range requests {
		f.redeem(i%fleetSize, request)
	}
}
