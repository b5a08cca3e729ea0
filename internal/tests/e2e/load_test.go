package e2e

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// This file generates load and measures it, for the benchmarks of the real binary.

var (
	rounds       = flag.Int("load.rounds", 5, "how many rounds each figure is the median of")
	roundSeconds = flag.Int("load.seconds", 2, "how long a round lasts")
)

type object = servertest.Object

const connections = 32

// background runs a server until the benchmark ends.
func background(tb testing.TB, address string, cmd *exec.Cmd) (url string) {
	NoError(tb, cmd.Start())
	tb.Cleanup(func() { _ = cmd.Wait() }) // its context has killed it
	Eventually(tb, cmd.Path+" listens", func() bool { return Listens(tb, address) })
	return "http://" + address
}

// inParallel returns so many values, which it produces on as many goroutines as there are connections.
func inParallel[T any](count int, produce func(i int) T) []T {
	values := make([]T, count)
	var working sync.WaitGroup
	for first := range connections {
		working.Go(func() {
			for i := first; i < count; i += connections {
				values[i] = produce(i)
			}
		})
	}
	working.Wait()
	return values
}

// A load is requests for wrk to post in turn.
type load struct {
	url string
	// file has one body on each line.
	file string
	// Each answer must contain wanted, and must not contain unwanted.
	wanted, unwanted string
}

func loadOf[T any](tb testing.TB, url string, bodies []T, wanted, unwanted string) load {
	var lines []byte
	for _, body := range bodies {
		lines = append(lines, Must(strictjson.Marshal(body))...)
		lines = append(lines, '\n')
	}
	file := filepath.Join(tb.TempDir(), "bodies")
	NoError(tb, os.WriteFile(file, lines, 0o600))
	return load{url: url, file: file, wanted: wanted, unwanted: unwanted}
}

// decisionLoad is a load whose decisions must all be allows, or all be denials.
func decisionLoad[T any](tb testing.TB, url string, bodies []T, allowed bool) load {
	return loadOf(tb, url, bodies, fmt.Sprint(`"allowed":`, allowed), fmt.Sprint(`"allowed":`, !allowed))
}

// A figure is a rate a second, and the 99th percentile of the time to an answer, in milliseconds.
type figure struct{ rate, p99 float64 }

func (f figure) String() string { return fmt.Sprintf("%7.0f/s %6.2f ms", f.rate, f.p99) }

// A measurement does some work for one round.
type measurement func(testing.TB) figure

// run is a [measurement].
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
	return requests, figure{rate: requests / microseconds * 1e6, p99: p99 / 1000}
}

// alternate runs the measurements in turn, once to warm up and then for each round, and returns their medians.
func alternate(tb testing.TB, measurements ...measurement) []figure {
	rates := make([][]float64, len(measurements))
	p99s := make([][]float64, len(measurements))
	for range *rounds + 1 {
		for i, measure := range measurements {
			syscall.Sync() // so that none pays for the files of the one before
			f := measure(tb)
			rates[i] = append(rates[i], f.rate)
			p99s[i] = append(p99s[i], f.p99)
		}
	}
	var medians []figure
	for i := range measurements {
		medians = append(medians, figure{rate: median(rates[i][1:]), p99: median(p99s[i][1:])})
	}
	return medians
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// repeatedly measures work that so many goroutines do again and again.
func repeatedly(goroutines int, work func()) measurement {
	return func(testing.TB) figure {
		began := time.Now()
		deadline := began.Add(time.Duration(*roundSeconds) * time.Second)
		byGoroutine := inParallel(goroutines, func(int) []time.Duration { return timeUntil(deadline, work) })
		times := slices.Concat(byGoroutine...)
		slices.Sort(times)
		return figure{
			rate: float64(len(times)) / time.Since(began).Seconds(),
			p99:  times[len(times)*99/100].Seconds() * 1000,
		}
	}
}

// timeUntil repeats work until the deadline, and returns how long it took each time.
func timeUntil(deadline time.Time, work func()) []time.Duration {
	var times []time.Duration
	for start := time.Now(); start.Before(deadline); start = time.Now() {
		work()
		times = append(times, time.Since(start))
	}
	return times
}
