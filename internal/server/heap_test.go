package server

import (
	"runtime"
	"testing"
	"testing/fstest"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestTheCollectorFollowsTheHeap(t *testing.T) {
	percentAfterCollection := func() uint64 {
		runtime.GC()
		return readRuntimeMetric("/gc/gogc:percent")
	}
	tuneCollector()
	large := make([]byte, 1100<<20)
	Eventually(t, "a large heap may not double", func() bool { return percentAfterCollection() < 100 })
	runtime.KeepAlive(large)
	Eventually(t, "a small heap may more than triple", func() bool { return percentAfterCollection() > 200 })
}

func TestGarbageIsReleasedOnceWhenTheProcessBecomesIdle(t *testing.T) {
	forcedCollections := func() uint64 { return readRuntimeMetric("/gc/cycles/forced:gc-cycles") }
	runtime.GC()
	before := forcedCollections()
	ticks := make(chan time.Time)
	go releaseWhenIdle(t.Context(), func(time.Duration) <-chan time.Time { return ticks })

	runtime.KeepAlive(make([]byte, 100<<20))
	Eventually(t, "it collects once nothing more is allocated", func() bool {
		ticks <- time.Time{}
		return forcedCollections() > before
	})
	for range 5 {
		ticks <- time.Time{}
	}
	if collections := forcedCollections() - before; collections != 1 {
		t.Errorf("it collected %d times after one busy period, want once", collections)
	}
}

func TestTheLimitOfAControlGroupIsFound(t *testing.T) {
	cases := []struct {
		name       string
		membership string
		file       string
		content    string
		want       int64
	}{
		{name: "a container", membership: "0::/\n", file: "memory.max", content: "1000\n", want: 1000},
		{
			name:       "a systemd unit",
			membership: "0::/system.slice/vouchsafe.service\n",
			file:       "system.slice/vouchsafe.service/memory.max",
			content:    "2000\n",
			want:       2000,
		},
		{
			name:       "cgroup v1",
			membership: "4:memory:/\n",
			file:       "memory/memory.limit_in_bytes",
			content:    "3000\n",
			want:       3000,
		},
		{
			name:       "no limit",
			membership: "0::/\n",
			file:       "memory.max",
			content:    "max\n",
			want:       memoryLimit(fstest.MapFS{}),
		},
	}
	for _, c := range cases {
		root := fstest.MapFS{
			"proc/self/cgroup":        {Data: []byte(c.membership)},
			"sys/fs/cgroup/" + c.file: {Data: []byte(c.content)},
		}
		if got := memoryLimit(root); got != c.want {
			t.Errorf("%s: the limit is %d, want %d", c.name, got, c.want)
		}
	}
}
