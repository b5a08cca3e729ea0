package e2e

import (
	"context"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/labstack/echo/v4"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file has what the benchmarks of the real binary share.

var rounds, roundSeconds = flag.Int("load.rounds", 5, "how many rounds each figure is the median of"), flag.Int("load.seconds", 2, "how long a round lasts")

type object = servertest.Object

const (
	connections = 32
	secretKey   = "arn:trustee::acme:kbs/key/secret" // which "reader" is denied
	floorSwitch = "E2E_FLOOR"
)

// serveFloor is the least that a server on echo can do for a request.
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

// background runs a server until the benchmark ends.
func background(tb testing.TB, address string, cmd *exec.Cmd) (url string) {
	NoError(tb, cmd.Start())
	tb.Cleanup(func() { _ = cmd.Wait() }) // its context has killed it
	Eventually(tb, cmd.Path+" listens", func() bool { return Listens(tb, address) })
	return "http://" + address
}

// A subject is a server with the account "acme", its principal "vm", its role "reader" and two keys.
type subject struct {
	*process
	tb     testing.TB
	binary string
	dir    string
	root   *apiclient.Client
	guest  *simulator.Guest
}

func role(id, account, pin string) object {
	return object{
		"id": id, "account_id": account, "accept_risks": []string{"simulated"}, "trust_policy": `env.tee_type == "TDX" && ` + pin,
		"access_policy": object{"statements": []object{
			{"effect": "Allow", "actions": []string{"kbs:GetKey"}, "resources": []string{"arn:trustee::" + account + ":kbs/key/*"}, "when": `resource.tags.tier == "model"`},
		}},
	}
}

func startSubject(tb testing.TB, flags ...string) *subject {
	return startSubjectOf(tb, thisBuild, flags...)
}

func startSubjectOf(tb testing.TB, binary string, flags ...string) *subject {
	s := &subject{tb: tb, binary: binary, dir: tb.TempDir()}
	s.start(flags...)
	tb.Cleanup(func() { _ = s.end(syscall.SIGKILL) })
	s.guest = Must(Must(simulator.Open(filepath.Join(s.dir, "simulator"))).Launch(servertest.Healthy))
	s.apply(object{
		"accounts": []object{{"id": "acme"}}, "principals": []object{{"id": "vm", "account_id": "acme", "principal_type": "runtime"}},
		"roles":     []object{role("reader", "acme", servertest.Pin)},
		"resources": []object{{"arn": servertest.Key, "tags": object{"tier": "model"}}, {"arn": secretKey, "tags": object{"tier": "secret"}}},
	})
	return s
}

func (s *subject) start(flags ...string) {
	s.process = Must(serveBinary(s.binary, s.dir, flags...))
	s.root = Must(apiclient.New(s.url, nil, s.rootKey))
}

func (s *subject) apply(manifest object) {
	NoError(s.tb, s.root.Do(s.tb.Context(), apiclient.Call{Method: http.MethodPost, Path: "/apply", Body: object{"manifest": manifest}}))
}

// post shows no credential, as a guest or a key broker does not.
func (s *subject) post(path string, body, into any) error {
	return Must(apiclient.New(s.url, anonymous, "")).Do(context.Background(), apiclient.Call{Method: http.MethodPost, Path: path, Body: body, Into: into})
}

var anonymous = apiclient.Bounded(nil)

// attested returns a request with fresh evidence.
func (s *subject) attested(principal, role string) api.AssumeRoleRequest {
	var challenge api.Challenge
	Must(0, s.post("/sts/challenge", nil, &challenge))
	runtimeData := fmt.Appendf(nil, `{"nonce":%q}`, challenge.Nonce)
	evidence := Must(s.guest.Attest(context.Background(), Must(envelope.Bind(runtimeData))))
	evidence.RuntimeData = runtimeData
	return api.AssumeRoleRequest{PrincipalID: principal, RoleID: role, AttestationToken: Must(evidence.Token()), RequestedDurationSeconds: 3600}
}

func (s *subject) token(principal, role string) string {
	var session api.Session
	return Must(&session, s.post("/sts/assume-role", s.attested(principal, role), &session)).Token
}

func (s *subject) tokens(count int) []string {
	return inParallel(count, func(int) string { return s.token("vm", "reader") })
}

// memory returns a line of the process's status, in MiB.
func (p *process) memory(line string) float64 {
	found := regexp.MustCompile(line + `:\s*(\d+)`).FindSubmatch(Must(os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Process.Pid))))
	return Must(strconv.ParseFloat(string(found[1]), 64)) / 1024
}

