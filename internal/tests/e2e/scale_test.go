package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

var scale = flag.Int("load.roles", 100_000, "how many roles BenchmarkScale ends with; it has ten resources for each")

const (
	rolesPerTenant     = 100
	resourcesPerTenant = 10 * rolesPerTenant
)

func tenantID(tenant int) string { return fmt.Sprint("t", tenant) }

func tenantRole(tenant, n int) string { return fmt.Sprintf("t%d-%d", tenant, n) }

func tenantKey(tenant, n int) string { return fmt.Sprintf("arn:trustee::t%d:kbs/key/k%d", tenant, n) }

// addTenant gives each role a trust policy of its own, and each resource tags of its own.
func (s *benchServer) addTenant(tenant, resources int) {
	id := tenantID(tenant)
	var roles, keys []object
	for i := range rolesPerTenant {
		pin := fmt.Sprintf(`(%s || env.measurement == "%096x")`, servertest.Pin, tenant*rolesPerTenant+i)
		roles = append(roles, role(tenantRole(tenant, i), id, pin))
	}
	for i := range resources {
		tags := object{"tier": "model", "serial": fmt.Sprint(tenant, "-", i)}
		keys = append(keys, object{"arn": tenantKey(tenant, i), "tags": tags})
	}
	s.apply(object{
		"accounts":   []object{{"id": id}},
		"principals": []object{{"id": id, "account_id": id, "principal_type": "runtime"}},
		"roles":      roles,
		"resources":  keys,
	})
}

// randomEvaluations are by sessions of random roles, for random keys. Two such loads fit the cache of tokens.
func (s *benchServer) randomEvaluations(tenants, resources int) load {
	requests := inParallel(8000, func(int) api.EvaluateRequest {
		tenant := rand.N(tenants)
		token := s.token(tenantID(tenant), tenantRole(tenant, rand.N(rolesPerTenant)))
		return getKeyRequest(token, tenantKey(tenant, rand.N(resources)))
	})
	return decisionLoad(s.tb, s.url+"/authz/evaluate", requests, true)
}

// restart prints how long a start takes, and the memory after it.
func (s *benchServer) restart(label string) {
	peakWhileFilling := s.memory("VmHWM")
	NoError(s.tb, s.end(syscall.SIGTERM))
	began := time.Now()
	s.start()
	took := time.Since(began)
	time.Sleep(4 * time.Second)
	databaseMiB := Must(os.Stat(filepath.Join(s.dir, "vouchsafe.db"))).Size() >> 20
	fmt.Printf("%-38s database %5d MiB, peak while filling %5.0f MiB; ", label, databaseMiB, peakWhileFilling)
	fmt.Printf("start %5.2f s, peak %5.0f MiB, then resident %5.0f MiB, of which %5.0f are not files\n",
		took.Seconds(), s.memory("VmHWM"), s.memory("VmRSS"), s.memory("RssAnon"))
}

// BenchmarkScale compares a large installation with one of a hundred roles and a hundred resources.
func BenchmarkScale(b *testing.B) {
	small := startBenchServer(b)
	large := startBenchServer(b)
	tenants := *scale / rolesPerTenant
	fmt.Println()
	small.restart("empty")
	small.addTenant(0, 100)
	for tenant := range tenants {
		large.addTenant(tenant, resourcesPerTenant)
		added := tenant + 1
		if added == tenants/10 || added == tenants {
			large.restart(fmt.Sprintf("%d roles, %d resources", added*rolesPerTenant, added*resourcesPerTenant))
		}
	}

	defer func(usual int) { *roundSeconds = usual }(*roundSeconds)
	*roundSeconds *= 3 // so that each round has its share of the large heap's collections
	f := alternate(b,
		large.randomEvaluations(tenants, resourcesPerTenant).run,
		large.randomEvaluations(1, 100).run,
		small.randomEvaluations(1, 100).run,
		large.writes(),
		small.writes(),
	)
	compare := func(work string, onLarge, onSmall figure) {
		fmt.Printf("%-29s large %v, small %v: %.2f\n", work, onLarge, onSmall, onLarge.rate/onSmall.rate)
	}
	compare("evaluate, in any tenant:", f[0], f[2])
	compare("evaluate, the same 100 roles:", f[1], f[2])
	compare("write:", f[3], f[4])
	fmt.Printf("resident after that load: large %.0f MiB, small %.0f MiB\n",
		large.memory("VmRSS"), small.memory("VmRSS"))
}
