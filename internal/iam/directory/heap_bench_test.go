package directory

import (
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// These benchmarks compare the live heap of [Role] and [resourceIndex] with that of plain maps.
// Run them with -benchtime 1x.

const (
	benchRoles     = 10_000
	benchResources = 100_000
)

func liveHeap() float64 {
	runtime.GC()
	runtime.GC() // which also empties the pools
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// reportHeap reports how much memory the result of build keeps alive, and how long a collection then takes.
func reportHeap(b *testing.B, build func() any) {
	for b.Loop() {
		before := liveHeap()
		built := build()
		b.ReportMetric((liveHeap()-before)/1e6, "live-MB")
		began := time.Now()
		runtime.GC()
		b.ReportMetric(time.Since(began).Seconds()*1000, "gc-ms")
		runtime.KeepAlive(built)
	}
}

// benchRole returns a role that pins an image of its own, and may read the keys of one team.
func benchRole(n int) *object.Role {
	const trust = `{"statements": [{"effect": "Allow", "when": "env.measurement == '%096d' && !env.debug"}]}`
	const permissions = `{"statements": [{"effect": "Allow", "actions": ["kbs:GetKey"],
		"resources": ["arn:trustee::acme:kbs/key/team-%d/*"]}]}`
	return &object.Role{
		Meta:         object.Meta{ID: fmt.Sprint("role-", n)},
		AccountID:    "acme",
		TrustPolicy:  fmt.Appendf(nil, trust, n),
		AccessPolicy: fmt.Appendf(nil, permissions, n),
	}
}

func BenchmarkHeapOfRoles(b *testing.B) {
	// Filling the cache of compiled policies first keeps it out of the figures.
	for n := range benchRoles {
		testkit.Must(benchRole(n).Compile("", object.PolicyNames{}))
	}
	b.Run("lazy", func(b *testing.B) {
		reportHeap(b, func() any {
			roles := map[string]*Role{}
			for n := range benchRoles {
				o := benchRole(n)
				roles[o.ID] = testkit.Must(newLazyRole(o, "", object.PolicyNames{}))
			}
			return roles
		})
	})
	b.Run("compiled", func(b *testing.B) {
		reportHeap(b, func() any {
			roles := map[string]*sts.Role{}
			for n := range benchRoles {
				o := benchRole(n)
				roles[o.ID] = testkit.Must(o.Compile("", object.PolicyNames{}))
			}
			return roles
		})
	})
}

// benchResource returns a resource with two tags, decoded from JSON as a stored one is.
func benchResource(n int) (name string, r *sts.Resource) {
	const document = `{"created_by": "broker", "tags": {"team": "team-%d", "stage": "production"}}`
	var o object.Resource
	testkit.Must(0, strictjson.UnmarshalOwn(fmt.Appendf(nil, document, n%100), &o))
	return fmt.Sprint("arn:trustee::acme:kbs/key/model-", n), testkit.Must(o.Compile(object.PolicyNames{}))
}

func BenchmarkHeapOfResources(b *testing.B) {
	b.Run("packed", func(b *testing.B) {
		reportHeap(b, func() any {
			index := newResourceIndex()
			for n := range benchResources {
				index.put(newResourceEntry(benchResource(n)))
			}
			return index
		})
	})
	b.Run("structs", func(b *testing.B) {
		reportHeap(b, func() any {
			resources := map[string]*sts.Resource{}
			for n := range benchResources {
				name, r := benchResource(n)
				resources[name] = r
			}
			return resources
		})
	})
}
