package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/labstack/echo/v4"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/etcdtest"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/tdxpeer"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// floorVariable, set to an address, makes the test binary run [serveFloor] there.
const floorVariable = "E2E_FLOOR"

// serveFloor is the baseline: the least that a server on echo can do for a request.
func serveFloor(address string) error {
	e := echo.New()
	e.POST("/", func(c echo.Context) error {
		if _, err := io.Copy(io.Discard, c.Request().Body); err != nil {
			return err
		}
		return c.JSONBlob(http.StatusOK, []byte(`{"allowed":true}`))
	})
	return e.Start(address)
}

func startFloor(tb testing.TB) (url string) {
	address := FreeAddress(tb)
	cmd := exec.CommandContext(tb.Context(), os.Args[0])
	cmd.Env = append(os.Environ(), floorVariable+"="+address)
	return background(tb, address, cmd)
}

// startOPA gives OPA the server's keys and policy, its cache of tokens, and no log of requests.
func startOPA(tb testing.TB, s *benchServer, decisionLog bool) (url string) {
	var keys json.RawMessage
	getKeys := apiclient.Call{Method: http.MethodGet, Path: "/.well-known/jwks.json", Into: &keys}
	NoError(tb, s.root.Do(tb.Context(), getKeys))
	data := object{
		"jwks":        string(keys),
		"measurement": healthyMeasurement,
		"resources": object{
			servertest.Key: object{"tags": object{"tier": "model"}},
			secretKey:      object{"tags": object{"tier": "secret"}},
		},
	}
	dir := tb.TempDir()
	dataFile := writeText(tb, dir, "data.json", string(Must(json.Marshal(data))))
	address := FreeAddress(tb)
	cmd := exec.CommandContext(tb.Context(), NeedsFile(tb, "bin/opa"), "run", "--server", "--addr", address,
		"--skip-version-check", "--log-level", "error", "--optimize-store-for-read-speed",
		"--set", "caching.inter_query_builtin_value_cache.named.io_jwt.max_num_entries=20000",
		"testdata/bench/authz.rego", dataFile)
	if decisionLog {
		cmd.Args = append(cmd.Args, "--set", "decision_logs.console=true")
	}
	log := Must(os.Create(filepath.Join(dir, "log")))
	cmd.Stdout = log
	cmd.Stderr = log
	tb.Cleanup(func() {
		size := Must(log.Stat()).Size()
		NoError(tb, log.Close())
		hasLogged := size > 1<<20
		if hasLogged != decisionLog {
			tb.Errorf("OPA has logged %d bytes, with its decision log set to %v", size, decisionLog)
		}
	})
	return background(tb, address, cmd) + "/v1/data/authz/allow"
}

// opaEvaluations are [benchServer.evaluations] for OPA.
func opaEvaluations(tb testing.TB, url string, tokens []string, resource string) load {
	var inputs []object
	for _, token := range tokens {
		inputs = append(inputs, object{"input": getKeyRequest(token, resource)})
	}
	return loadOf(tb, url, inputs, fmt.Sprint(`"result":`, resource != secretKey), `"code"`)
}

