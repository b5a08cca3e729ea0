package server_test

import (
	"bytes"
	"fmt"
	"log/slog"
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

func pair(t *testing.T) (a, b *Server, members etcdtest.Cluster) {
	members = etcdtest.Start(t, 1)
	a = Start(t, OnEtcd(t, members.URLs())).Tenant()
	return a, a.Neighbour(), members
}

func TestNodesShareStateAndReadEachOthersRecords(t *testing.T) {
	t.Parallel()
	a, b, _ := pair(t)
	attestation := a.Attest(Healthy)
	token := b.Assume(attestation).Text("token")
	a.Assume(attestation).Want(401, "already spent")
	a.Evaluate(token).Allowed()
	denial := b.Evaluate(token, Object{"resource": "opaque"}).Denied()
	decision := fmt.Sprint("/decisions/", denial.Body["decision_id"])

	a.Create("principals", Object{"id": "alice", "account_id": "acme", "principal_type": "human"})
	a.Admin("PUT", "/principals/alice/password", Object{"password": "a long enough password"}).Want(204)
	for i := range 10 {
		[]*Server{a, b}[i%2].Call("POST", "/auth/login", Object{"username": "alice", "password": "wrong"}, "").Want(401)
	}
	b.Call("POST", "/auth/login", Object{"username": "alice", "password": "a long enough password"}, "").Want(429)

	draft := Object{"manifest": Object{"roles": []Object{{"id": "reader", "account_id": "acme"}}}}
	for want, answer := range map[string]Answer{
		"must register it": a.Admin("GET", decision, nil), `"hashes"`: a.Admin("GET", decision+"/proof", nil), "cross_account_denied": a.Admin("GET", "/denials", nil),
		`"locked_out":2`: a.Admin("POST", "/replay", draft),
	} {
		if !strings.Contains(answer.Want(200).Raw, want) || answer.Body["warnings"] != nil && strings.Contains(answer.Raw, "out of reach") {
			t.Errorf("want %s in %s", want, answer.Raw)
		}
	}
	seen := map[any]bool{}
	for next, pages := "", 0; pages == 0 || next != ""; pages++ {
		page := b.Admin("GET", fmt.Sprint("/audit?page_size=1&token=", Claims(token)["jti"], "&page_token=", next), nil)
		next, seen[page.IDs()] = page.Text("next_page_token"), true
	}
	if delete(seen, ""); len(seen) != 3 {
		t.Errorf("the two logs have %v", seen)
	}

	nodes := a.Admin("GET", "/nodes", nil).Body["nodes"].([]any)
	id := map[bool]any{true: nodes[0], false: nodes[1]}[nodes[0].(Object)["url"] == b.URL].(Object)["id"].(string)
	a.Admin("DELETE", "/nodes/"+id, nil).Want(409, "is serving")
	b.Close()
	WantError(t, server.WhileStopped(t.Context(), b.Config, slog.Default(), func(server.Stopped) error { return nil }), "in use by node")
	a.Admin("GET", decision, nil).Want(503, "node "+id+" are out of reach")
	for _, answer := range []Answer{a.Admin("GET", "/audit", nil), a.Admin("GET", "/denials", nil), a.Admin("POST", "/replay", draft)} {
		answer.Want(200, "node "+id+" are out of reach")
	}
	a.Admin("DELETE", "/nodes/"+id, nil).Want(204)
	if warnings := a.Admin("GET", "/audit", nil).Body["warnings"]; warnings != nil {
		t.Error(warnings)
	}
}

func TestAStaleNodeAnswers503AndRecovers(t *testing.T) {
	t.Parallel()
	a, b, members := pair(t)
	token := a.Session()
	members[0].Freeze()
	b.Evaluate(token).Allowed() // so it makes no call to etcd
	b.Clock.Advance(11 * time.Second)
	b.Evaluate(token).Want(503, "not current")
	b.Call("GET", "/ready", nil, "").Want(503)
	if text := b.Call("GET", "/metrics", nil, "").Raw; !strings.Contains(text, "vouchsafe_ready 0") || !strings.Contains(text, "vouchsafe_staleness_seconds 11") {
		t.Error(text)
	}
	members[0].Signal(syscall.SIGCONT)
	Eventually(t, "it is ready", func() bool { return b.Call("GET", "/ready", nil, "").Status == 200 })
	b.Evaluate(token).Allowed()
}

func TestALargeApplyIsWholeOrRefusedBeforehand(t *testing.T) {
	t.Parallel()
	a, b, _ := pair(t)
	apply := func(count int) Answer {
		var resources []Object
		for i := range count {
			resources = append(resources, Object{"arn": fmt.Sprint(Key, i)})
		}
		return a.Admin("POST", "/apply", Object{"manifest": Object{"resources": resources}})
	}
	apply(5000).Want(400, "limit_exceeded", "etcd's limit", "nothing was changed")
	if strings.Contains(AuditText(a.Path()), "iam:CreateResource") || b.Admin("GET", "/resources", nil).IDs() != "" {
		t.Error("the refused change has left something")
	}
	if apply(1000).Want(200); strings.Count(b.Admin("GET", "/resources?page_size=1000", nil).IDs(), "arn:") != 1000 {
		t.Error("the other node lacks some")
	}
	// An object that fits can be changed, although its old version is kept too.
	a.Create("resources", Object{"arn": Key, "attributes": Object{"large": strings.Repeat("x", 1400<<10)}})
	b.Patch("/resources/"+Key, Object{"description": "changed"})
}

func TestABackupMovesFromBoltToEtcdAndBack(t *testing.T) {
	t.Parallel()
	first := Start(t).Tenant()
	attestation := first.Attest(Healthy)
	revoked, token := first.Assume(attestation).Text("token"), first.Session()
	first.Create("revocations", Object{"claim": "jti", "value": Claims(revoked)["jti"]})
	first.Create("resources", Object{"arn": Key})
	first.Admin("PUT", "/secrets/"+Key, Object{"value": "the secret"}).Want(204)
	first.Config.Crypto.MasterKeyFile = first.Path(server.MasterKeyFile)

	members, from := etcdtest.Start(t, 1), first
	for _, store := range []config.Store{{Backend: "etcd", Endpoints: members.URLs()}, {Backend: "bolt"}} {
		file := []byte(from.Admin("GET", "/backup", nil).Want(200).Raw)
		from = from.Neighbour(func(c *config.Config) {
			c.Store.Backend, c.Store.Endpoints = store.Backend, store.Endpoints
			restore := func(c *config.Config, file []byte) error {
				_, err := server.Restore(t.Context(), c, slog.Default(), first.Clock.Now, bytes.NewReader(file))
				return err
			}
			flipped, other := bytes.Clone(file), *c
			flipped[len(file)/2] ^= 1
			for _, damaged := range [][]byte{nil, flipped, file[:len(file)-1], file[:len(file)/2], append(bytes.Clone(file), file...)} {
				WantError(t, restore(c, damaged), "damaged")
			}
			other.Crypto.MasterKeyFile, other.Crypto.MasterPassphrase = "", "not the master key"
			WantError(t, restore(&other, file), "wrong master key")
			NoError(t, restore(c, file)) // so none of those has written anything
			WantError(t, restore(c, file), "not empty")
		})
		from.Evaluate(revoked).Want(401, "revoked")
		from.Assume(attestation).Want(401, "already spent")
		from.Call("GET", "/secrets/"+Key, nil, token).Want(200)
		from.Admin("GET", "/roles/reader", nil).Want(200)
	}
	first.Clock.Advance(time.Hour)
	if left := from.Admin("GET", "/revocations", nil).IDs(); left != "" {
		t.Errorf("%s has outlived its token", left)
	}
}
