package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

var scale = flag.Int("load.roles", 100_000, "how many roles BenchmarkScale ends with; it has ten resources for each")

const rolesPerTenant = 100

func keyOf(tenant, n int) string { return fmt.Sprintf("arn:trustee::t%d:kbs/key/k%d", tenant, n) }

// addTenant gives each role a trust policy of its own, and each resource tags of its own.
func (s *subject) addTenant(n, resources int) {
	id := fmt.Sprint("t", n)
	var roles, keys []object
	for i := range rolesPerTenant {
		roles = append(roles, role(fmt.Sprint(id, "-", i), id, fmt.Sprintf(`(%s || env.measurement == "%096x")`, servertest.Pin, n*rolesPerTenant+i)))
	}
	for i := range resources {
		keys = append(keys, object{"arn": keyOf(n, i), "tags": object{"tier": "model", "serial": fmt.Sprint(n, "-", i)}})
	}
	s.apply(object{"accounts": []object{{"id": id}}, "principals": []object{{"id": id, "account_id": id, "principal_type": "runtime"}}, "roles": roles, "resources": keys})
}

// spread is sessions of random roles, that ask for random keys. Two such loads fit the cache of tokens.
func (s *subject) spread(tenants, resources int) load {
	return loadOf(s.tb, s.url+"/authz/evaluate", inParallel(8000, func(int) api.EvaluateRequest {
		n := rand.N(tenants)
		return question(s.token(fmt.Sprint("t", n), fmt.Sprint("t", n, "-", rand.N(rolesPerTenant))), keyOf(n, rand.N(resources)))
	}), `"allowed":true`, `"allowed":false`)
}

// writes registers one resource after another.
func (s *subject) writes() func(testing.TB) figure {
	return repeatedly(1, func() {
		Must(0, s.root.Do(s.tb.Context(), apiclient.Call{Method: http.MethodPost, Path: "/resources", Body: object{"arn": fmt.Sprint(servertest.Key, rand.Uint64())}}))
	})
}

// restart prints how long a start takes, and the memory after it.
func (s *subject) restart(size string) {
	peak := s.memory("VmHWM")
	NoError(s.tb, s.end(syscall.SIGTERM))
	began := time.Now()
	s.start()
	took := time.Since(began)
	time.Sleep(4 * time.Second)
	fmt.Printf("%-38s database %5d MiB, peak while filling %5.0f MiB; start %5.2f s, peak %5.0f MiB, then resident %5.0f MiB, of which %5.0f are not files\n", size,
		Must(os.Stat(filepath.Join(s.dir, "vouchsafe.db"))).Size()>>20, peak, took.Seconds(), s.memory("VmHWM"), s.memory("VmRSS"), s.memory("RssAnon"))
}

// BenchmarkScale compares a large installation with one of a hundred roles and a hundred resources.
func BenchmarkScale(b *testing.B) {
	small, large, tenants := startSubject(b), startSubject(b), *scale/rolesPerTenant
	fmt.Println()
	small.restart("empty")
	small.addTenant(0, 100)
	for n := range tenants {
		if large.addTenant(n, 10*rolesPerTenant); n+1 == tenants/10 || n+1 == tenants {
			large.restart(fmt.Sprintf("%d roles, %d resources", (n+1)*rolesPerTenant, (n+1)*10*rolesPerTenant))
		}
	}
	defer func(usual int) { *roundSeconds = usual }(*roundSeconds)
	*roundSeconds *= 3 // so that each round has its share of the large heap's collections
	f := alternate(b, large.spread(tenants, 10*rolesPerTenant).run, large.spread(1, 100).run, small.spread(1, 100).run, large.writes(), small.writes())
	fmt.Printf("evaluate, in any tenant:      large %v, small %v: %.2f\n", f[0], f[2], f[0].rate/f[2].rate)
	fmt.Printf("evaluate, the same 100 roles: large %v, small %v: %.2f\n", f[1], f[2], f[1].rate/f[2].rate)
	fmt.Printf("write:                        large %v, small %v: %.2f\n", f[3], f[4], f[3].rate/f[4].rate)
	fmt.Printf("resident after that load: large %.0f MiB, small %.0f MiB\n", large.memory("VmRSS"), small.memory("VmRSS"))
}
