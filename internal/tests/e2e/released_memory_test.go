package e2e

import (
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/tests/compat"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// BenchmarkMemoryOfEachRelease gives this build and each release the same objects and load,
// and compares their resident memory.
func BenchmarkMemoryOfEachRelease(b *testing.B) {
	for _, release := range compat.Releases {
		released := measureMemory(b, release.Binary(b))
		current := measureMemory(b, thisBuild)
		fmt.Printf("\n%-36s %10s %10s %6s\n", "resident MiB", release, "this build", "ratio")
		for i, reading := range released {
			fmt.Printf("%-36s %10.0f %10.0f %6.2f\n",
				reading.when, reading.mib, current[i].mib, current[i].mib/reading.mib)
		}
	}
}

type memoryReading struct {
	when string
	mib  float64
}

func measureMemory(b *testing.B, binary string) []memoryReading {
	const tenants = 100
	server := startBenchServerOf(b, binary)
	restartAndSettle := func() {
		NoError(b, server.end(syscall.SIGTERM))
		server.start()
		// An idle server gives back the garbage of its start.
		time.Sleep(4 * time.Second)
	}

	restartAndSettle()
	readings := []memoryReading{{"empty", server.memory("VmRSS")}}
	for tenant := range tenants {
		server.addTenant(tenant, resourcesPerTenant)
	}
	restartAndSettle()
	readings = append(readings,
		memoryReading{"10,000 roles and 100,000 resources", server.memory("VmRSS")},
		memoryReading{"of that, not mapped files", server.memory("RssAnon")},
		memoryReading{"the peak of that start", server.memory("VmHWM")},
	)
	server.randomEvaluations(tenants, resourcesPerTenant).send(b, 10)
	return append(readings, memoryReading{"the peak under load", server.memory("VmHWM")})
}
