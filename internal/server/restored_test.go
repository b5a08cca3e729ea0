package server_test

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/backup"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/etcdtest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// restoreNote is what a node writes in its audit log once it has accepted a restored store.
const restoreNote = "the store was restored"

// awaitReload returns once the nodes decide on a restored store. The clock stands still, so none of them has
// merely become stale.
func awaitReload(t *testing.T, nodes ...*Server) {
	t.Helper()
	for _, node := range nodes {
		Eventually(t, "the node has reloaded", func() bool {
			return strings.Contains(AuditText(node.Path()), restoreNote) && isReady(node)
		})
	}
	nodes[0].Clock.Advance(time.Second) // a nonce of the restore's own second is refused
}

func revisionOf(t *testing.T, client *clientv3.Client) int64 {
	return Must(client.Get(t.Context(), "any")).Header.Revision
}

func TestNodesReloadARestoredSnapshotWhateverItsRevision(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		flags []string
		// revisionLead is how far past the nodes' revision etcd gets before they reach it again.
		revisionLead int64
	}{
		"lower":  {revisionLead: -1000},
		"equal":  {},
		"higher": {revisionLead: 20},
		"bumped": {flags: etcdtest.Bump(1_000_000)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			members := etcdtest.Start(t, 1)
			relay := members[0].Relay(t)
			client := members.Client(t)
			a := Start(t, OnEtcd(t, []string{relay.URL})).Tenant()
			b := a.Neighbour()
			token := a.Session()
			snapshot := members.Snapshot(t)

			// All of this is lost.
			a.Create("accounts", Object{"id": "lost"})
			a.Create("revocations", Object{"claim": "principal", "value": "vm"})
			a.Admin("DELETE", "/roles/reader", nil).Want(204)
			a.Admin("POST", "/keys/rotate", Object{"delay_seconds": 0}).Want(200)
			ofLostKey := a.AdminToken()
			Eventually(t, "the other node has the key", func() bool {
				return b.Call("GET", "/accounts/lost", nil, ofLostKey).Status == 200
			})

			relay.Cut(etcdtest.Requests, etcdtest.Answers)
			target := revisionOf(t, client) + c.revisionLead
			members.Restore(t, snapshot, c.flags...)
			for revisionOf(t, client) < target {
				Must(client.Put(t.Context(), "elsewhere", ""))
			}
			relay.Heal()
			awaitReload(t, a, b)

			for _, node := range []*Server{a, b} {
				node.Evaluate(token).Allowed()
				node.Evaluate(node.Session()).Allowed()
				node.Call("GET", "/accounts", nil, ofLostKey).Want(401, "retired")
				node.Admin("GET", "/accounts/lost", nil).Want(404)
			}
			a.Create("revocations", Object{"claim": "principal", "value": "vm"})
			a.Evaluate(token).Want(401, "revoked")
			Eventually(t, "the other node refuses the token", func() bool { return b.Evaluate(token).Status == 401 })
			b.Admin("POST", "/keys/rotate", Object{"delay_seconds": 0}).Want(200)
			ofNewKey := b.AdminToken()
			Eventually(t, "the first node has the new key", func() bool {
				return a.Call("GET", "/accounts", nil, ofNewKey).Status == 200
			})
		})
	}
}

