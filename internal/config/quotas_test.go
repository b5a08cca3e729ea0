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

func TestMistakesInQuotas(t *testing.T) {
	for text, says := range map[string]string{
		"[quotas]\nroles = -1":                  "quotas.roles must not be negative",
		"[quotas]\nrole = 1":                    `did you mean "quotas.roles"`,
		"[quotas.accounts.acme]\nroles = -1":    "quotas.accounts.acme.roles must not be negative",
		"[quotas.accounts.acme]\nrole = 1":      `unknown quota "role"; did you mean "roles"`,
		"[quotas.accounts.acme]\nroles = 'ten'": "line 2",
		"[quotas.accounts.system]\nroles = 1":   "the system has no quotas",
		"[quotas.accounts.'a b']\nroles = 1":    `quotas.accounts."a b": an account's id must be`,
		"[quotas.accounts.'*']\nroles = 1":      `quotas.accounts."*": an account's id must be`,
	} {
		c, err := load(t, text, nil, nil)
		if err == nil {
			err = c.CheckServing()
		}
		WantError(t, err, says)
	}
}

func TestTheShippedFileHasTheDefaultQuotas(t *testing.T) {
	text := Must(os.ReadFile(filepath.Join(Root(t), "deploy", "vouchsafe.toml")))
	shipped := Must(load(t, string(text), nil, nil)).Quotas
	if !reflect.DeepEqual(shipped, defaultQuotas()) {
		t.Errorf("it has %+v", shipped)
	}
}
