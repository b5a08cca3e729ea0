package e2e

import (
	"bytes"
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
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

var plain = &http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: 1000}}

// send posts a body, or without one gets. The status is zero if there was no answer.
func (s *subject) send(path string, body []byte, bearer string) (status int, answer string) {
	req := Must(http.NewRequestWithContext(s.tb.Context(), map[bool]string{true: "GET", false: "POST"}[body == nil], s.url+path, bytes.NewReader(body)))
	if bearer != "" {
		req.Header.Set("Authorization", "Bearer "+bearer)
	}
	response, err := plain.Do(req)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	if (response.StatusCode == http.StatusTooManyRequests || response.StatusCode == http.StatusServiceUnavailable) && response.Header.Get("Retry-After") == "" {
		s.tb.Errorf("%s gives %d without Retry-After", path, response.StatusCode)
	}
	text, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(text)
}

func (s *subject) adminToken() string {
	return Must(s.root.Mint(s.tb.Context(), api.TokenRequest{Audience: api.IAM, Scopes: []string{api.IAM}, TTLSeconds: 3600})).AccessToken
}

// BenchmarkLimits tries each limit at a tenth, just below it and past it, on a server that may have 512 MiB and ten seconds.
func BenchmarkLimits(b *testing.B) {
	s := startSubject(b)
	NoError(b, unix.Prlimit(s.Process.Pid, unix.RLIMIT_DATA, &unix.Rlimit{Cur: 512 << 20, Max: 512 << 20}, nil))
	s.addTenant(0, 1000)
	token, admin := s.token("vm", "reader"), s.adminToken()
	ones := func(size int) object { return object{"a": slices.Repeat([]int{1}, size/2)} }
	asking := func(member string, value any) object {
		return object{"token": token, "action": "kbs:GetKey", "resource": servertest.Key, member: value}
	}
	newRole := func(policy any) (string, any) { return "/roles", object{"account_id": "acme", "access_policy": policy} }
	fmt.Printf("\n%-24s %9s %9s %6s %9s\n", "", "a tenth", "at it", "ratio", "past it")
	for _, c := range []struct {
		name, says   string
		below, above int
		request      func(size int) (path string, body any)
	}{
		{"body", "2 MiB", 2<<20 - 4<<10, 2 << 20, func(n int) (string, any) { return "/authz/evaluate", asking("unknown", ones(n)) }},
		{"nesting", "64", 60, 65, func(n int) (string, any) {
			return "/authz/evaluate", asking("context", object{"a": json.RawMessage(strings.Repeat("[", n) + strings.Repeat("]", n))})
		}},
		{"context at assume-role", "4096", 4000, 1 << 20, func(n int) (string, any) {
			req := s.attested("vm", "reader")
			req.Context = ones(n)
			return "/sts/assume-role", req
		}},
		{"context at evaluate", "65536", 65_000, 1 << 20, func(n int) (string, any) { return "/authz/evaluate", asking("context", ones(n)) }},
		{"expression", "64 KiB", 65_000, 66_000, func(n int) (string, any) { return newRole(strings.Repeat(`resource.name == "a" || `, n/24) + "false") }},
		{"statements", "256", 256, 257, func(n int) (string, any) {
			return newRole(object{"statements": slices.Repeat([]object{{"effect": "Allow", "when": `resource.name == "a"`}}, n)})
		}},
		{"batch", "1000", 1000, 1001, func(n int) (string, any) {
			return "/authz/evaluate-batch", asking("requests", slices.Repeat([]object{{}}, n))
		}},
		{"page", "1000", 1000, 1001, func(n int) (string, any) { return fmt.Sprint("/resources?page_size=", n), nil }},
	} {
		took := func(size int) float64 {
			var times []float64
			for range 21 {
				path, request := c.request(size)
				body, bearer := Must(strictjson.Marshal(request)), ""
				if request == nil {
					body = nil
				}
				if strings.HasPrefix(path, "/r") {
					bearer = admin
				}
				began := time.Now()
				status, answer := s.send(path, body, bearer)
				if times = append(times, time.Since(began).Seconds()*1000); size <= c.below && status/100 != 2 || size > c.below && (status/100 != 4 || !strings.Contains(answer, c.says)) {
					b.Fatalf("%s of %d: %d %.300s", c.name, size, status, answer)
				}
			}
			return median(times)
		}
		tenth, whole := took(c.below/10), took(c.below)
		fmt.Printf("%-24s %6.2f ms %6.2f ms %6.1f %6.2f ms\n", c.name, tenth, whole, whole/tenth, took(c.above))
	}

	for _, c := range []struct{ count, objects int }{{200, 290_000}, {1000, 9000}} { // the dearest JSON to decode
		dear, outcomes := Must(strictjson.Marshal(asking("context", object{"a": slices.Repeat([]object{{"": 1}}, c.objects)}))), map[int]int{}
		var sending sync.WaitGroup
		statuses := make([]int, c.count)
		for i := range statuses {
			sending.Go(func() { statuses[i], _ = s.send("/authz/evaluate", dear, "") })
		}
		sending.Wait()
		for _, status := range statuses {
			outcomes[status]++
		}
		if status, _ := s.send("/ready", nil, ""); status != http.StatusOK {
			b.Fatalf("the server is gone: %.1000s", s.said())
		}
		fmt.Printf("%d bodies of %d KiB at once, by status: %v; peak memory %.0f MiB\n", c.count, len(dear)>>10, outcomes, s.memory("VmHWM"))
	}

	for _, waited := range inParallel(2, func(i int) string {
		conn, began := Must(new(net.Dialer).DialContext(b.Context(), "tcp", strings.TrimPrefix(s.url, "http://"))), time.Now()
		defer conn.Close()
		for _, err := io.WriteString(conn, "POST /authz/evaluate HTTP/1.1\r\nHost: x\r\n"+[]string{"X: ", "Content-Length: 999\r\n\r\n"}[i]); err == nil; _, err = io.WriteString(conn, "x") {
			time.Sleep(100 * time.Millisecond)
		}
		return fmt.Sprintf("a slow %s is cut off after %.0f s", []string{"header", "body"}[i], time.Since(began).Seconds())
	}) {
		fmt.Println(waited)
	}
}
