package server_test

import (
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

func TestDoctorComparesQuotasWithTheAccounts(t *testing.T) {
	s := twoTenants(t)
	s.User("admin", "north", "Auditor account/north", "ReadOnly account/north")
	s.Create("resources", Object{"arn": "arn:trustee::north:kbs/key/k"})
	settings := *s.Config
	settings.Quotas.Accounts = map[string]map[string]int{
		"north": {"api_keys": 0, "bindings_per_principal": 1, "principals": 2, "resources": 0},
		"suoth": {"roles": 1},
	}
	running := server.Running{
		KeysAndCollateral: func() ([]keyring.Key, []attestation.Collateral, error) { return nil, nil, nil },
		Backup: func(to io.Writer) error {
			_, err := io.WriteString(to, s.Admin("GET", "/backup", nil).Raw)
			return err
		},
	}
	var got []string
	for _, f := range server.Doctor(t.Context(), &settings, s.Clock.Now, running) {
		if f.Area == "quotas" && f.Level == server.Doubtful {
			finding, _, _ := strings.Cut(f.Finding, ";")
			got = append(got, finding)
		}
	}
	want := []string{
		`quotas.accounts has "suoth", and there is no such account`,
		`account "north" is over its quota "api_keys": it has 1, and the quota is 0`,
		`account "north" is over its quota "bindings_per_principal": it has 2, and the quota is 1`,
		`account "north" is over its quota "resources": it has 1, and the quota is 0`,
	}
	if !slices.Equal(got, want) {
		t.Errorf("got:\n%s", strings.Join(got, "\n"))
	}
}
