package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

var minutes = flag.Int("load.minutes", 10, "how long BenchmarkLeaks lasts")

// BenchmarkLeaks fails if memory, goroutines or open files keep growing under a mix of all kinds of work.
func BenchmarkLeaks(b *testing.B) {
	s := startBenchServer(b)
	admin := mintAdminToken(b, s.root)
	floods := s.floods()
	var memory, goroutines, files []float64
	for minute := range *minutes {
		memory = append(memory, s.workForAMinute(admin, floods))
		rawHTTP.CloseIdleConnections()
		guestHTTP.CloseIdleConnections()
		time.Sleep(time.Second)
		goroutines = append(goroutines, s.goroutines())
		files = append(files, s.openFiles())
		fmt.Printf("\nminute %2d: at most %3.0f MiB that are not files; then %.0f goroutines and %.0f open files",
			minute+1, memory[minute], goroutines[minute], files[minute])
	}
	fmt.Println()
	for name, series := range map[string][]float64{"memory": memory, "goroutines": goroutines, "files": files} {
		half := len(series) / 2
		allowed := 1.1*slices.Max(series[:half]) + 5
		if median(series[half:]) > allowed {
			b.Errorf("%s grows: %v", name, series)
		}
	}
}

// workForAMinute returns the peak of the server's memory that is not files, in MiB.
func (s *benchServer) workForAMinute(admin string, floods []flood) (peakMiB float64) {
	stopGuests := atRate(200, s.actAsGuest)
	stopAdmins := atRate(5, func() { s.actAsAdmin(admin) })
	stopFloods := atRate(1000, func() { floods[rand.N(len(floods))].send() })
	for range 60 {
		time.Sleep(time.Second)
		peakMiB = max(peakMiB, s.memory("RssAnon"))
	}
	stopGuests()
	stopAdmins()
	stopFloods()
	return peakMiB
}

func (s *benchServer) wantStatus(status int, path string, request any, bearer string) {
	got, answer := s.send(path, bodyOf(request), bearer)
	if got != status {
		s.tb.Errorf("%s: got %d %.300s, want %d", path, got, answer, status)
	}
}

func (s *benchServer) actAsGuest() {
	token := s.token("vm", "reader")
	unknownKey := fmt.Sprint(servertest.Key, rand.Uint64())
	for _, key := range []string{servertest.Key, secretKey, unknownKey} {
		s.wantStatus(200, "/authz/evaluate", getKeyRequest(token, key), "")
	}
	batch := api.BatchRequest{EvaluateRequest: getKeyRequest(token, servertest.Key), Requests: make([]api.Access, 10)}
	s.wantStatus(200, "/authz/evaluate-batch", batch, "")
	truncated := token[:len(token)-9]
	s.wantStatus(401, "/authz/evaluate", getKeyRequest(truncated, servertest.Key), "")
}

func (s *benchServer) actAsAdmin(admin string) {
	id := fmt.Sprint("r", rand.Uint64())
	s.wantStatus(201, "/roles", role(id, "acme", servertest.Pin), admin)
	for _, path := range []string{"/roles", "/audit?page_size=20", "/overview", "/console/"} {
		s.wantStatus(200, path, nil, admin)
	}
	NoError(s.tb, s.root.Do(s.tb.Context(), apiclient.Call{Method: http.MethodDelete, Path: "/roles/" + id}))
}

func (s *benchServer) goroutines() float64 {
	_, metrics := s.send("/metrics", nil, "")
	count := regexp.MustCompile(`\ngo_goroutines (\d+)`).FindStringSubmatch(metrics)[1]
	return Must(strconv.ParseFloat(count, 64))
}

func (s *benchServer) openFiles() float64 {
	return float64(len(Must(os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.Process.Pid)))))
}
