package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/etcdtest"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/tdxpeer"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// startOPA gives it the subject's keys and policy, its cache of tokens, and no log of requests.
func startOPA(tb testing.TB, s *subject, decisionLog bool) (url string) {
	var keys json.RawMessage
	NoError(tb, s.root.Do(tb.Context(), apiclient.Call{Method: http.MethodGet, Path: "/.well-known/jwks.json", Into: &keys}))
	dir, address := tb.TempDir(), FreeAddress(tb)
	NoError(tb, os.WriteFile(filepath.Join(dir, "data.json"), Must(json.Marshal(object{
		"jwks": string(keys), "measurement": strings.Repeat("12", 48),
		"resources": object{servertest.Key: object{"tags": object{"tier": "model"}}, secretKey: object{"tags": object{"tier": "secret"}}},
	})), 0o600))
	cmd := exec.CommandContext(tb.Context(), NeedsFile(tb, "bin/opa"), "run", "--server", "--addr", address, "--skip-version-check", "--log-level", "error",
		"--optimize-store-for-read-speed", "--set", "caching.inter_query_builtin_value_cache.named.io_jwt.max_num_entries=20000",
		"testdata/bench/authz.rego", filepath.Join(dir, "data.json"))
	if decisionLog {
		cmd.Args = append(cmd.Args, "--set", "decision_logs.console=true")
	}
	log := Must(os.Create(filepath.Join(dir, "log")))
	cmd.Stdout, cmd.Stderr = log, log
	tb.Cleanup(func() {
		if size := Must(log.Stat()).Size(); log.Close() != nil || decisionLog != (size > 1<<20) {
			tb.Errorf("OPA has logged %d bytes", size)
		}
	})
	return background(tb, address, cmd) + "/v1/data/authz/allow"
}

// BenchmarkEvaluate compares decisions over HTTP with the floor and with OPA.
func BenchmarkEvaluate(b *testing.B) {
	s, address := startSubject(b), FreeAddress(b)
	cmd := exec.CommandContext(b.Context(), os.Args[0])
	cmd.Env = append(os.Environ(), floorSwitch+"="+address)
	floor, quiet, logging, all := background(b, address, cmd), startOPA(b, s, false), startOPA(b, s, true), s.tokens(10_000)
	fmt.Printf("\nA request has %d bytes.\n", len(Must(json.Marshal(question(all[0], servertest.Key)))))
	fmt.Printf("%-22s %-19s %-19s %-19s %-19s %6s %6s %8s %8s\n", "", "  Vouchsafe", "  floor", "  OPA", "  OPA with its log", "/floor", "/OPA", "/OPA+log", "its p99")
	for _, c := range []struct {
		name, resource string
		tokens, batch  int
	}{
		{"1 token, allow", servertest.Key, 1, 0}, {"1 token, deny", secretKey, 1, 0},
		{"10,000 tokens, allow", servertest.Key, 10_000, 0}, {"10,000 tokens, deny", secretKey, 10_000, 0}, {"batches of 100, allow", servertest.Key, 100, 100},
	} {
		b.Run(c.name, func(b *testing.B) {
			var inputs []object
			for _, token := range all[:c.tokens] {
				inputs = append(inputs, object{"input": question(token, c.resource)})
			}
			ours, allowed := s.evaluations(all[:c.tokens], c.resource), c.resource != secretKey
			opa := func(url string) load { return loadOf(b, url, inputs, fmt.Sprint(`"result":`, allowed), `"code"`) }
			bare := load{floor, ours.file, `"allowed":true`, `"code"`}
			if c.batch > 0 {
				ours = s.batches(all[:c.tokens], c.batch)
			}
			f := alternate(b, ours.run, bare.run, opa(quiet).run, opa(logging).run)
			f[0].rate *= float64(max(c.batch, 1))
			fmt.Printf("%-22s %v %v %v %v %6.2f %6.1f %8.1f %8.2f\n", c.name, f[0], f[1], f[2], f[3], f[0].rate/f[1].rate, f[0].rate/f[2].rate, f[0].rate/f[3].rate, f[0].p99/f[3].p99)
		})
	}
}

// batches ask about a different key in each item.
func (s *subject) batches(tokens []string, size int) load {
	var keys []object
	var accesses []api.Access
	for i := range size {
		keys = append(keys, object{"arn": fmt.Sprint(servertest.Key, i), "tags": object{"tier": "model"}})
		accesses = append(accesses, api.Access{Action: "kbs:GetKey", Resource: fmt.Sprint(servertest.Key, i)})
	}
	s.apply(object{"resources": keys})
	var batches []api.BatchRequest
	for _, token := range tokens {
		batches = append(batches, api.BatchRequest{EvaluateRequest: api.EvaluateRequest{Token: token}, Requests: accesses})
	}
	return loadOf(s.tb, s.url+"/authz/evaluate-batch", batches, `"allowed":true`, `"allowed":false`)
}

// BenchmarkAssumeRole compares the whole of assume-role, each time with a new quote and a nonce to spend, with the library's verification alone.
func BenchmarkAssumeRole(b *testing.B) {
	s, enough := startSubject(b), 10_000*runtime.NumCPU()**roundSeconds/2
	var quote envelope.TDXEvidence
	NoError(b, json.Unmarshal(Must(s.guest.Evidence([64]byte{})).Evidence, &quote))
	library := tdxpeer.Simulated(Must(simulator.Open(filepath.Join(s.dir, "simulator"))), quote.Quote)
	f := alternate(b, func(tb testing.TB) figure {
		l := loadOf(tb, s.url+"/sts/assume-role", inParallel(enough, func(int) api.AssumeRoleRequest { return s.attested("vm", "reader") }), `"token":`, `"code"`)
		defer os.Remove(l.file)
		return l.run(tb)
	}, repeatedly(runtime.NumCPU(), func() { Must(0, library.Verify(quote.Quote, time.Now())) }))
	fmt.Printf("\nassume-role %v, go-tdx-guest %v: %.1f times\n", f[0], f[1], f[0].rate/f[1].rate)
}

// BenchmarkStores compares a node on three members of etcd, which share its cores, with a server on bbolt.
func BenchmarkStores(b *testing.B) {
	dir := b.TempDir()
	settings := fmt.Sprintf("[store]\nbackend = 'etcd'\nendpoints = ['%s']\n[crypto]\nmaster_key_file = 'master.key'\n", strings.Join(etcdtest.Start(b, 3).URLs(), "', '"))
	NoError(b, os.WriteFile(filepath.Join(dir, "vouchsafe.toml"), []byte(settings), 0o600))
	NoError(b, os.WriteFile(filepath.Join(dir, "master.key"), slices.Repeat([]byte("k"), 32), 0o600))
	node, alone := startSubject(b, "--config", filepath.Join(dir, "vouchsafe.toml")), startSubject(b)
	assume := func(s *subject) func(testing.TB) figure {
		return repeatedly(connections, func() { s.token("vm", "reader") })
	}
	f := alternate(b, node.evaluations(node.tokens(1000), servertest.Key).run, alone.evaluations(alone.tokens(1000), servertest.Key).run, assume(node), assume(alone), node.writes(), alone.writes())
	for i, work := range []string{"evaluate", "challenge, quote and assume-role", "write"} {
		fmt.Printf("\n%-32s etcd %v, bbolt %v: %.2f", work, f[2*i], f[2*i+1], f[2*i].rate/f[2*i+1].rate)
	}
	fmt.Println()
}
