package server_test

import (
	"bytes"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/etcdtest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestNodesShareStateAndReadEachOthersRecords(t *testing.T) {
	t.Parallel()
	a, b, _ := startTwoNodes(t)
	evidence := a.Attest(Healthy)
	token := b.Assume(evidence).Text("token")
	a.Assume(evidence).Want(401, "already spent")
	a.Evaluate(token).Allowed()
	denial := b.Evaluate(token, Object{"resource": "opaque"}).Denied()
	decision := "/decisions/" + denial.Text("decision_id")

	wantSharedLockout(a, b)

	draft := Object{"manifest": Object{"roles": []Object{{"id": "reader", "account_id": "acme"}}}}
	for want, answer := range map[string]Answer{
		"must register it":     a.Admin("GET", decision, nil),
		`"hashes"`:             a.Admin("GET", decision+"/proof", nil),
		"cross_account_denied": a.Admin("GET", "/denials", nil),
		`"locked_out":2`:       a.Admin("POST", "/replay", draft),
	} {
		answer.Want(200)
		if !strings.Contains(answer.Raw, want) {
			t.Errorf("the other node's record is missing: want %s in %s", want, answer.Raw)
		}
		if answer.Body["warnings"] != nil && strings.Contains(answer.Raw, "out of reach") {
			t.Errorf("a running node is reported as out of reach: %s", answer.Raw)
		}
	}
	if records := recordsOfToken(b, token); len(records) != 3 {
		t.Errorf("paging through both logs gives %v, want 3 records", records)
	}

	id := nodeID(t, a, b)
	outOfReach := "node " + id + " are out of reach"
	a.Admin("DELETE", "/nodes/"+id, nil).Want(409, "is serving")
	b.Close()
	WantError(t, openAsStopped(t, b.Config), "in use by node")
	a.Admin("GET", decision, nil).Want(503, outOfReach)
	a.Admin("GET", "/audit", nil).Want(200, outOfReach)
	a.Admin("GET", "/denials", nil).Want(200, outOfReach)
	a.Admin("POST", "/replay", draft).Want(200, outOfReach)
	a.Admin("DELETE", "/nodes/"+id, nil).Want(204)
	if warnings := a.Admin("GET", "/audit", nil).Body["warnings"]; warnings != nil {
		t.Errorf("a forgotten node still causes warnings: %v", warnings)
	}
}

// wantSharedLockout checks that wrong passwords at two nodes count together.
func wantSharedLockout(a, b *Server) {
	const password = "a long enough password"
	login := func(node *Server, password string) Answer {
		return node.Call("POST", "/auth/login", Object{"username": "alice", "password": password}, "")
	}
	a.Create("principals", Object{"id": "alice", "account_id": "acme", "principal_type": "human"})
	a.Admin("PUT", "/principals/alice/password", Object{"password": password}).Want(204)
	for range 5 {
		login(a, "wrong").Want(401)
		login(b, "wrong").Want(401)
	}
	login(b, password).Want(429)
}

// recordsOfToken returns the ids of a token's audit records, which it reads one to a page.
func recordsOfToken(s *Server, token string) map[string]bool {
	ids := map[string]bool{}
	pageToken := ""
	for {
		path := fmt.Sprint("/audit?page_size=1&token=", Claims(token)["jti"], "&page_token=", pageToken)
		page := s.Admin("GET", path, nil)
		if id := page.IDs(); id != "" {
			ids[id] = true
		}
		pageToken = page.Text("next_page_token")
		if pageToken == "" {
			return ids
		}
	}
}

func TestAStaleNodeAnswers503AndRecovers(t *testing.T) {
	t.Parallel()
	a, b, members := startTwoNodes(t)
	token := a.Session()
	members[0].Freeze()
	b.Evaluate(token).Allowed() // This shows that a decision makes no call to etcd.
	b.Clock.Advance(11 * time.Second)
	b.Evaluate(token).Want(503, "not current")
	b.Call("GET", "/ready", nil, "").Want(503)
	metrics := scrapeMetrics(b)
	for _, want := range []string{"vouchsafe_ready 0", "vouchsafe_staleness_seconds 11"} {
		if !strings.Contains(metrics, want) {
			t.Errorf("the metrics of a stale node lack %s:\n%s", want, metrics)
		}
	}
	members[0].Signal(syscall.SIGCONT)
	Eventually(t, "it is ready", func() bool { return isReady(b) })
	b.Evaluate(token).Allowed()
}

func TestALargeApplyIsCompleteOrRefusedBeforehand(t *testing.T) {
	t.Parallel()
	a, b, _ := startTwoNodes(t)
	apply := func(count int) Answer {
		var resources []Object
		for i := range count {
			resources = append(resources, Object{"arn": fmt.Sprint(Key, i)})
		}
		return a.Admin("POST", "/apply", Object{"manifest": Object{"resources": resources}})
	}
	apply(5000).Want(400, "limit_exceeded", "etcd's limit", "nothing was changed")
	if strings.Contains(AuditText(a.Path()), "iam:CreateResource") {
		t.Error("the refused change has left an audit record")
	}
	if b.Admin("GET", "/resources", nil).IDs() != "" {
		t.Error("the refused change has left a resource")
	}

	apply(1000).Want(200)
	listed := b.Admin("GET", "/resources?page_size=1000", nil).IDs()
	if count := strings.Count(listed, "arn:"); count != 1000 {
		t.Errorf("the other node has %d of 1000 resources", count)
	}
	// An object that fits can be changed, although its old version is kept too.
	a.Create("resources", Object{"arn": Key, "attributes": Object{"large": strings.Repeat("x", 1400<<10)}})
	b.Patch("/resources/"+Key, Object{"description": "changed"})
}

func TestABackupMovesFromBoltToEtcdAndBack(t *testing.T) {
	t.Parallel()
	first := Start(t).Tenant()
	evidence := first.Attest(Healthy)
	revoked := first.Assume(evidence).Text("token")
	token := first.Session()
	first.Create("revocations", Object{"claim": "jti", "value": Claims(revoked)["jti"]})
	first.Create("resources", Object{"arn": Key})
	first.Admin("PUT", "/secrets/"+Key, Object{"value": "the secret"}).Want(204)
	first.Config.Crypto.MasterKeyFile = first.Path(server.MasterKeyFile)

	members := etcdtest.Start(t, 1)
	current := first
	for _, target := range []config.Store{{Backend: "etcd", Endpoints: members.URLs()}, {Backend: "bolt"}} {
		file := downloadBackup(current)
		current = current.Neighbour(func(c *config.Config) {
			c.Store.Backend = target.Backend
			c.Store.Endpoints = target.Endpoints
			wantBadRestoresRefused(t, first, c, file)
			NoError(t, restore(t, first, c, file)) // This shows that none of those has written anything.
			WantError(t, restore(t, first, c, file), "not empty")
		})
		current.Evaluate(revoked).Want(401, "revoked")
		current.Assume(evidence).Want(401, "already spent")
		current.Call("GET", "/secrets/"+Key, nil, token).Want(200)
		current.Admin("GET", "/roles/reader", nil).Want(200)
	}
	first.Clock.Advance(time.Hour)
	if left := current.Admin("GET", "/revocations", nil).IDs(); left != "" {
		t.Errorf("the revocation %s has outlived its token", left)
	}
}

// wantBadRestoresRefused checks that damaged copies of a backup, and a wrong master key, are refused.
func wantBadRestoresRefused(t *testing.T, s *Server, c *config.Config, file []byte) {
	flipped := bytes.Clone(file)
	flipped[len(file)/2] ^= 1
	doubled := bytes.Repeat(file, 2)
	for _, damaged := range [][]byte{nil, flipped, file[:len(file)-1], file[:len(file)/2], doubled} {
		WantError(t, restore(t, s, c, damaged), "damaged")
	}
	wrongKey := *c
	wrongKey.Crypto.MasterKeyFile = ""
	wrongKey.Crypto.MasterPassphrase = "not the master key"
	WantError(t, restore(t, s, &wrongKey, file), "wrong master key")
}