// BenchmarkEvaluate compares decisions over HTTP with the floor and with OPA.
func BenchmarkEvaluate(b *testing.B) {
	s := startBenchServer(b)
	floorURL := startFloor(b)
	opaURL := startOPA(b, s, false)
	loggingOPAURL := startOPA(b, s, true)
	allTokens := s.tokens(10_000)
	fmt.Printf("\nA request has %d bytes.\n", len(Must(json.Marshal(getKeyRequest(allTokens[0], servertest.Key)))))
	fmt.Printf("%-22s %-19s %-19s %-19s %-19s %6s %6s %8s %8s\n",
		"", "  Vouchsafe", "  floor", "  OPA", "  OPA with its log", "/floor", "/OPA", "/OPA+log", "its p99")
	for _, c := range []struct {
		name, resource string
		tokens, batch  int
	}{
		{name: "1 token, allow", resource: servertest.Key, tokens: 1},
		{name: "1 token, deny", resource: secretKey, tokens: 1},
		{name: "10,000 tokens, allow", resource: servertest.Key, tokens: 10_000},
		{name: "10,000 tokens, deny", resource: secretKey, tokens: 10_000},
		{name: "batches of 100, allow", resource: servertest.Key, tokens: 100, batch: 100},
	} {
		b.Run(c.name, func(b *testing.B) {
			tokens := allTokens[:c.tokens]
			ourLoad := s.evaluations(tokens, c.resource)
			floorLoad := load{url: floorURL, file: ourLoad.file, wanted: `"allowed":true`, unwanted: `"code"`}
			if c.batch > 0 {
				ourLoad = s.batches(tokens, c.batch)
			}
			figures := alternate(b,
				ourLoad.run,
				floorLoad.run,
				opaEvaluations(b, opaURL, tokens, c.resource).run,
				opaEvaluations(b, loggingOPAURL, tokens, c.resource).run,
			)
			ours := figures[0]
			floor := figures[1]
			opa := figures[2]
			loggingOPA := figures[3]
			ours.rate *= float64(max(c.batch, 1))
			fmt.Printf("%-22s %v %v %v %v %6.2f %6.1f %8.1f %8.2f\n", c.name, ours, floor, opa, loggingOPA,
				ours.rate/floor.rate, ours.rate/opa.rate, ours.rate/loggingOPA.rate, ours.p99/loggingOPA.p99)
		})
	}
}

// BenchmarkAssumeRole compares all of assume-role, each time with a new quote and a nonce to spend,
// with the library's verification alone.
func BenchmarkAssumeRole(b *testing.B) {
	s := startBenchServer(b)
	// A request works only once, so a round needs more than the server can answer.
	const maxPerCoreSecond = 5000
	requestsPerRound := maxPerCoreSecond * runtime.NumCPU() * *roundSeconds
	assumeRole := func(tb testing.TB) figure {
		requests := inParallel(requestsPerRound, func(int) api.AssumeRoleRequest { return s.attested("vm", "reader") })
		l := loadOf(tb, s.url+"/sts/assume-role", requests, `"token":`, `"code"`)
		defer os.Remove(l.file)
		return l.run(tb)
	}

	var evidence envelope.TDXEvidence
	NoError(b, json.Unmarshal(Must(s.guest.Evidence([64]byte{})).Evidence, &evidence))
	library := tdxpeer.Simulated(Must(simulator.Open(s.simulatorDir())), evidence.Quote)
	verify := repeatedly(runtime.NumCPU(), func() { Must(0, library.Verify(evidence.Quote, time.Now())) })

	f := alternate(b, assumeRole, verify)
	fmt.Printf("\nassume-role %v, go-tdx-guest %v: %.1f times\n", f[0], f[1], f[0].rate/f[1].rate)
}

// BenchmarkStores compares a node on three members of etcd, which share its cores, with a server on bbolt.
func BenchmarkStores(b *testing.B) {
	dir := b.TempDir()
	writeText(b, dir, "master.key", strings.Repeat("k", 32))
	const form = "[store]\nbackend = 'etcd'\nendpoints = ['%s']\n[crypto]\nmaster_key_file = 'master.key'\n"
	endpoints := strings.Join(etcdtest.Start(b, 3).URLs(), "', '")
	settings := writeText(b, dir, "vouchsafe.toml", fmt.Sprintf(form, endpoints))
	onEtcd := startBenchServer(b, "--config", settings)
	onBolt := startBenchServer(b)

	evaluate := func(s *benchServer) measurement { return s.evaluations(s.tokens(1000), servertest.Key).run }
	assume := func(s *benchServer) measurement { return repeatedly(connections, func() { s.token("vm", "reader") }) }
	figures := alternate(b,
		evaluate(onEtcd), evaluate(onBolt),
		assume(onEtcd), assume(onBolt),
		onEtcd.writes(), onBolt.writes(),
	)
	for i, work := range []string{"evaluate", "challenge, quote and assume-role", "write"} {
		etcd := figures[2*i]
		bolt := figures[2*i+1]
		fmt.Printf("\n%-32s etcd %v, bbolt %v: %.2f", work, etcd, bolt, etcd.rate/bolt.rate)
	}
	fmt.Println()
}
