package e2e

import (
	"os"
	"path/filepath"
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
		{"accounts:\n\t- id: acme\n", 2, "line 2 is indented with a tab"},
		{"accounts:\n  - id: acme\n\tname: Acme\n", 2, "line 3 is indented with a tab"},
		{"accounts:\n\u00a0\u00a0- id: acme\n", 2, "line 2 has a non-breaking space"},
		{"accounts:\n  - id: acme\n\u00a0 \u00a0 name: Acme\n", 2, "line 3 has a non-breaking space"},
		{"accounts:\n  -\u00a0id: acme\n", 2, "line 2 has a non-breaking space"},
		{"accounts:\n  - id:\u00a0acme\n", 2, "line 2 has a non-breaking space"},
		{"accounts: [{id: acme,\u00a0name: Acme}]\n", 2, "line 1 has a non-breaking space"},
		{"{\n\u00a0\"accounts\": []}", 2, "line 2 has a non-breaking space"},
		{"accounts:\n  - id: acme\n    description: |\n      Note:\u00a0one\n      \ttwo\n", 0, "+ account acme"},
	} {
		NoError(t, os.WriteFile(path, []byte(c.text), 0o600))
		run(t, root, c.status, "apply --dry-run -f "+path, c.says)
	}
}
