package e2e

import (
	"flag"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/tests/compat"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

var (
	comparedRounds = flag.Int("compare.rounds", 15, "in how many rounds this build is compared with another")
	comparedBinary = flag.String("compare.with", "", "the path of a binary to compare with, in place of the releases")
)

// A round puts a server to work for a few seconds, and returns the number of decisions.
type round func() (decisions float64)

// comparedLoads each prepare a server, and return a round of work for it.
var comparedLoads = []struct {
	name    string
	prepare func(*benchServer) round
}{
	{"one token, allowed", func(s *benchServer) round {
		return roundOf(s, s.evaluations(s.tokens(1), servertest.Key), 1)
	}},
	{"one token, denied", func(s *benchServer) round {
		return roundOf(s, s.evaluations(s.tokens(1), secretKey), 1)
	}},
	{"10,000 tokens, allowed", func(s *benchServer) round {
		return roundOf(s, s.evaluations(s.tokens(10_000), servertest.Key), 1)
	}},
	{"another account's key", func(s *benchServer) round {
		return roundOf(s, s.crossingEvaluations(), 1)
	}},
	{"through a binding", func(s *benchServer) round {
		return roundOf(s, s.boundEvaluations(), 1)
	}},
	{"batches of 100", func(s *benchServer) round {
		return roundOf(s, s.batches(s.tokens(100), 100), 100)
	}},
	{"assume-role", (*benchServer).assumeRoleRound},
}

// BenchmarkAgainstRelease compares what a decision costs this build and each release.
func BenchmarkAgainstRelease(b *testing.B) {
	if *comparedBinary != "" {
		compareWith(b, "other", *comparedBinary)
		return
	}
	for _, release := range compat.Releases {
		compareWith(b, release.String(), release.Binary(b))
	}
}

// compareWith prints the processor time for each decision, of this build and of another binary.
// Each ratio is taken within one round. A second server of the other binary is the control:
// its ratio would be 1 if there were no noise.
func compareWith(b *testing.B, name, binary string) {
	var lines []string
	for _, load := range comparedLoads {
		b.Run(name+"/"+load.name, func(b *testing.B) {
			other := newContender(b, binary, load.prepare)
			current := newContender(b, thisBuild, load.prepare)
			control := newContender(b, binary, load.prepare)
			// Two servers of one binary keep its code in the processor's caches for each other,
			// so this build needs a second server too.
			twin := newContender(b, thisBuild, load.prepare)
			contenders := []*contender{other, current, control, twin}
			for range *comparedRounds {
				runRound(contenders)
				if b.Failed() {
					return
				}
				// No server always starts first.
				contenders = append(contenders[1:], contenders[0])
			}

			cost := ratios(sums(current.costs, twin.costs), sums(other.costs, control.costs))
			lines = append(lines, fmt.Sprintf("%-24s %7.1f µs %7.1f µs %6.3f %6.3f to %5.3f %8.3f",
				load.name, median(other.costs), median(current.costs),
				median(cost), cost[len(cost)/4], cost[len(cost)*3/4],
				median(ratios(control.costs, other.costs))))
		})
	}
	fmt.Printf("\n%-24s %10s %10s %6s %15s %8s\n",
		"processor time", name, "this build", "ratio", "middle half", "control")
	fmt.Println(strings.Join(lines, "\n"))
}

// A contender is a server, and what each round has measured of it.
type contender struct {
	server *benchServer
	work   round
	// costs are in microseconds of processor time for each decision.
	costs []float64
}

func newContender(b *testing.B, binary string, prepare func(*benchServer) round) *contender {
	server := startBenchServerOf(b, binary)
	work := prepare(server)
	work() // to warm it up
	return &contender{server: server, work: work}
}

// runRound puts all servers to work at once. The scheduler then interleaves them every few milliseconds,
// so whatever slows the machine slows them alike.
func runRound(contenders []*contender) {
	syscall.Sync() // so that no round pays for the files of the one before
	var running sync.WaitGroup
	for _, c := range contenders {
		running.Go(func() {
			before := c.server.processorTime()
			decisions := c.work()
			used := c.server.processorTime() - before
			c.costs = append(c.costs, float64(used.Microseconds())/decisions)
		})
	}
	running.Wait()
}

// sums adds round by round.
func sums(a, b []float64) []float64 {
	all := make([]float64, len(a))
	for i := range all {
		all[i] = a[i] + b[i]
	}
	return all
}

// ratios divides round by round, and sorts the results.
func ratios(dividends, divisors []float64) []float64 {
	var all []float64
	for i, dividend := range dividends {
		all = append(all, dividend/divisors[i])
	}
	slices.Sort(all)
	return all
}

// processorTime returns how long all threads of the process have run, in user and kernel mode.
func (p *process) processorTime() time.Duration {
	// See proc_pid_stat(5): utime and stime are the 12th and 13th fields after the command's name.
	const tick = 10 * time.Millisecond
	stat := string(Must(os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.Process.Pid))))
	fields := strings.Fields(stat[strings.LastIndex(stat, ")")+1:])
	return time.Duration(Must(strconv.Atoi(fields[11]))+Must(strconv.Atoi(fields[12]))) * tick
}

func roundOf(s *benchServer, l load, decisionsPerRequest float64) round {
	return func() float64 {
		requests, _ := l.send(s.tb, *roundSeconds)
		return requests * decisionsPerRequest
	}
}

// crossingEvaluations ask for a key whose owner admits the guest's account and its workload.
func (s *benchServer) crossingEvaluations() load {
	const key = "arn:trustee::lab:kbs/key/weights"
	guest := role("guest", "acme", servertest.Pin)
	guest["access_policy"] = `request.action == "kbs:GetKey"`
	s.apply(object{
		"accounts": []object{{"id": "lab"}},
		"roles":    []object{guest},
		"resources": []object{{
			"arn":          key,
			"policy":       `principal.account == "acme" && ` + servertest.Pin,
			"accept_risks": []string{"simulated"},
		}},
	})
	return s.evaluations([]string{s.token("vm", "guest")}, key)
}

// boundEvaluations show the token of an API key, whose rights come from a binding.
func (s *benchServer) boundEvaluations() load {
	s.apply(object{
		"principals": []object{{"id": "app", "account_id": "acme", "principal_type": "service"}},
		"roles":      []object{{"id": "bound", "account_id": "acme", "access_policy": `resource.tags.tier == "model"`}},
		"bindings":   []object{{"id": "app-bound", "principal_id": "app", "role_id": "bound", "scope": "account/acme"}},
	})
	scopes := []string{"kbs:GetKey"}
	var key object
	body := object{"principal_id": "app", "scopes": scopes}
	create := apiclient.Call{Method: http.MethodPost, Path: "/api-keys", Body: body, Into: &key}
	NoError(s.tb, s.root.Do(s.tb.Context(), create))
	app := Must(apiclient.New(s.url, nil, key["secret"].(string)))
	token := Must(app.Mint(s.tb.Context(), api.TokenRequest{Audience: "kbs", Scopes: scopes, TTLSeconds: 3600}))
	return s.evaluations([]string{token.AccessToken}, servertest.Key)
}

// assumeRoleRound counts the challenge too. A nonce works once, so wrk cannot repeat these requests.
func (s *benchServer) assumeRoleRound() round {
	const guests = 2000
	return func() float64 {
		s.tokens(guests)
		return guests
	}
}
