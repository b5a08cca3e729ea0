package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// atRate starts work so many times a second, but skips it while a thousand are under way.
// stop waits for those, and returns how many it started a second.
func atRate(perSecond int, work func()) (stop func() float64) {
	ctx, cancel := context.WithCancel(context.Background())
	var working sync.WaitGroup
	underWay := make(chan struct{}, 1000)
	started := 0
	tryStart := func() {
		select {
		case underWay <- struct{}{}:
			started++
			working.Go(func() {
				work()
				<-underWay
			})
		default:
		}
	}
	began := time.Now()
	working.Go(func() {
		tried := 0
		for ctx.Err() == nil {
			for tried < int(time.Since(began).Seconds()*float64(perSecond)) {
				tryStart()
				tried++
			}
			time.Sleep(5 * time.Millisecond)
		}
	})
	return func() float64 {
		took := time.Since(began)
		cancel()
		working.Wait()
		return float64(started) / took.Seconds()
	}
}

// A flood is one kind of unwanted request.
type flood struct {
	name string
	send func()
}

// floods come from the same address as the good guests.
func (s *benchServer) floods() []flood {
	trusted := Must(simulator.Open(s.simulatorDir()))
	logins := inParallel(1000, func(i int) any {
		return object{"username": fmt.Sprint("u", i), "password": "wrong"}
	})
	return []flood{
		{name: "forged TDX quotes", send: s.forgedEvidence(trusted, envelope.TDX)},
		{name: "forged SNP reports", send: s.forgedEvidence(trusted, envelope.SNP)},
		{name: "quotes under another root", send: s.forgedEvidence(Simulator(), envelope.TDX)},
		{name: "challenges", send: s.sendingAny("/sts/challenge", []any{object{}}, http.StatusOK)},
		{name: "wrong passwords", send: s.sendingAny("/auth/login", logins, http.StatusUnauthorized)},
	}
}

// sendingAny returns a function that posts one of the requests, and wants the status or else a rate limit.
func (s *benchServer) sendingAny(path string, requests []any, want int) func() {
	var bodies [][]byte
	for _, request := range requests {
		bodies = append(bodies, bodyOf(request))
	}
	return func() {
		status, answer := s.send(path, bodies[rand.N(len(bodies))], "")
		if status != want && status != http.StatusTooManyRequests {
			s.tb.Errorf("%s: got %d %s, want %d or 429", path, status, answer, want)
		}
	}
}

// forgedEvidence returns a function that sends evidence with a changed measurement. From trusted hardware
// that fails only at its last signature, so it costs the server most.
func (s *benchServer) forgedEvidence(hardware *simulator.Simulator, tee string) func() {
	// This byte is in the measurement of both a TDX quote and an SNP report.
	const measurementByte = 190
	guest := Must(hardware.Launch(simulator.Spec{TEE: tee}))
	requests := inParallel(200, func(i int) any {
		var evidence struct {
			Quote  []byte `json:"quote,omitzero"`
			Report []byte `json:"report,omitzero"`
			VCEK   []byte `json:"vcek,omitzero"`
		}
		Must(0, json.Unmarshal(Must(guest.Evidence([64]byte{byte(i)})).Evidence, &evidence))
		signed := evidence.Quote
		if tee == envelope.SNP {
			signed = evidence.Report
		}
		signed[measurementByte]++
		forged := Must(envelope.New(tee, evidence))
		forged.RuntimeData = nonceData(s.nonce())
		return api.AssumeRoleRequest{PrincipalID: "vm", RoleID: "reader", AttestationToken: Must(forged.Token())}
	})
	return s.sendingAny("/sts/assume-role", requests, http.StatusUnauthorized)
}

// A floodRun measures a load during a flood, and keeps figures over all rounds.
type floodRun struct {
	server *benchServer
	flood  flood
	load   load
	// floodRate is what the last round reached, in requests a second.
	floodRate float64

	mu           sync.Mutex
	guests       int
	slowestGuest time.Duration
}

// measure is a [measurement].
func (r *floodRun) measure(tb testing.TB) figure {
	stopFlood := atRate(2000, r.flood.send)
	time.Sleep(time.Second) // in which the flood uses up its burst
	stopGuests := atRate(10, r.attestGoodGuest)
	defer func() {
		stopGuests()
		r.floodRate = stopFlood()
	}()
	return r.load.run(tb)
}

func (r *floodRun) attestGoodGuest() {
	began := time.Now()
	r.server.token("vm", "reader")
	r.mu.Lock()
	defer r.mu.Unlock()
	r.guests++
	r.slowestGuest = max(r.slowestGuest, time.Since(began))
}

// BenchmarkFloods compares evaluations under 2,000 bad requests a second with those under none.
// Good guests attest all along, and the benchmark fails if one is refused.
func BenchmarkFloods(b *testing.B) {
	s := startBenchServer(b)
	evaluations := s.evaluations(s.tokens(100), servertest.Key)
	fmt.Println()
	for _, flood := range s.floods() {
		r := &floodRun{server: s, flood: flood, load: evaluations}
		figures := alternate(b, evaluations.run, r.measure)
		quiet := figures[0]
		flooded := figures[1]
		fmt.Printf("%-26s %4.0f/s: evaluate %v, at peace %v: %.2f; %d good guests, the slowest in %.2f s\n",
			flood.name, r.floodRate, flooded, quiet, flooded.rate/quiet.rate, r.guests, r.slowestGuest.Seconds())
	}
}
