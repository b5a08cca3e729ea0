package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestCommandsSayWhatTheyLeaveOut(t *testing.T) {
	t.Parallel()
	s := servertest.Start(t).Tenant()
	root := asRoot(s)
	const readsSecret = `request.context.secret_class == "model"`
	s.Patch("/roles/reader", object{"access_policy": readsSecret})
	s.Evaluate(s.Session(), object{"context": object{"secret_class": "model"}}).Allowed()
	draft := filepath.Join(t.TempDir(), "draft.expr")
	NoError(t, os.WriteFile(draft, []byte(readsSecret+" && true"), 0o600))
	run(t, root, 1, "policy replay --fail-on-flip --access reader "+draft, "could not be replayed", "kept out of the log")
	run(t, root, 0, "export", "reader")

	admin := s.User("admin", "acme", "AccountAdmin account/acme")
	admin.Do("PATCH /accounts/acme", object{"guardrails": servertest.Deny(`principal.account != "acme"`, "iam:*")}).Want(200)
	const hidden = `in account "acme"`
	run(t, root, 0, "role list", hidden)
	run(t, root, 0, "audit query", hidden)
	run(t, root, 0, "denials", hidden)
	run(t, root, 1, "export", hidden, "the export is incomplete")
	run(t, root, 1, "audit export", hidden, "the export is incomplete")
}
