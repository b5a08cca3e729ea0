package server

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// The garbage that may gather between collections: at least the one, and up to the other three times the heap.
const leastHeadroom, ampleHeadroom = 64 << 20, 512 << 20

// PaceCollector has the garbage collector of this process run seldom on a small heap, and when a large one has grown by
// half. Go's default runs it hundreds of times a second on the one, and doubles the other. Until ctx ends, it also
// gives the garbage back to the system whenever a busy spell is over. It does nothing if GOGC is set.
func PaceCollector(ctx context.Context) {
	if os.Getenv("GOGC") == "" {
		setHeadroom()
		go releaseWhenIdle(ctx, time.Tick(time.Second))
	}
}

func heapMetric(name string) uint64 {
	sample := []metrics.Sample{{Name: "/gc/heap/" + name + ":bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

func setHeadroom() {
	const smallestHeap = 4 << 20 // Go's own, which it scales by the percentage too
	heap := max(heapMetric("live"), smallestHeap)
	debug.SetGCPercent(int(100 * max(leastHeadroom, min(3*heap, ampleHeadroom), heap/2+1) / heap))
	runtime.AddCleanup(new(*byte), func(struct{}) { setHeadroom() }, struct{}{}) // after the next collection
}

// releaseWhenIdle waits for garbage in proportion to the heap, since that is what a collection costs.
func releaseWhenIdle(ctx context.Context, ticks <-chan time.Time) {
	const idleTick, leastGarbage = 1 << 20, 8 << 20
	for before, released := uint64(0), uint64(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		allocated := heapMetric("allocs")
		if allocated-before < idleTick && allocated-released > max(leastGarbage, heapMetric("live")/2) {
			released = allocated
			debug.FreeOSMemory()
		}
		before = allocated
	}
}
