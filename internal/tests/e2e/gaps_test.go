package e2e

import (
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

func TestCommandsSayWhatTheyLeaveOut(t *testing.T) {
	t.Parallel()
	s := servertest.Start(t).Tenant()
	root := asRoot(s)
	const readsSecret = `request.context.secret_class == "model"`
	s.Patch("/roles/reader", object{"access_policy": readsSecret})
	s.Evaluate(s.Session(), object{"context": object{"secret_class": "model"}}).Allowed()
	draft := writeText(t, t.TempDir(), "draft.expr", readsSecret+" && true")
	run(t, root, 1, "policy replay --fail-on-flip --access reader "+draft,
		"could not be replayed", "kept out of the log")
	run(t, root, 0, "export", "reader")

	admin := s.User("admin", "acme", "AccountAdmin account/acme")
	noOutsiders := servertest.Deny(`principal.account != "acme"`, "iam:*")
	admin.Do("PATCH /accounts/acme", object{"guardrails": noOutsiders}).Want(200)
	const hidden = `in account "acme"`
	run(t, root, 0, "role list", hidden)
	run(t, root, 0, "audit query", hidden)
	run(t, root, 0, "denials", hidden)
	run(t, root, 1, "export", hidden, "the export is incomplete")
	run(t, root, 1, "audit export", hidden, "the export is incomplete")
}
