package e2e

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/etcdtest"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

var (
	seeds         = flag.Int("chaos.seeds", 1, "how many seeds TestChaos runs")
	faultsPerSeed = flag.Int("chaos.faults", 10, "how many faults each has; there are ten kinds")
)

const maxStaleness = 1500 * time.Millisecond

// A fleet is three members of etcd and three nodes, all real processes.
type fleet struct {
	tb      testing.TB
	etcd    etcdtest.Cluster
	relays  [3][3]*etcdtest.Relay // by node, and then by member
	nodes   [3]*process
	dirs    [3]string
	args    [3][]string
	clients [3]*apiclient.Client
	admin   string
	guest   *simulator.Guest
}

// startFleet connects the nodes to etcd directly, as a benchmark needs.
func startFleet(tb testing.TB) *fleet { return launchFleet(tb, false) }

func launchFleet(tb testing.TB, relayed bool) *fleet {
	f, dir := &fleet{tb: tb, etcd: etcdtest.Start(tb, 3)}, tb.TempDir()
	NoError(tb, os.WriteFile(filepath.Join(dir, "master.key"), []byte(strings.Repeat("k", 32)), 0o600))
	f.guest = Must(Must(simulator.Create(filepath.Join(dir, "simulator"))).Launch(servertest.Healthy))
	var starting sync.WaitGroup
	for i := range f.nodes {
		address := FreeAddress(tb)
		f.dirs[i], f.clients[i] = filepath.Join(dir, fmt.Sprint(i)), Must(apiclient.New("http://"+address, &http.Client{Timeout: 5 * time.Second}, ""))
		f.args[i] = []string{"serve", "--dev", "--config", f.configure(i, dir, relayed), "--data", f.dirs[i], "--listen", address}
		NoError(tb, os.CopyFS(filepath.Join(f.dirs[i], "simulator"), os.DirFS(filepath.Join(dir, "simulator"))))
		starting.Go(func() { f.start(i) })
		tb.Cleanup(func() { _ = f.nodes[i].end(syscall.SIGKILL) })
	}
	starting.Wait()
	keys := Must(filepath.Glob(filepath.Join(dir, "*", "root.key*")))
	if len(keys) != 1 {
		tb.Fatalf("three first starts have left %v", keys)
	}
	root := Must(apiclient.New(f.nodes[0].url, nil, strings.TrimSpace(string(Must(os.ReadFile(keys[0]))))))
	f.admin = Must(root.Mint(tb.Context(), api.TokenRequest{Audience: api.IAM, Scopes: []string{api.IAM}, TTLSeconds: 3600})).AccessToken
	NoError(tb, f.call(0, "POST /apply", servertest.Object{"manifest": servertest.Object{
		"accounts":   []servertest.Object{{"id": "acme"}, {"id": "r0"}, {"id": "r1"}},
		"principals": []servertest.Object{{"id": "vm", "account_id": "acme", "principal_type": "runtime"}},
		"roles":      []servertest.Object{{"id": "reader", "account_id": "acme", "trust_policy": servertest.Pin, "access_policy": "true", "accept_risks": []string{"simulated"}}},
	}}, nil))
	return f
}

// configure writes a node's settings, and returns the file.
func (f *fleet) configure(node int, dir string, relayed bool) string {
	endpoints := f.etcd.URLs()
	if relayed {
		for i, member := range f.etcd {
			f.relays[node][i] = member.Relay(f.tb)
			endpoints[i] = f.relays[node][i].URL
		}
	}
	const form = "[store]\nbackend = 'etcd'\nendpoints = ['%s']\nmax_staleness = '%v'\n" +
		"[crypto]\nmaster_key_file = 'master.key'\n"
	file := filepath.Join(dir, fmt.Sprint(node, ".toml"))
	NoError(f.tb, os.WriteFile(file, fmt.Appendf(nil, form, strings.Join(endpoints, "', '"), maxStaleness), 0o600))
	return file
}

func (f *fleet) start(i int) {
	Eventually(f.tb, "the node starts", func() bool {
		p, err := launch(nil, f.args[i]...)
		if err == nil {
			f.nodes[i] = p
		}
		return err == nil
	})
}

func (f *fleet) call(node int, request string, body, into any) error {
	method, path, _ := strings.Cut(request, " ")
	return f.clients[node].Do(context.Background(), apiclient.Call{Method: method, Path: path, Body: body, Into: into, Bearer: f.admin})
}

func (f *fleet) attest(node int) (api.AssumeRoleRequest, error) {
	var challenge api.Challenge
	err := f.call(node, "POST /sts/challenge", nil, &challenge)
	runtimeData := fmt.Appendf(nil, `{"nonce":%q}`, challenge.Nonce)
	evidence := Must(f.guest.Attest(context.Background(), Must(envelope.Bind(runtimeData))))
	evidence.RuntimeData = runtimeData
	return api.AssumeRoleRequest{PrincipalID: "vm", RoleID: "reader", AttestationToken: Must(evidence.Token())}, err
}