func TestWhatWasIssuedOrSpentBeforeARestoreStaysSo(t *testing.T) {
	t.Parallel()
	members := etcdtest.Start(t, 1)
	key := Must(jose.GenerateKey(jose.ES256))
	a := Start(t, OnEtcd(t, members.URLs())).Tenant()
	const password = "a long enough password"
	login := func(code string) Answer {
		return a.Call("POST", "/auth/login", Object{"username": "alice", "password": password, "totp": code}, "")
	}
	a.Create("principals", Object{"id": "alice", "account_id": "acme", "principal_type": "human"})
	a.Admin("PUT", "/principals/alice/password", Object{"password": password}).Want(204)
	alice := login("").Text("access_token")
	secret := a.Call("POST", "/auth/totp", Object{"password": password}, alice).Text("secret")
	code := func(ahead time.Duration) string { return Must(totp.GenerateCode(secret, a.Clock.Now().Add(ahead))) }
	a.Call("POST", "/auth/totp/confirm", Object{"totp": code(-30 * time.Second)}, alice).Want(204)
	attestWithKey := func() string {
		return a.AttestWith(Healthy, Object{"nonce": a.Nonce(), "tee-pubkey": key.Public.ForEncryption().JWK()})
	}
	prove := func() Object {
		return Object{"dpop": Must(key.Prove("POST", a.URL+"/sts/assume-role", "", a.Clock.Now()))}
	}
	snapshot := members.Snapshot(t)

	evidence := attestWithKey()
	proof := prove()
	usedCode := code(0)
	a.Assume(evidence, proof).Want(200)
	login(usedCode).Want(200)
	b := a.Neighbour()
	// The clock stands still, so each change has the last sequence plus one, as it does after a clock was ahead.
	for range 3 {
		a.Patch("/accounts/acme", Object{"description": "lost"})
	}
	a.Create("revocations", Object{"claim": "principal", "value": "vm"})
	afterLostRevocation := a.Session()

	members.Restore(t, snapshot)
	awaitReload(t, a, b)
	late := a.Neighbour() // it has not seen the restore itself
	for _, node := range []*Server{a, late} {
		node.Assume(evidence).Want(401, "the nonce is older than a restore")
	}
	a.Assume(attestWithKey(), proof).Want(401, "proof is older than a restore")
	login(usedCode).Want(401, "one-time code is wrong")
	login(code(30 * time.Second)).Want(200)
	fresh := attestWithKey()
	a.Assume(fresh, prove()).Want(200)
	a.Assume(fresh).Want(401, "already spent")

	late.Evaluate(afterLostRevocation).Allowed()
	late.Create("revocations", Object{"claim": "principal", "value": "vm"})
	late.Evaluate(afterLostRevocation).Want(401, "revoked")

	// The snapshot has neither the second node nor its checkpoint.
	if nodes := a.Admin("GET", "/nodes", nil).Raw; !strings.Contains(nodes, b.URL) {
		t.Errorf("the second node has not announced itself again: %s", nodes)
	}
	if checkpoints := a.Admin("GET", "/audit/checkpoints", nil).Body["checkpoints"].([]any); len(checkpoints) != 3 {
		t.Errorf("want a checkpoint of each of 3 nodes, got %v", checkpoints)
	}
}

func TestAnETagFromBeforeARestoreFitsNoLaterVersion(t *testing.T) {
	t.Parallel()
	members := etcdtest.Start(t, 1)
	a := Start(t, OnEtcd(t, members.URLs())).Tenant()
	edit := func() string {
		return a.Admin("PATCH", "/accounts/acme", Object{"description": "edited"}).Want(200).Header.Get("ETag")
	}
	snapshot := members.Snapshot(t)
	lost := map[string]bool{}
	for range 30 {
		lost[edit()] = true
	}
	members.Restore(t, snapshot)
	awaitReload(t, a)
	for range 10 {
		if etag := edit(); lost[etag] {
			t.Fatalf("two versions have the ETag %s", etag)
		}
	}
}

// storedKeys returns all keys in etcd that do not expire, each with its revision.
func storedKeys(t *testing.T, client *clientv3.Client) string {
	var all strings.Builder
	for _, kv := range Must(client.Get(t.Context(), "", clientv3.WithPrefix(), clientv3.WithKeysOnly())).Kvs {
		if !bytes.Contains(kv.Key, []byte("/live/")) {
			fmt.Fprintf(&all, "%s@%d ", kv.Key, kv.ModRevision)
		}
	}
	return all.String()
}

// wantRefusing checks that a node has stopped deciding, and that a change through it is not acknowledged.
func wantRefusing(t *testing.T, s *Server, token, admin string) {
	t.Helper()
	s.Call("POST", "/revocations", Object{"claim": "principal", "value": "vm"}, admin).Want(503)
	Eventually(t, "the node is not ready", func() bool { return !isReady(s) })
	s.Evaluate(token).Want(503, "not current")
	s.Assume(s.Attest(Healthy)).Want(503)
	s.Call("GET", "/accounts", nil, admin).Want(503)
	if text := scrapeMetrics(s); !strings.Contains(text, "vouchsafe_ready 0") {
		t.Errorf("the metrics do not say that the node is not ready:\n%s", text)
	}
}

