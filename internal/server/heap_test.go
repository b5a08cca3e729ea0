package server

import (
	"runtime"
	"runtime/metrics"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testkit"
)

func TestTheCollectorFollowsTheHeap(t *testing.T) {
	t.Setenv("GOGC", "")
	percent := func() uint64 {
		runtime.GC()
		sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
		metrics.Read(sample)
		return sample[0].Value.Uint64()
	}
	PaceCollector()
	large := make([]byte, 100<<20)
	Eventually(t, "a large heap may grow by half", func() bool { return percent() == 50 })
	runtime.KeepAlive(large)
	Eventually(t, "a small one by more", func() bool { return percent() > 100 })
}
