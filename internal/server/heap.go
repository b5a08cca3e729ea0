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

// This file tunes Go's garbage collector. By default it runs whenever the heap has doubled: hundreds of times
// a second on a small heap, and at the cost of twice the memory on a large one.

// The headroom is how much garbage may gather between two collections. It is headroomFactor times the live heap,
// within minHeadroom and maxHeadroom, but always more than half of the live heap.
const (
	headroomFactor = 2.5
	minHeadroom    = 64 << 20
	maxHeadroom    = 896 << 20

	// goMinHeap is the Go runtime's smallest heap, which it also scales by the GC percentage.
	goMinHeap = 4 << 20
)

// These say when garbage is returned to the operating system.
const (
	// idleBytesPerSecond is the rate of allocation below which the process counts as idle.
	idleBytesPerSecond = 256 << 10
	// minGarbageToRelease is the least garbage that is worth a forced collection.
	minGarbageToRelease = 8 << 20
	// startupIdlePeriod is short, so that the garbage of loading the store is returned soon.
	startupIdlePeriod = time.Second
	// idlePeriod applies afterwards. It is long, because getting memory back from the system slows requests.
	idlePeriod = 30 * time.Second
)

// TuneGarbageCollector makes this process collect garbage seldom on a small heap, and on a large one when it has
// grown by half, or sooner near a memory limit. Until ctx ends, it also returns garbage to the operating system
// whenever the process becomes idle. It does nothing if GOGC is set.
func TuneGarbageCollector(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	tuneCollector()
	go releaseWhenIdle(ctx, time.After)
}

// tuneCollector sets the collector's targets, and runs again after each collection.
func tuneCollector() {
	debug.SetGCPercent(gcPercent(liveHeapBytes()))

	// Collect more often from three quarters of the limit on, rather than be killed at the limit.
	limit := memoryLimit(os.DirFS("/"))
	if limit > 0 && os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(limit / 4 * 3)
	}

	// Nothing refers to the sentinel, so the next collection frees it and runs its cleanup. It contains a pointer
	// because the runtime may batch tiny objects that have none, and then never run their cleanups.
	sentinel := new(*byte)
	runtime.AddCleanup(sentinel, func(struct{}) { tuneCollector() }, struct{}{})
}

// gcPercent returns the headroom as a percentage of the live heap, which is the unit of GOGC.
func gcPercent(liveHeap uint64) int {
	heap := max(liveHeap, goMinHeap)
	headroom := min(uint64(headroomFactor*float64(heap)), maxHeadroom)
	headroom = max(headroom, minHeadroom, heap/2+1)
	return int(100 * headroom / heap)
}

// memoryLimit returns the lowest of the limits on this process and its control group, or zero if there is none.
func memoryLimit(root fs.FS) int64 {
	limits := cgroupLimits(root)
	var data syscall.Rlimit
	err := syscall.Getrlimit(syscall.RLIMIT_DATA, &data)
	if err == nil && data.Cur < math.MaxInt64 {
		// This limit also counts address space that is not in use, so take only two thirds of it.
		limits = append(limits, int64(data.Cur)/3*2)
	}
	if len(limits) == 0 {
		return 0
	}
	return slices.Min(limits)
}

// cgroupLimits returns the memory limits of cgroup v2 and v1. A file that cannot be read, or that contains
// no number, sets no limit.
func cgroupLimits(root fs.FS) []int64 {
	const v2LinePrefix = "0::"
	membership, _ := fs.ReadFile(root, "proc/self/cgroup")
	_, v2Group, _ := strings.Cut(string(membership), v2LinePrefix)
	v2File := path.Join("sys/fs/cgroup", strings.TrimSpace(v2Group), "memory.max")
	const v1File = "sys/fs/cgroup/memory/memory.limit_in_bytes"

	var limits []int64
	for _, file := range []string{v2File, v1File} {
		text, _ := fs.ReadFile(root, file)
		limit, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
		if err == nil {
			limits = append(limits, limit)
		}
	}
	return limits
}

// releaseWhenIdle returns garbage to the operating system after each period in which the process was idle.
// after is [time.After], except in tests.
func releaseWhenIdle(ctx context.Context, after func(time.Duration) <-chan time.Time) {
	period := startupIdlePeriod
	var allocatedAtLastCheck, allocatedAtLastRelease uint64
	for {
		select {
		case <-ctx.Done():
			return
		case <-after(period):
		}
		allocated := allocatedBytes()
		idle := allocated-allocatedAtLastCheck < idleBytesPerSecond*uint64(period.Seconds())
		allocatedAtLastCheck = allocated
		if !idle {
			continue
		}
		period = idlePeriod

		// A collection costs in proportion to the live heap, so wait for garbage in proportion to that too.
		garbage := allocated - allocatedAtLastRelease
		if garbage > max(minGarbageToRelease, liveHeapBytes()/2) {
			allocatedAtLastRelease = allocated
			debug.FreeOSMemory()
		}
	}
}

// liveHeapBytes returns how much survived the last collection.
func liveHeapBytes() uint64 {
	return readRuntimeMetric("/gc/heap/live:bytes")
}

// allocatedBytes returns how much the process has allocated since it started.
func allocatedBytes() uint64 {
	return readRuntimeMetric("/gc/heap/allocs:bytes")
}

func readRuntimeMetric(name string) uint64 {
	sample := []metrics.Sample{{Name: name}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}
