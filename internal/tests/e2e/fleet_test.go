package e2e

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/etcdtest"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	// fleetSize is the number both of nodes and of members of etcd.
	fleetSize    = 3
	maxStaleness = 1500 * time.Millisecond
)

// A fleet is three members of etcd and three nodes, all real processes.
type fleet struct {
	tb         testing.TB
	etcd       etcdtest.Cluster
	nodes      [fleetSize]*fleetNode
	adminToken string
	guest      *simulator.Guest
}

// A fleetNode keeps its address and its data across restarts.
type fleetNode struct {
	*process

	address    string
	dataDir    string
	configFile string
	client     *apiclient.Client
	// relays has the node's way to each member of etcd. It is empty if the node connects directly.
	relays []*etcdtest.Relay
}

// startFleet starts all nodes at once. If relayed, they reach etcd through relays, which a test can cut.
func startFleet(tb testing.TB, relayed bool) *fleet {
	f := &fleet{tb: tb, etcd: etcdtest.Start(tb, fleetSize)}
	dir := tb.TempDir()
	writeText(tb, dir, "master.key", strings.Repeat("k", 32))
	hardware := Must(simulator.Create(filepath.Join(dir, "simulator")))
	f.guest = Must(hardware.Launch(servertest.Healthy))

	var starting sync.WaitGroup
	for i := range f.nodes {
		node := f.newNode(dir, strconv.Itoa(i), relayed)
		f.nodes[i] = node
		starting.Go(func() { node.start(tb) })
		tb.Cleanup(func() { _ = node.end(syscall.SIGKILL) })
	}
	starting.Wait()

	keyFiles := Must(filepath.Glob(filepath.Join(dir, "*", "root.key*")))
	if len(keyFiles) != 1 {
		tb.Fatalf("three first starts have left %v, want one root key", keyFiles)
	}
	rootKey := strings.TrimSpace(readText(keyFiles[0]))
	f.adminToken = mintAdminToken(tb, Must(apiclient.New(f.nodes[0].url, nil, rootKey)))
	manifest := tenantManifest()
	for _, id := range registerAccounts {
		manifest["accounts"] = append(manifest["accounts"].([]object), object{"id": id})
	}
	NoError(tb, f.call(0, "POST /apply", object{"manifest": manifest}, nil))
	return f
}

// newNode writes a node's settings and data folder.
func (f *fleet) newNode(dir, name string, relayed bool) *fleetNode {
	node := &fleetNode{address: FreeAddress(f.tb), dataDir: filepath.Join(dir, name)}
	node.client = Must(apiclient.New("http://"+node.address, &http.Client{Timeout: 5 * time.Second}, ""))
	endpoints := f.etcd.URLs()
	if relayed {
		for i, member := range f.etcd {
			relay := member.Relay(f.tb)
			node.relays = append(node.relays, relay)
			endpoints[i] = relay.URL
		}
	}
	const form = "[store]\nbackend = 'etcd'\nendpoints = ['%s']\nmax_staleness = '%v'\n" +
		"[crypto]\nmaster_key_file = 'master.key'\n"
	settings := fmt.Sprintf(form, strings.Join(endpoints, "', '"), maxStaleness)
	node.configFile = writeText(f.tb, dir, name+".toml", settings)
	NoError(f.tb, os.CopyFS(filepath.Join(node.dataDir, "simulator"), os.DirFS(filepath.Join(dir, "simulator"))))
	return node
}

func (n *fleetNode) start(tb testing.TB) {
	Eventually(tb, "the node starts", func() bool {
		p, err := launch(nil, "serve", "--dev", "--config", n.configFile, "--data", n.dataDir, "--listen", n.address)
		if err != nil {
			return false
		}
		n.process = p
		return true
	})
}

// call makes a request, such as "GET /roles", of one node as root.
func (f *fleet) call(node int, request string, body, into any) error {
	method, path, _ := strings.Cut(request, " ")
	call := apiclient.Call{Method: method, Path: path, Body: body, Into: into, Bearer: f.adminToken}
	return f.nodes[node].client.Do(context.Background(), call)
}

// attest returns a request for a role, with a nonce of the given node.
func (f *fleet) attest(node int) (api.AssumeRoleRequest, error) {
	var challenge api.Challenge
	if err := f.call(node, "POST /sts/challenge", nil, &challenge); err != nil {
		return api.AssumeRoleRequest{}, err
	}
	token := attestationToken(f.guest, nonceData(challenge.Nonce))
	return api.AssumeRoleRequest{PrincipalID: "vm", RoleID: "reader", AttestationToken: token}, nil
}

func (f *fleet) allows(node int, token string) (bool, error) {
	var decision api.Decision
	err := f.call(node, "POST /authz/evaluate", getKeyRequest(token, servertest.Key), &decision)
	return decision.Allowed, err
}

func (f *fleet) revoke(node int, token string) error {
	return f.call(node, "POST /revocations", object{"claim": "jti", "value": tokenID(token)}, nil)
}

func (f *fleet) isReady(node int) bool { return f.call(node, "GET /ready", nil, nil) == nil }

func tokenID(token string) string { return servertest.Claims(token)["jti"].(string) }

// BenchmarkRevocation is the time from the acknowledgement of a revocation until the two other nodes refuse the token.
func BenchmarkRevocation(b *testing.B) {
	f := startFleet(b, false)
	times := make([]float64, 101)
	for i := range times {
		var session api.Session
		NoError(b, f.call(0, "POST /sts/assume-role", Must(f.attest(0)), &session))
		NoError(b, f.revoke(0, session.Token))
		began := time.Now()
		for node := 1; node < fleetSize; {
			_, err := f.allows(node, session.Token)
			if api.CodeOf(err) == api.Revoked {
				node++
			}
		}
		times[i] = time.Since(began).Seconds() * 1000
	}
	b.ReportMetric(median(times), "median-ms")
	b.ReportMetric(slices.Max(times), "longest-ms")
}
