package cli_test

import (
	"io"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/cli"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func run(t *testing.T, args ...string) error {
	root := cli.Root()
	root.SetArgs(args)
	root.SetOut(io.Discard)
	root.SetErr(io.Discard)
	return root.ExecuteContext(t.Context())
}

func TestAnUnreadablePassphraseIsNotAuditedAsAChangeOfMasterKey(t *testing.T) {
	const action = "iam:ChangeMasterKey"
	s := Start(t)
	s.Close()

	err := run(t, "db", "change-master-key", "--data", s.Path(), "--new-passphrase-file", s.Path("missing"))
	WantError(t, err, "missing")
	if strings.Contains(AuditText(s.Path()), action) {
		t.Error("the audit log records a change of master key that did not happen")
	}

	NoError(t, run(t, "db", "change-master-key", "--data", s.Path()))
	if !strings.Contains(AuditText(s.Path()), action) {
		t.Error("the audit log does not record a change of master key")
	}
}

func TestDBGetRefusesAnEmptyID(t *testing.T) {
	s := Start(t)
	s.Close()
	// There are built-in roles, and no resources.
	for _, kind := range []string{"role", "resource"} {
		WantError(t, run(t, "db", "get", kind, "", "--data", s.Path()), "the id is empty")
	}
}
