package e2e

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

var minutes = flag.Int("load.minutes", 10, "how long BenchmarkLeaks lasts")

// atRate begins work so many times a second, unless a thousand are under way, until stop. That returns how many it began a second.
func atRate(perSecond int, work func()) (stop func() float64) {
	ctx, cancel := context.WithCancel(context.Background())
	var working sync.WaitGroup
	began, begun, underWay := time.Now(), 0, make(chan struct{}, 1000)
	working.Go(func() {
		for due := 0; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
			for ; due < int(time.Since(began).Seconds()*float64(perSecond)); due++ {
				select {
				case underWay <- struct{}{}:
					begun++
					working.Go(func() { work(); <-underWay })
				default:
				}
			}
		}
	})
	return func() float64 {
		took := time.Since(began)
		cancel()
		working.Wait()
		return float64(begun) / took.Seconds()
	}
}

type flood struct {
	name string
	send func()
}

// floods come from the address of the good guests. Forged evidence fails only at its last signature.
func (s *subject) floods() []flood {
	sending := func(path string, bodies []any, want int) func() {
		var texts [][]byte
		for _, body := range bodies {
			texts = append(texts, Must(json.Marshal(body)))
		}
		return func() {
			if status, answer := s.send(path, texts[rand.N(len(texts))], ""); status != want && status != http.StatusTooManyRequests {
				s.tb.Errorf("%s: %d %s", path, status, answer)
			}
		}
	}
	forged := func(hardware *simulator.Simulator, tee string) func() {
		guest := Must(hardware.Launch(simulator.Spec{TEE: tee}))
		return sending("/sts/assume-role", inParallel(200, func(i int) any {
			var challenge api.Challenge
			Must(0, s.post("/sts/challenge", nil, &challenge))
			var parts struct {
				Quote  []byte `json:"quote,omitzero"`
				Report []byte `json:"report,omitzero"`
				VCEK   []byte `json:"vcek,omitzero"`
			}
			Must(0, json.Unmarshal(Must(guest.Evidence([64]byte{byte(i)})).Evidence, &parts))
			map[string][]byte{"tdx": parts.Quote, "snp": parts.Report}[tee][190]++ // in the measurement
			e := Must(envelope.New(tee, parts))
			e.RuntimeData = fmt.Appendf(nil, `{"nonce":%q}`, challenge.Nonce)
			return api.AssumeRoleRequest{PrincipalID: "vm", RoleID: "reader", AttestationToken: Must(e.Token())}
		}), http.StatusUnauthorized)
	}
	own := Must(simulator.Open(filepath.Join(s.dir, "simulator")))
	return []flood{
		{"forged TDX quotes", forged(own, "tdx")}, {"forged SNP reports", forged(own, "snp")}, {"quotes under another root", forged(Simulator(), "tdx")},
		{"challenges", sending("/sts/challenge", []any{object{}}, http.StatusOK)},
		{"wrong passwords", sending("/auth/login", inParallel(1000, func(i int) any { return api.LoginRequest{Username: fmt.Sprint("u", i), Password: "wrong"} }), http.StatusUnauthorized)},
	}
}

// BenchmarkFloods compares evaluations under 2,000 bad requests a second with those at peace. A good guest attests all along, and fails it if refused.
func BenchmarkFloods(b *testing.B) {
	s := startSubject(b)
	good := s.evaluations(s.tokens(100), servertest.Key)
	fmt.Println()
	for _, flood := range s.floods() {
		var sent, slowest float64
		guests := 0
		f := alternate(b, good.run, func(tb testing.TB) figure {
			stop := atRate(2000, flood.send)
			time.Sleep(time.Second) // in which it uses up its burst
			var mu sync.Mutex
			stopGuests := atRate(10, func() {
				began := time.Now()
				s.token("vm", "reader")
				mu.Lock()
				defer mu.Unlock()
				guests++
				slowest = max(slowest, time.Since(began).Seconds())
			})
			defer func() { stopGuests(); sent = stop() }()
			return good.run(tb)
		})
		fmt.Printf("%-26s %4.0f/s: evaluate %v, at peace %v: %.2f; %d good guests, the slowest in %.2f s\n", flood.name, sent, f[1], f[0], f[1].rate/f[0].rate, guests, slowest)
	}
}

// BenchmarkLeaks fails if memory, goroutines or open files keep growing under a mix of all kinds of work.
func BenchmarkLeaks(b *testing.B) {
	s := startSubject(b)
	admin, floods := s.adminToken(), s.floods()
	want := func(status int, path string, body any, bearer string) {
		var text []byte
		if body != nil {
			text = Must(json.Marshal(body))
		}
		if got, answer := s.send(path, text, bearer); got != status {
			b.Errorf("%s: %d %.300s", path, got, answer)
		}
	}
	guest := func() {
		token := s.token("vm", "reader")
		for _, key := range []string{servertest.Key, secretKey, fmt.Sprint(servertest.Key, rand.Uint64())} {
			want(200, "/authz/evaluate", question(token, key), "")
		}
		want(200, "/authz/evaluate-batch", api.BatchRequest{EvaluateRequest: question(token, servertest.Key), Requests: make([]api.Access, 10)}, "")
		want(401, "/authz/evaluate", question(token[:len(token)-9], servertest.Key), "")
	}
	administrator := func() {
		id := fmt.Sprint("r", rand.Uint64())
		want(201, "/roles", role(id, "acme", servertest.Pin), admin)
		for _, path := range []string{"/roles", "/audit?page_size=20", "/overview", "/console/"} {
			want(200, path, nil, admin)
		}
		NoError(b, s.root.Do(b.Context(), apiclient.Call{Method: http.MethodDelete, Path: "/roles/" + id}))
	}
	var memory, goroutines, files []float64
	for minute := range *minutes {
		stops := []func() float64{atRate(200, guest), atRate(5, administrator), atRate(1000, func() { floods[rand.N(len(floods))].send() })}
		most := 0.0
		for range 60 {
			time.Sleep(time.Second)
			most = max(most, s.memory("RssAnon"))
		}
		for _, stop := range stops {
			stop()
		}
		plain.CloseIdleConnections()
		anonymous.CloseIdleConnections()
		time.Sleep(time.Second)
		_, metrics := s.send("/metrics", nil, "")
		memory, files = append(memory, most), append(files, float64(len(Must(os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.Process.Pid))))))
		goroutines = append(goroutines, Must(strconv.ParseFloat(regexp.MustCompile(`\ngo_goroutines (\d+)`).FindStringSubmatch(metrics)[1], 64)))
		fmt.Printf("\nminute %2d: at most %3.0f MiB that are not files; then %.0f goroutines and %.0f open files", minute+1, most, goroutines[minute], files[minute])
	}
	fmt.Println()
	for name, series := range map[string][]float64{"memory": memory, "goroutines": goroutines, "files": files} {
		if half := len(series) / 2; median(series[half:]) > 1.1*slices.Max(series[:half])+5 {
			b.Errorf("%s grows: %v", name, series)
		}
	}
}
