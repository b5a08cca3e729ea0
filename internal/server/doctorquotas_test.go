package server_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

func TestDoctorComparesQuotasWithTheAccounts(t *testing.T) {
	t.Parallel()
	s := twoTenants(t)
	s.User("admin", "north", "Auditor account/north", "ReadOnly account/north")
	s.Create("resources", Object{"arn": "arn:trustee::north:kbs/key/k"})
	settings := *s.Config
	settings.Quotas.Accounts = map[string]map[string]int{
		"north": {"api_keys": 0, "bindings_per_principal": 1, "principals": 2, "resources": 0},
		"suoth": {"roles": 1},
	}
	running := runningWithBackup(writing(downloadBackup(s)))
	var got []string
	for _, f := range server.Doctor(t.Context(), &settings, s.Clock.Now, running) {
		if f.Area == "quotas" && f.Level == server.LevelWarning {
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
		t.Errorf("the warnings are:\n%s\nwant:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}
