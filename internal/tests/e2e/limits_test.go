package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// A sizeLimit is one of the server's limits on a request.
type sizeLimit struct {
	name string
	// says is in the error for a request that is too large.
	says string
	// below is a size that is just allowed, and above is one that is not.
	below, above int
	// bearer is the credential of the request, if it needs one.
	bearer string
	// request returns a request of a size. A nil body makes it a GET.
	request func(size int) (path string, body any)
}

// BenchmarkLimits tries each limit at a tenth, just below it and past it,
// on a server that may have 512 MiB and ten seconds.
func BenchmarkLimits(b *testing.B) {
	const maxMemory = 512 << 20
	s := startBenchServer(b)
	NoError(b, unix.Prlimit(s.Process.Pid, unix.RLIMIT_DATA, &unix.Rlimit{Cur: maxMemory, Max: maxMemory}, nil))
	s.addTenant(0, 1000)
	token := s.token("vm", "reader")
	admin := mintAdminToken(b, s.root)

	fmt.Printf("\n%-24s %9s %9s %6s %9s\n", "", "a tenth", "at it", "ratio", "past it")
	for _, limit := range slices.Concat(s.guestLimits(token), policyLimits(admin), countLimits(token, admin)) {
		tenth := s.timeRequests(limit, limit.below/10)
		full := s.timeRequests(limit, limit.below)
		past := s.timeRequests(limit, limit.above)
		fmt.Printf("%-24s %6.2f ms %6.2f ms %6.1f %6.2f ms\n", limit.name, tenth, full, full/tenth, past)
	}

	s.sendExpensiveBodies(token, 200, 290_000)
	s.sendExpensiveBodies(token, 1000, 9000)

	var sending sync.WaitGroup
	var header, body time.Duration
	sending.Go(func() { header = s.trickle("X: ") })
	sending.Go(func() { body = s.trickle("Content-Length: 999\r\n\r\n") })
	sending.Wait()
	fmt.Printf("a slow header is cut off after %.0f s\n", header.Seconds())
	fmt.Printf("a slow body is cut off after %.0f s\n", body.Seconds())
}

// objectOfSize returns an object whose JSON has about so many bytes.
func objectOfSize(size int) object { return object{"a": slices.Repeat([]int{1}, size/2)} }

// evaluationWith returns a request for a key that has one more field.
func evaluationWith(token, field string, value any) object {
	return object{"token": token, "action": "kbs:GetKey", "resource": servertest.Key, field: value}
}

// guestLimits are those on the JSON that a guest sends.
func (s *benchServer) guestLimits(token string) []sizeLimit {
	return []sizeLimit{
		{
			name: "body", says: "2 MiB", below: 2<<20 - 4<<10, above: 2 << 20,
			request: func(size int) (string, any) {
				return "/authz/evaluate", evaluationWith(token, "unknown", objectOfSize(size))
			},
		},
		{
			name: "nesting", says: "64", below: 60, above: 65,
			request: func(depth int) (string, any) {
				nested := json.RawMessage(strings.Repeat("[", depth) + strings.Repeat("]", depth))
				return "/authz/evaluate", evaluationWith(token, "context", object{"a": nested})
			},
		},
		{
			name: "context at assume-role", says: "4096", below: 4000, above: 1 << 20,
			request: func(size int) (string, any) {
				request := s.attested("vm", "reader")
				request.Context = objectOfSize(size)
				return "/sts/assume-role", request
			},
		},
		{
			name: "context at evaluate", says: "65536", below: 65_000, above: 1 << 20,
			request: func(size int) (string, any) {
				return "/authz/evaluate", evaluationWith(token, "context", objectOfSize(size))
			},
		},
	}
}

func policyLimits(admin string) []sizeLimit {
	return []sizeLimit{
		{
			name: "expression", says: "64 KiB", below: 65_000, above: 66_000, bearer: admin,
			request: func(size int) (string, any) {
				const term = `resource.name == "a" || `
				policy := strings.Repeat(term, size/len(term)) + "false"
				return "/roles", object{"account_id": "acme", "access_policy": policy}
			},
		},
		{
			name: "statements", says: "256", below: 256, above: 257, bearer: admin,
			request: func(count int) (string, any) {
				statements := slices.Repeat([]object{{"effect": "Allow", "when": `resource.name == "a"`}}, count)
				return "/roles", object{"account_id": "acme", "access_policy": object{"statements": statements}}
			},
		},
	}
}

// countLimits are those on the number of items in one answer.
func countLimits(token, admin string) []sizeLimit {
	return []sizeLimit{
		{
			name: "batch", says: "1000", below: 1000, above: 1001,
			request: func(count int) (string, any) {
				return "/authz/evaluate-batch", evaluationWith(token, "requests", slices.Repeat([]object{{}}, count))
			},
		},
		{
			name: "page", says: "1000", below: 1000, above: 1001, bearer: admin,
			request: func(count int) (string, any) { return fmt.Sprint("/resources?page_size=", count), nil },
		},
	}
}

// timeRequests returns the median time to an answer, in milliseconds.
// A request within the limit must succeed, and any other must be refused with the limit's name.
func (s *benchServer) timeRequests(limit sizeLimit, size int) float64 {
	var times []float64
	for range 21 {
		path, request := limit.request(size)
		body := bodyOf(request)
		began := time.Now()
		status, answer := s.send(path, body, limit.bearer)
		times = append(times, time.Since(began).Seconds()*1000)

		accepted := status/100 == 2
		refused := status/100 == 4 && strings.Contains(answer, limit.says)
		if size <= limit.below && !accepted {
			s.tb.Fatalf("%s of %d is within the limit, and got %d %.300s", limit.name, size, status, answer)
		}
		if size > limit.below && !refused {
			s.tb.Fatalf("%s of %d is past the limit, and got %d %.300s", limit.name, size, status, answer)
		}
	}
	return median(times)
}

// sendExpensiveBodies sends many tiny objects, the most expensive JSON to decode, in so many requests at once.
// The server must survive them.
func (s *benchServer) sendExpensiveBodies(token string, requests, objects int) {
	body := bodyOf(evaluationWith(token, "context", object{"a": slices.Repeat([]object{{"": 1}}, objects)}))
	statuses := make([]int, requests)
	var sending sync.WaitGroup
	for i := range statuses {
		sending.Go(func() { statuses[i], _ = s.send("/authz/evaluate", body, "") })
	}
	sending.Wait()
	byStatus := map[int]int{}
	for _, status := range statuses {
		byStatus[status]++
	}
	if status, _ := s.send("/ready", nil, ""); status != http.StatusOK {
		s.tb.Fatalf("the server is gone: %.1000s", s.logged())
	}
	fmt.Printf("%d bodies of %d KiB at once, by status: %v; peak memory %.0f MiB\n",
		requests, len(body)>>10, byStatus, s.memory("VmHWM"))
}

// trickle begins a request, goes on with ten bytes a second, and returns how long the server puts up with that.
func (s *benchServer) trickle(start string) time.Duration {
	conn := Must(new(net.Dialer).DialContext(s.tb.Context(), "tcp", hostOf(s.url)))
	defer conn.Close()
	began := time.Now()
	_, err := io.WriteString(conn, "POST /authz/evaluate HTTP/1.1\r\nHost: x\r\n"+start)
	for err == nil {
		time.Sleep(100 * time.Millisecond)
		_, err = io.WriteString(conn, "x")
	}
	return time.Since(began)
}
