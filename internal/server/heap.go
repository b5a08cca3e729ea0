package server

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// leastHeadroom is how much garbage may gather between collections, however small the heap.
const leastHeadroom = 32 << 20

// PaceCollector has the garbage collector of this process run when the heap has grown by half, and
// by 32 MiB. Go's default runs it hundreds of times a second on a small heap, and doubles a large one.
// It does nothing if GOGC is set.
func PaceCollector() {
	if os.Getenv("GOGC") != "" {
		return
	}
	const smallestHeap = 4 << 20 // Go's own, which it scales by the percentage too
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(int(max(50, 100*leastHeadroom/max(live[0].Value.Uint64(), smallestHeap))))
	runtime.AddCleanup(new(*byte), func(struct{}) { PaceCollector() }, struct{}{}) // after the next collection
}