func (f *fleet) allows(node int, token string) (bool, error) {
	var d api.Decision
	err := f.call(node, "POST /authz/evaluate", api.EvaluateRequest{Token: token, Action: "kbs:GetKey", Resource: servertest.Key}, &d)
	return d.Allowed, err
}

// An event is about one key: an object's description, a nonce or a token. All begin as "".
type event struct {
	key, verb, value string
}

// A register is the value of one key, and the value that the last snapshot has.
type register struct{ value, saved string }

// promises says which histories the cluster may show.
var promises = porcupine.Model{
	Init: func() any { return register{} },
	Step: func(state, input, _ any) (bool, any) {
		r, e := state.(register), input.(event)
		switch e.verb {
		case "write":
			return true, register{e.value, r.saved}
		case "redeem":
			return r.value == "", register{value: "spent"}
		case "snapshot":
			return true, register{r.value, r.value}
		case "restore":
			return true, register{r.saved, r.saved}
		default:
			return r.value == e.value, r
		}
	},
}

// accounts are the objects that are read and written.
var accounts = []string{"r0", "r1"}

type history struct {
	began time.Time
	mu    sync.Mutex
	byKey map[string][]porcupine.Operation
	count map[string]int
	// undone are the times from each snapshot until etcd was killed to restore it.
	undone []span
	// revoked has, by key, the time from a revocation's request until its acknowledgement.
	revoked map[string]span
	// redeemed are the requests that have spent a nonce.
	redeemed []api.AssumeRoleRequest
}

type span struct{ from, until int64 }

func (s span) overlaps(other span) bool { return s.from <= other.until && other.from <= s.until }

func (h *history) locked(do func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	do()
}

func (h *history) now() int64 { return int64(time.Since(h.began)) }

// note takes an event that took effect between from and until.
func (h *history) note(kind string, e event, from, until int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.byKey[e.key] = append(h.byKey[e.key], porcupine.Operation{Input: e, Call: from, Return: until})
	h.count[kind]++
}

// forever ends a write that got no answer, which may take effect at any later time.
const forever = math.MaxInt64

func (f *fleet) readAndWrite(h *history, random *rand.Rand) {
	key, value, from := accounts[random.IntN(len(accounts))], fmt.Sprint(random.Uint64()), h.now()
	var account struct {
		Description string `json:"description"`
	}
	if random.IntN(2) == 0 {
		if f.call(random.IntN(3), "GET /accounts/"+key, nil, &account) == nil {
			h.note("reads", event{key, "read", account.Description}, from, h.now())
		}
	} else if err := f.call(random.IntN(3), "PATCH /accounts/"+key, servertest.Object{"description": value}, nil); err == nil {
		h.note("writes", event{key, "write", value}, from, h.now())
	} else if !strings.Contains(err.Error(), "refused") && !strings.Contains(err.Error(), "not current") {
		h.note("writes in doubt", event{key, "write", value}, from, forever)
	}
}

// live sends one attestation to all nodes at once, revokes the token that comes of it, and goes on asking all nodes about that.
func (f *fleet) live(h *history, random *rand.Rand, asking *sync.WaitGroup) {
	request, err := f.attest(random.IntN(3))
	for node := 0; node < 3 && err == nil; node++ {
		revoker := random.IntN(3)
		asking.Go(func() {
			var session api.Session
			from := h.now()
			if f.call(node, "POST /sts/assume-role", request, &session) != nil {
				return
			}
			h.note("nonces", event{key: request.AttestationToken, verb: "redeem"}, from, h.now())
			h.locked(func() { h.redeemed = append(h.redeemed, request) })
			id, from := servertest.Claims(session.Token)["jti"].(string), h.now()
			if f.call(revoker, "POST /revocations", servertest.Object{"claim": "jti", "value": id}, nil) != nil {
				return
			}
			for node := range 3 { // each hears of it at its own moment
				h.locked(func() { h.revoked[fmt.Sprint(node, id)] = span{from, h.now()} })
				h.note("revocations", event{fmt.Sprint(node, id), "write", "revoked"}, from, h.now()+int64(maxStaleness))
			}
			if allowed, _ := f.allows(revoker, session.Token); allowed {
				f.tb.Error("a revocation is not in force on its own node")
			}
			for i := range 12 {
				asking.Go(func() {
					time.Sleep(time.Duration(i/3) * maxStaleness / 2)
					from := h.now()
					if allowed, err := f.allows(i%3, session.Token); allowed {
						h.note("allows", event{fmt.Sprint(i%3, id), "read", ""}, from, h.now())
					} else if api.CodeOf(err) == api.Revoked {
						h.note("refusals", event{fmt.Sprint(i%3, id), "read", "revoked"}, from, h.now())
					}
				})
			}
		})
	}
}

