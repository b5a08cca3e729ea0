package server

import (
	"context"
	"io/fs"
	"math"
	"os"
	"path"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// Between collections garbage may gather to three times the heap, within these bounds.
const leastHeadroom, ampleHeadroom = 64 << 20, 896 << 20

// PaceCollector has the garbage collector of this process run seldom on a small heap, and when a large one has grown by
// half, or sooner near a limit on memory. Go's default runs it hundreds of times a second on the one, and doubles the
// other. Until ctx ends, it also gives the garbage back whenever a busy spell is over. It does nothing if GOGC is set.
func PaceCollector(ctx context.Context) {
	if os.Getenv("GOGC") == "" {
		setHeadroom()
		go releaseWhenIdle(ctx, time.After)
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
	if limit := memoryLimit(os.DirFS("/")); limit > 0 && os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(limit / 4 * 3)
	}
	runtime.AddCleanup(new(*byte), func(struct{}) { setHeadroom() }, struct{}{}) // after the next collection
}

// memoryLimit returns the least of the limits on this process and its control group, or zero.
func memoryLimit(root fs.FS) int64 {
	var limits []int64
	if data := new(syscall.Rlimit); syscall.Getrlimit(syscall.RLIMIT_DATA, data) == nil && data.Cur < math.MaxInt64 {
		limits = append(limits, int64(data.Cur)/3*2) // it counts address space too
	}
	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // what cannot be read sets no limit
	_, own, _ := strings.Cut(string(groups), "0::")
	for _, file := range []string{strings.TrimSpace(own) + "/memory.max", "memory/memory.limit_in_bytes"} {
		text, _ := fs.ReadFile(root, path.Join("sys/fs/cgroup", file))
		if limit, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil {
			limits = append(limits, limit)
		}
	}
	if limits == nil {
		return 0
	}
	return slices.Min(limits)
}

// releaseWhenIdle waits for garbage in proportion to the heap, since that is what a collection costs. Taking
// memory back slows requests, so after the garbage of the start it also waits for a long pause.
func releaseWhenIdle(ctx context.Context, after func(time.Duration) <-chan time.Time) {
	const idlePerSecond, leastGarbage, longPause = 256 << 10, 8 << 20, 30 * time.Second
	for pause, before, released := time.Second, uint64(0), uint64(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-after(pause):
		}
		allocated := heapMetric("allocs")
		if allocated-before < idlePerSecond*uint64(pause.Seconds()) {
			if pause = longPause; allocated-released > max(leastGarbage, heapMetric("live")/2) {
				released = allocated
				debug.FreeOSMemory()
			}
		}
		before = allocated
	}
}
