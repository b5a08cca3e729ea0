package iam_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/etcdtest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// BenchmarkRevokingBesideAManifest has one tenant revoke in every way, without
// a pause, for as long as another applies 4,000 principals against 500 roles.
func BenchmarkRevokingBesideAManifest(b *testing.B) {
	b.Run("bolt", func(b *testing.B) { revokeBesideManifests(b, Start(b)) })
	b.Run("etcd", func(b *testing.B) {
		const mostBytes = 8 << 20 // by default etcd takes about 2,000 objects at once
		members := etcdtest.Start(b, 1, fmt.Sprint("--max-request-bytes=", mostBytes))
		allowLarge := func(c *config.Config) { c.Store.MaxRequestBytes = mostBytes }
		revokeBesideManifests(b, Start(b, OnEtcd(b, members.URLs()), allowLarge))
	})
}

func revokeBesideManifests(b *testing.B, s *Server) {
	for _, account := range []string{"large", "small"} {
		s.Create("accounts", Object{"id": account})
	}
	large := s.User("large-admin", "large", "AccountAdmin account/large").Token()
	small := s.User("small-admin", "small", "AccountAdmin account/small").Token()
	s.User("worker", "small")
	s.Create("reference-sets", Object{"id": "images", "account_id": "small"})
	var roles []Object
	for i := range 500 {
		trust := fmt.Sprintf(`principal.account == "large" && principal.name == "team-%d"`, i)
		roles = append(roles, Object{
			"id": fmt.Sprint("r", i), "account_id": "large", "trust_policy": trust, "access_policy": "true",
		})
	}
	s.Call("POST", "/apply", Object{"manifest": Object{"roles": roles}}, large).Want(200)

	var waits, longest, applies []float64
	for round := 0; b.Loop(); round++ {
		var principals []Object
		for i := range 4000 {
			principals = append(principals, Object{"id": fmt.Sprint("p", round, "-", i), "account_id": "large"})
		}
		body := string(Must(strictjson.Marshal(Object{"manifest": Object{"principals": principals}})))
		began := time.Now()
		applied := make(chan Answer, 1)
		go func() { applied <- s.Call("POST", "/apply", body, large) }()
		var during []float64
		for len(applied) == 0 {
			during = append(during, timeRevocations(s, small)...)
		}
		(<-applied).Want(200)
		applies = append(applies, milliseconds(began))
		longest = append(longest, slices.Max(during))
		waits = append(waits, during...)
	}
	b.ReportMetric(quantile(waits, 0.5), "median-ms")
	b.ReportMetric(quantile(longest, 0.5), "longest-of-a-round-ms")
	b.ReportMetric(slices.Max(longest), "longest-ms")
	b.ReportMetric(quantile(applies, 0.5), "apply-ms")
}

// timeRevocations gives access and takes it away in each way, and returns how long each call took.
// It times the giving too, so that no wait hides in it.
func timeRevocations(s *Server, token string) (times []float64) {
	for _, call := range []struct {
		request string
		body    any
		status  int
	}{
		{"POST /revocations", Object{"account_id": "small", "claim": "principal", "value": "worker"}, 201},
		{"POST /api-keys", Object{"id": "spare", "principal_id": "worker"}, 201},
		{"DELETE /api-keys/spare", nil, 204},
		{"PATCH /principals/worker", Object{"enabled": false}, 200},
		{"PATCH /principals/worker", Object{"enabled": true}, 200},
		{"PATCH /reference-sets/images", Object{"releases": []Object{v1(Object{"revoked": false})}}, 200},
		{"PATCH /reference-sets/images", Object{"releases": []Object{v1(Object{"revoked": true})}}, 200},
	} {
		method, path, _ := strings.Cut(call.request, " ")
		began := time.Now()
		s.Call(method, path, call.body, token).Want(call.status)
		times = append(times, milliseconds(began))
	}
	return times
}

func milliseconds(since time.Time) float64 { return time.Since(since).Seconds() * 1000 }

func quantile(values []float64, q float64) float64 {
	return slices.Sorted(slices.Values(values))[int(q*float64(len(values)))]
}