func (f *fleet) isReady(node int) bool { return f.call(node, "GET /ready", nil, nil) == nil }

// restore takes a snapshot, lets meanwhile pass, and restores the snapshot under the running nodes.
func (f *fleet) restore(h *history, random *rand.Rand, meanwhile func()) {
	began := h.now()
	snapshot := f.etcd.Snapshot(f.tb)
	for _, key := range accounts {
		h.note("snapshots", event{key: key, verb: "snapshot"}, began, h.now())
	}
	meanwhile()

	from := h.now()
	for _, member := range f.etcd {
		member.Kill()
	}
	for _, key := range accounts {
		h.note("restores", event{key: key, verb: "restore"}, from, h.now())
	}
	h.locked(func() { h.undone = append(h.undone, span{began, h.now()}) })
	var flags []string
	if random.IntN(2) == 0 {
		flags = etcdtest.Bump(1_000_000)
	}
	f.etcd.Restore(f.tb, snapshot, flags...)
}

// replay waits until each node takes changes again, and sends it the attestations that were spent last.
func (f *fleet) replay(h *history) {
	var requests []api.AssumeRoleRequest
	h.locked(func() { requests, h.redeemed = h.redeemed[max(0, len(h.redeemed)-30):], nil })
	for node := range f.nodes {
		Eventually(f.tb, "the node takes changes", func() bool {
			return f.call(node, "PATCH /accounts/acme", servertest.Object{"description": "back"}, nil) == nil
		})
	}
	for i, request := range requests {
		from := h.now()
		if f.call(i%len(f.nodes), "POST /sts/assume-role", request, nil) == nil {
			h.note("nonces", event{key: request.AttestationToken, verb: "redeem"}, from, h.now())
		}
	}
}

// empty wipes etcd, and checks that the nodes leave it empty and are not ready.
func (f *fleet) empty(lasting func()) {
	f.etcd.Empty(f.tb)
	client := f.etcd.Client(f.tb)
	count := func() int64 { return Must(client.Get(f.tb.Context(), "", clientv3.WithPrefix())).Count }
	count() // waits for a leader
	lasting()
	for node := range f.nodes {
		if f.isReady(node) {
			f.tb.Errorf("node %d is ready on an empty etcd", node)
		}
	}
	if written := count(); written != 0 {
		f.tb.Errorf("the nodes have written %d keys to an empty etcd", written)
	}
}

// cut holds back one direction: between one node and all members, or between all nodes and the leader.
func (f *fleet) cut(random *rand.Rand, direction etcdtest.Direction, lasting func()) {
	relays := f.relays[random.IntN(3)]
	if random.IntN(2) == 0 {
		leader := slices.Index(f.etcd, f.etcd.Leader())
		for node := range relays {
			relays[node] = f.relays[node][leader]
		}
	}
	for _, relay := range relays {
		relay.Cut(direction)
		defer relay.Heal()
	}
	lasting()
	lasting() // long enough for a commit to be sent again
}

func (f *fleet) faults(h *history, random *rand.Rand) map[string]func(lasting func()) {
	freeze := func(lasting func(), signals ...func(syscall.Signal)) {
		for _, signal := range signals {
			signal(syscall.SIGSTOP)
			defer signal(syscall.SIGCONT)
		}
		lasting()
	}
	return map[string]func(func()){
		"freeze the leader": func(lasting func()) { freeze(lasting, f.etcd.Leader().Signal) },
		"freeze two members": func(lasting func()) {
			first := random.IntN(3)
			freeze(lasting, f.etcd[first].Signal, f.etcd[(first+1)%3].Signal)
		},
		"kill the leader": func(lasting func()) {
			leader := f.etcd.Leader()
			leader.Kill()
			lasting()
			leader.Start()
		},
		"freeze a node": func(lasting func()) {
			p := f.nodes[random.IntN(3)]
			freeze(lasting, func(s syscall.Signal) { _ = p.Process.Signal(s) })
		},
		"kill a node": func(lasting func()) {
			i := random.IntN(3)
			_ = f.nodes[i].end(syscall.SIGKILL)
			lasting()
			f.start(i)
		},
		"cut requests": func(lasting func()) { f.cut(random, etcdtest.Requests, lasting) },
		"cut answers":  func(lasting func()) { f.cut(random, etcdtest.Answers, lasting) },
		"restore a snapshot": func(lasting func()) {
			f.restore(h, random, lasting)
			f.replay(h)
		},
		"restore a snapshot under a frozen node": func(lasting func()) {
			p := f.nodes[random.IntN(3)].Process
			f.restore(h, random, func() {
				lasting()
				_ = p.Signal(syscall.SIGSTOP)
			})
			lasting() // the others go on, and etcd's revision climbs
			lasting()
			_ = p.Signal(syscall.SIGCONT)
			f.replay(h)
		},
		"empty etcd": func(lasting func()) {
			f.restore(h, random, func() { f.empty(lasting) })
			f.replay(h)
		},
	}
}

