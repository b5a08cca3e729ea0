package config

import (
	"os"
	"path/filepath"
	"reflect"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestAnAccountOverridesOnlyTheQuotasThatItNames(t *testing.T) {
	text := "[quotas]\nroles = 5\n[quotas.accounts.acme]\nprincipals = 0"
	c := Must(load(t, text, map[string]string{"VOUCHSAFE_QUOTAS_PRINCIPALS": "7"}, nil))
	NoError(t, c.CheckServing())
	acme := c.Quotas.For("acme")
	if acme["principals"] != 0 || acme["roles"] != 5 || acme["bindings"] != defaultQuotas().Bindings {
		t.Errorf("acme has %v", acme)
	}
	other := c.Quotas.For("other")
	if other["principals"] != 7 || other["roles"] != 5 {
		t.Errorf("another account has %v", other)
	}
}

func TestAMistakeInTheQuotasIsExplained(t *testing.T) {
	for _, m := range []mistake{
		{text: "[quotas]\nroles = -1", wantError: "quotas.roles must not be negative"},
		{text: "[quotas]\nrole = 1", wantError: `did you mean "quotas.roles"`},
		{text: "[quotas.accounts.acme]\nroles = -1", wantError: "quotas.accounts.acme.roles must not be negative"},
		{text: "[quotas.accounts.acme]\nrole = 1", wantError: `unknown quota "role"; did you mean "roles"`},
		{text: "[quotas.accounts.acme]\nroles = 'ten'", wantError: "line 2"},
		{text: "[quotas.accounts.system]\nroles = 1", wantError: "the system has no quotas"},
		{text: "[quotas.accounts.'a b']\nroles = 1", wantError: `quotas.accounts."a b": an account's id must be`},
		{text: "[quotas.accounts.'*']\nroles = 1", wantError: `quotas.accounts."*": an account's id must be`},
	} {
		WantError(t, loadAndCheck(t, m.text), m.wantError)
	}
}

func TestTheShippedFileHasTheDefaultQuotas(t *testing.T) {
	text := Must(os.ReadFile(filepath.Join(Root(t), "deploy", "vouchsafe.toml")))
	shipped := Must(load(t, string(text), nil, nil)).Quotas
	if !reflect.DeepEqual(shipped, defaultQuotas()) {
		t.Errorf("it has %+v", shipped)
	}
}
