package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestAManifestsErrorNamesWhatOnlyLooksLikeASpace(t *testing.T) {
	t.Parallel()
	root := asRoot(servertest.Start(t))
	path := filepath.Join(t.TempDir(), "manifest.yaml")
	for _, c := range []struct {
		text   string
		status int
		says   string
	}{
		{text: "accounts:\n\t- id: acme\n", status: 2, says: "line 2 is indented with a tab"},
		{text: "accounts:\n  - id: acme\n\tname: Acme\n", status: 2, says: "line 3 is indented with a tab"},
		{text: "accounts:\n\u00a0\u00a0- id: acme\n", status: 2, says: "line 2 has a non-breaking space"},
		{
			text:   "accounts:\n  - id: acme\n\u00a0 \u00a0 name: Acme\n",
			status: 2,
			says:   "line 3 has a non-breaking space",
		},
		{text: "accounts:\n  -\u00a0id: acme\n", status: 2, says: "line 2 has a non-breaking space"},
		{text: "accounts:\n  - id:\u00a0acme\n", status: 2, says: "line 2 has a non-breaking space"},
		{text: "accounts: [{id: acme,\u00a0name: Acme}]\n", status: 2, says: "line 1 has a non-breaking space"},
		{text: "{\n\u00a0\"accounts\": []}", status: 2, says: "line 2 has a non-breaking space"},
		{
			text:   "accounts:\n  - id: acme\n    description: |\n      Note:\u00a0one\n      \ttwo\n",
			status: 0,
			says:   "+ account acme",
		},
	} {
		NoError(t, os.WriteFile(path, []byte(c.text), 0o600))
		run(t, root, c.status, "apply --dry-run -f "+path, c.says)
	}
}

func TestATenantIsToldToGiveItsAccount(t *testing.T) {
	t.Parallel()
	s := startWithSameNames(t)
	for _, command := range []string{
		"role create writer --access-policy true",
		"reference-set create kernels",
		"principal create app --type service",
		"revocation create --claim principal --value bot",
		"revoke principal bot",
		"revoke principal bot --dry-run",
	} {
		run(t, s.second, 1, command, "is not allowed", "add --account second")
		run(t, s.second, 0, command+" --account second")
	}
	for _, command := range []string{"role create writer --account first", "account create third"} {
		refusal := run(t, s.second, 1, command, "is not allowed")
		if strings.Contains(refusal, "add --account") {
			t.Errorf("%s: %s", command, refusal)
		}
	}
}