// TestChaos checks that no nonce is redeemed twice; and, but for what a restored snapshot lacks, that no
// acknowledged write is lost and no token is allowed later than max_staleness after its revocation.
func TestChaos(t *testing.T) {
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint("seed ", seed+1), func(t *testing.T) { runChaos(t, seed+1) })
	}
}

func runChaos(t *testing.T, seed uint64) {
	f := launchFleet(t, true)
	h := &history{
		began: time.Now(), byKey: map[string][]porcupine.Operation{}, count: map[string]int{}, revoked: map[string]span{},
	}
	load, stop := context.WithCancel(t.Context())
	var working sync.WaitGroup
	defer working.Wait()
	defer stop()
	for worker := range uint64(6) {
		working.Go(func() {
			for random := rand.New(rand.NewPCG(seed, worker)); load.Err() == nil; time.Sleep(100 * time.Millisecond) {
				if own := rand.New(rand.NewPCG(random.Uint64(), 0)); worker == 0 {
					working.Go(func() { f.live(h, own, &working) })
				} else {
					f.readAndWrite(h, random)
				}
			}
		})
	}
	random := rand.New(rand.NewPCG(seed, 99))
	faults := f.faults(h, random)
	names := slices.Sorted(maps.Keys(faults))
	for i := range *faultsPerSeed {
		if i%len(names) == 0 {
			random.Shuffle(len(names), func(a, b int) { names[a], names[b] = names[b], names[a] })
		}
		time.Sleep(time.Duration(500+random.IntN(1000)) * time.Millisecond)
		t.Logf("at %v: %s", time.Duration(h.now()), names[i%len(names)])
		faults[names[i%len(names)]](func() { time.Sleep(maxStaleness + time.Duration(500+random.IntN(1500))*time.Millisecond) })
	}
	stop()
	working.Wait()
	for node := range f.nodes {
		for _, key := range accounts {
			var account map[string]any
			from := h.now()
			Eventually(t, "the node has recovered", func() bool { return f.call(node, "GET /accounts/"+key, nil, &account) == nil })
			description, _ := account["description"].(string)
			h.note("reads", event{key, "read", description}, from, h.now())
		}
	}
	h.check(t)
	for i, node := range f.nodes {
		NoError(t, node.end(syscall.SIGTERM))
		if out, err := exec.CommandContext(t.Context(), "vouchsafe", "audit", "verify", "--config", f.args[i][3], "--data", f.dirs[i]).CombinedOutput(); err != nil {
			t.Errorf("node %d: %s", i, out)
		}
	}
}

func (h *history) check(t *testing.T) {
	t.Log(h.count)
	for _, kind := range []string{"reads", "writes", "nonces", "revocations", "refusals"} {
		if h.count[kind] < 5 {
			t.Errorf("there were too few %s to show anything", kind)
		}
	}
	for key, operations := range h.byKey {
		revocation, revoked := h.revoked[key]
		if revoked && slices.ContainsFunc(h.undone, revocation.overlaps) {
			continue
		}
		// A write in doubt that nobody read may be taken never to have happened, which spares the search.
		read := map[string]bool{}
		for _, op := range operations {
			read[op.Input.(event).value] = read[op.Input.(event).value] || op.Input.(event).verb == "read"
		}
		operations = slices.DeleteFunc(operations, func(op porcupine.Operation) bool { return op.Return == forever && !read[op.Input.(event).value] })
		if result := porcupine.CheckOperationsTimeout(promises, operations, time.Minute); result != porcupine.Ok {
			t.Errorf("the history of %.40s is %s: %.2000s", key, result, fmt.Sprint(operations))
		}
	}
}

// BenchmarkRevocation is the time from the acknowledgement of a revocation until the two other nodes refuse the token.
func BenchmarkRevocation(b *testing.B) {
	f, times := startFleet(b), make([]float64, 101)
	for i := range times {
		var session api.Session
		NoError(b, f.call(0, "POST /sts/assume-role", Must(f.attest(0)), &session))
		NoError(b, f.call(0, "POST /revocations", servertest.Object{"claim": "jti", "value": servertest.Claims(session.Token)["jti"]}, nil))
		began := time.Now()
		for node := 1; node < 3; {
			if _, err := f.allows(node, session.Token); api.CodeOf(err) == api.Revoked {
				node++
			}
		}
		times[i] = time.Since(began).Seconds() * 1000
	}
	b.ReportMetric(median(times), "median-ms")
	b.ReportMetric(slices.Max(times), "longest-ms")
}