func TestANodeWaitsOnAnEmptiedStoreAndLeavesItEmpty(t *testing.T) {
	t.Parallel()
	for name, empty := range map[string]func(*testing.T, etcdtest.Cluster){
		"a lost volume": func(t *testing.T, members etcdtest.Cluster) { members.Empty(t) },
		"a deleted prefix": func(t *testing.T, members etcdtest.Cluster) {
			Must(members.Client(t).Delete(t.Context(), "", clientv3.WithPrefix()))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b, members := startTwoNodes(t)
			client := members.Client(t)
			token := a.Session()
			admin := a.AdminToken()
			file := downloadBackup(a)

			empty(t, members)
			wantRefusing(t, a, token, admin)
			wantRefusing(t, b, token, admin)
			WantError(t, b.Restart(), "the store is empty, but", "audit log of an installation")
			elsewhere := new(*b.Config)
			elsewhere.Server.DataDir = t.TempDir()
			WantError(t, openAsStopped(t, elsewhere), "has no keys")
			WantError(t, server.Backup(t.Context(), elsewhere, io.Discard), "the store is empty")
			keyless := new(*elsewhere)
			keyless.Crypto.MasterKeyFile += ".missing"
			_, err := server.Start(t.Context(), keyless, server.Options{Log: slog.Default(), Now: a.Clock.Now})
			WantError(t, err, "cannot read the master key")
			if left := storedKeys(t, client); left != "" {
				t.Fatalf("the emptied store was written to: it has %s", left)
			}

			NoError(t, restore(t, a, elsewhere, file))
			awaitReload(t, a)
			NoError(t, b.Restart())
			a.Create("revocations", Object{"claim": "principal", "value": "vm"})
			Eventually(t, "both nodes refuse the token", func() bool {
				return a.Evaluate(token).Status == 401 && b.Evaluate(token).Status == 401
			})
		})
	}
}

func TestANodeRefusesAnotherInstallationsSnapshot(t *testing.T) {
	t.Parallel()
	members := etcdtest.Start(t, 1)
	others := etcdtest.Start(t, 1)
	stranger := Start(t, OnEtcd(t, others.URLs())).Tenant() // with the same master key
	for range 30 {
		stranger.Patch("/accounts/acme", Object{"description": "a higher revision"})
	}
	stranger.Close()
	foreign := others.Snapshot(t)
	untouched := storedKeys(t, others.Client(t))
	a := Start(t, OnEtcd(t, members.URLs())).Tenant()
	token := a.Session()
	admin := a.AdminToken()
	own := members.Snapshot(t)

	members.Restore(t, foreign)
	wantRefusing(t, a, token, admin)
	time.Sleep(time.Second) // for several tries at reloading
	if isReady(a) {
		t.Error("the node is ready on another installation's data")
	}
	WantError(t, a.Restart(), "is not this installation's")
	if found := storedKeys(t, members.Client(t)); found != untouched {
		t.Errorf("the other installation's data was changed to\n%s\nwant\n%s", found, untouched)
	}

	members.Restore(t, own)
	Eventually(t, "the node starts", func() bool { return a.Restart() == nil })
	a.Evaluate(token).Allowed()
}

func TestANodeStopsDecidingWhenOnlyItsKeysAreDeleted(t *testing.T) {
	t.Parallel()
	members := etcdtest.Start(t, 1)
	a := Start(t, OnEtcd(t, members.URLs())).Tenant()
	client := members.Client(t)
	key := a.Config.Store.Prefix + "keyring"
	sealed := Must(client.Delete(t.Context(), key, clientv3.WithPrevKV())).PrevKvs[0].Value
	Eventually(t, "the node is not ready", func() bool { return !isReady(a) })
	Must(client.Put(t.Context(), key, string(sealed)))
	awaitReload(t, a)
}

func TestALostDatabaseIsNotReplacedByANewInstallation(t *testing.T) {
	t.Parallel()
	s := Start(t).Tenant()
	file := downloadBackup(s)
	s.Close()
	NoError(t, os.Remove(s.Path(server.DatabaseFile)))
	WantError(t, s.Restart(), "the store is empty, but")
	NoError(t, restore(t, s, s.Config, file))
	NoError(t, s.Restart())
	s.Evaluate(s.Session()).Allowed()
}

func TestReceiptsStayOutOfBackupsAndGoWithTheirNode(t *testing.T) {
	t.Parallel()
	a, b, members := startTwoNodes(t)
	b.Close()
	id := nodeID(t, a, b)
	hasReceipts := func() bool { return strings.Contains(storedKeys(t, members.Client(t)), "fence/"+id) }
	if !hasReceipts() {
		t.Error("a node that has served has no receipts")
	}
	a.Admin("DELETE", "/nodes/"+id, nil).Want(204)
	if hasReceipts() {
		t.Error("a forgotten node still has receipts")
	}
	_, err := backup.Read(bytes.NewReader(downloadBackup(a)), a.Clock.Now(), func(op store.Op) error {
		if strings.HasPrefix(op.Key, store.FencePrefix) {
			t.Errorf("the backup has %s", op.Key)
		}
		return nil
	})
	NoError(t, err)
}
