package server

import (
	"runtime"
	"runtime/metrics"
	"testing"
	"testing/fstest"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestTheCollectorFollowsTheHeap(t *testing.T) {
	percent := func() uint64 {
		runtime.GC()
		sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
		metrics.Read(sample)
		return sample[0].Value.Uint64()
	}
	setHeadroom()
	large := make([]byte, 1100<<20)
	Eventually(t, "a large heap may not double", func() bool { return percent() < 100 })
	runtime.KeepAlive(large)
	Eventually(t, "a small one by more", func() bool { return percent() > 200 })
}

func TestGarbageIsGivenBackAfterABusySpell(t *testing.T) {
	forced := func() uint64 {
		sample := []metrics.Sample{{Name: "/gc/cycles/forced:gc-cycles"}}
		metrics.Read(sample)
		return sample[0].Value.Uint64()
	}
	runtime.GC()
	before, ticks := forced(), make(chan time.Time)
	go releaseWhenIdle(t.Context(), func(time.Duration) <-chan time.Time { return ticks })
	runtime.KeepAlive(make([]byte, 100<<20))
	Eventually(t, "it collects once nothing more is allocated", func() bool { ticks <- time.Time{}; return forced() > before })
	for range 5 {
		ticks <- time.Time{}
	}
	if collections := forced() - before; collections != 1 {
		t.Errorf("it collected %d times for one spell", collections)
	}
}

func TestTheLimitOfAControlGroupIsFound(t *testing.T) {
	for name, c := range map[string]struct {
		groups, file, text string
		want               int64
	}{
		"a container": {"0::/\n", "memory.max", "1000\n", 1000},
		"a unit":      {"0::/system.slice/vouchsafe.service\n", "system.slice/vouchsafe.service/memory.max", "2000\n", 2000},
		"version 1":   {"4:memory:/\n", "memory/memory.limit_in_bytes", "3000\n", 3000},
		"no limit":    {"0::/\n", "memory.max", "max\n", memoryLimit(fstest.MapFS{})},
	} {
		if got := memoryLimit(fstest.MapFS{"proc/self/cgroup": {Data: []byte(c.groups)}, "sys/fs/cgroup/" + c.file: {Data: []byte(c.text)}}); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