func inParallel[T any](count int, produce func(i int) T) []T {
	made := make([]T, count)
	var working sync.WaitGroup
	for first := range connections {
		working.Go(func() {
			for i := first; i < count; i += connections {
				made[i] = produce(i)
			}
		})
	}
	working.Wait()
	return made
}

func question(token, resource string) api.EvaluateRequest {
	return api.EvaluateRequest{Token: token, Action: "kbs:GetKey", Resource: resource}
}

// A load is requests to post in turn. Each answer must have one text, and lack another.
type load struct{ url, file, wanted, unwanted string }

func loadOf[T any](tb testing.TB, url string, bodies []T, wanted, unwanted string) load {
	var lines []byte
	for _, body := range bodies {
		lines = append(append(lines, Must(strictjson.Marshal(body))...), '\n')
	}
	file := filepath.Join(tb.TempDir(), "bodies")
	NoError(tb, os.WriteFile(file, lines, 0o600))
	return load{url, file, wanted, unwanted}
}

func (s *subject) evaluations(tokens []string, resource string) load {
	questions, allowed := make([]api.EvaluateRequest, len(tokens)), resource != secretKey
	for i, token := range tokens {
		questions[i] = question(token, resource)
	}
	return loadOf(s.tb, s.url+"/authz/evaluate", questions, fmt.Sprint(`"allowed":`, allowed), fmt.Sprint(`"allowed":`, !allowed))
}

// A figure is a rate a second, and the 99th percentile of the time to an answer.
type figure struct{ rate, p99 float64 }

func (f figure) String() string { return fmt.Sprintf("%7.0f/s %6.2f ms", f.rate, f.p99) }

func (l load) run(tb testing.TB) figure {
	_, f := l.send(tb, *roundSeconds)
	return f
}

// send posts requests for so many seconds, and returns how many were answered.
func (l load) send(tb testing.TB, seconds int) (requests float64, f figure) {
	Needs(tb, "wrk")
	wrk := exec.CommandContext(tb.Context(), "wrk", "-t1", fmt.Sprint("-c", connections), fmt.Sprint("-d", seconds),
		"-s", "testdata/bench/load.lua", l.url, l.file, l.wanted, l.unwanted)
	out := Must(wrk.Output())
	var microseconds, p99, wrong float64
	_, result, _ := strings.Cut(string(out), "result")
	_, err := fmt.Sscan(result, &requests, &microseconds, &p99, &wrong)
	if err != nil || wrong > 0 || requests == 0 {
		tb.Fatalf("%s gave wrong answers, or none:\n%s", l.url, out)
	}
	return requests, figure{requests / microseconds * 1e6, p99 / 1000}
}

// alternate runs each in turn, once to warm up and then for each round, and returns their medians.
func alternate(tb testing.TB, each ...func(testing.TB) figure) []figure {
	rates, p99s, medians := make([][]float64, len(each)), make([][]float64, len(each)), make([]figure, len(each))
	for range *rounds + 1 {
		for i, run := range each {
			syscall.Sync() // so that none pays for the files of the one before
			f := run(tb)
			rates[i], p99s[i] = append(rates[i], f.rate), append(p99s[i], f.p99)
		}
	}
	for i := range each {
		medians[i] = figure{median(rates[i][1:]), median(p99s[i][1:])}
	}
	return medians
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// repeatedly returns what runs work on so many goroutines for one round.
func repeatedly(goroutines int, work func()) func(testing.TB) figure {
	return func(testing.TB) figure {
		began := time.Now()
		times := slices.Concat(inParallel(goroutines, func(int) (times []time.Duration) {
			for start := time.Now(); start.Sub(began).Seconds() < float64(*roundSeconds); start = time.Now() {
				work()
				times = append(times, time.Since(start))
			}
			return times
		})...)
		slices.Sort(times)
		return figure{float64(len(times)) / time.Since(began).Seconds(), times[len(times)*99/100].Seconds() * 1000}
	}
}
