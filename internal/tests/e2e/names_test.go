package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// A sameNamesServer is one on which the account "first" has taken the ids that "second" wants too.
type sameNamesServer struct {
	*servertest.Server
	// These are the variables with which the binary acts as root, or as an account's administrator.
	root, first, second []string
}

func startWithSameNames(t *testing.T) sameNamesServer {
	s := sameNamesServer{Server: servertest.Start(t)}
	s.root = asRoot(s.Server)
	newAdmin := func(account string) []string {
		s.Create("accounts", object{"id": account})
		key := s.User(account+"-admin", account, "AccountAdmin account/"+account).Key
		return []string{"VOUCHSAFE_URL=" + s.URL, "VOUCHSAFE_API_KEY=" + key}
	}
	s.first = newAdmin("first")
	s.second = newAdmin("second")
	fill := func(as []string, account string) {
		run(t, as, 0, "principal create ml --type group --account "+account)
		run(t, as, 0, "principal create bot --type service --groups ml,label --account "+account)
		run(t, as, 0, "role create reader --access-policy true --account "+account)
		run(t, as, 0, "reference-set create images --account "+account)
		run(t, as, 0, "api-key create ci --principal bot", "vsk_")
	}
	fill(s.first, "first")
	fill(s.second, "second")
	return s
}

// id returns that of the object at a path.
func (s sameNamesServer) id(path string) string { return s.Admin("GET", path, nil).Text("id") }

func TestEachTenantsCommandsMeanItsOwnObjects(t *testing.T) {
	t.Parallel()
	s := startWithSameNames(t)
	bot := s.id("/principals/second/bot")
	group := s.id("/principals/second/ml")
	reader := s.id("/roles/second/reader")

	run(t, s.second, 0, "principal get bot", bot, group, "label")
	run(t, s.second, 0, "api-key get ci", bot)
	run(t, s.second, 1, "role create reader --account second", "already exists")
	run(t, s.first, 1, "role create reader --account first", "already exists")
	run(t, s.second, 0, "principal update bot --groups ml,other-label", group, "other-label")
	run(t, s.second, 0, "api-key rotate ci", bot, "vsk_")
	run(t, s.second, 0, "binding create b --principal bot --role reader --scope account/second", bot, reader)
	run(t, s.second, 0, "binding update b --principal ml", group)
	run(t, s.second, 0, "binding list --filter role_id=reader", group)
	run(t, s.second, 0, "revoke principal bot --account second", bot)
	run(t, s.second, 0, "revocation create --claim role --value reader --account second", reader)
	s.Admin("POST", "/authz/evaluate", object{"principal_id": bot, "action": "a:b", "resource": "r"}).Want(200)
	run(t, s.second, 0, "audit query --principal bot --json", bot)

	list := filepath.Join(t.TempDir(), "claims.txt")
	NoError(t, os.WriteFile(list, []byte("measurement "+strings.Repeat("12", 48)), 0o600))
	run(t, s.second, 0, "reference-set add-release images --name v1 --from-file "+list)
	run(t, s.root, 0, "reference-set retire-release images v1 --account second", "true")

	// Where the account has no such object, the word is an id.
	run(t, s.second, 0, "binding create --principal first-admin --role reader --scope account/second", "first-admin")
	run(t, s.second, 1, "binding create --principal nobody --role reader --scope account/second", `principal "nobody"`)
	run(t, s.second, 1, "binding create --principal bot --role none --scope account/second", `no role "none"`)

	run(t, s.second, 0, "api-key delete ci")
	s.Admin("GET", "/api-keys/second/ci", nil).Want(404)
	s.Admin("GET", "/api-keys/first/ci", nil).Want(200)
}

func TestTheOperatorsCommandsLookInTheAccountOrTheScope(t *testing.T) {
	t.Parallel()
	s := startWithSameNames(t)
	bot := s.id("/principals/second/bot")
	reader := s.id("/roles/second/reader")

	run(t, s.root, 0, "role get reader", "first")
	run(t, s.root, 0, "role get reader --account second", reader)
	run(t, s.root, 0, "role get second/reader", reader)
	run(t, s.root, 0, "binding create b --principal bot --role reader --scope account/second", bot, reader)
	run(t, s.root, 0, "binding update b --principal bot", bot)
	run(t, s.root, 0, "binding create --principal bot --role ReadOnly --scope system --account second", bot)
	run(t, s.root, 0, "api-key create --principal bot --account second", bot)
	run(t, s.root, 0, "role create reader", "not available as an id")
	run(t, s.root, 0, "role get reader", s.id("/roles/system/reader"))

	// The key's account follows from a principal that is given by its id, too.
	s.Create("api-keys", object{"id": "deploy", "principal_id": "first/bot"})
	run(t, s.root, 0, "api-key create deploy --principal "+bot, "second/deploy")

	// A slip must not reach another account's object, nor a tenant's name stand in for a built-in role.
	s.Create("roles", object{"id": "only-first", "account_id": "first"})
	run(t, s.root, 1, "role delete only-first --account second", `no role "second/only-first"`)
	impostor := s.Create("roles", object{"name": "Auditor", "account_id": "second"}).Body["role"].(object)["id"]
	bound := run(t, s.root, 0, "binding create --principal bot --role Auditor --scope account/second")
	if strings.Contains(bound, impostor.(string)) {
		t.Errorf("the tenant's role was bound: %s", bound)
	}

	// An ambiguous name does not fall back to the id, which is another account's.
	s.Create("principals", object{"name": "bot", "account_id": "second"})
	run(t, s.root, 2, "binding create --principal bot --role reader --scope account/second", "ambiguous")

	// An id in a file stays an id.
	file := filepath.Join(t.TempDir(), "binding.yaml")
	NoError(t, os.WriteFile(file, []byte("principal_id: ml\nrole_id: ReadOnly\nscope: account/second"), 0o600))
	run(t, s.root, 0, "binding create --json -f "+file, `"principal_id": "ml"`)
}

func TestPolicyTestTakesQualifiedNames(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "policy.yaml")
	NoError(t, os.WriteFile(file, []byte(`
principals: [{name: bot, account_id: acme, principal_type: service}]
roles:
  - {id: acme/reader, access_policy: "true"}
  - {name: worker, account_id: acme, trust_policy: 'principal.name == "bot"', access_policy: "true"}
bindings: [{principal_id: acme/bot, role_id: acme/reader, scope: account/acme}]
tests:
  - {principal: acme/bot, action: "kbs:GetKey", resource: "arn:trustee::acme:kbs/key/k", expect: allow}
  - {principal: acme/bot, role: acme/worker, action: "a:b", resource: "arn:trustee::acme:kbs/key/k", expect: allow}
`), 0o600))
	run(t, nil, 0, "policy test "+file)
}
