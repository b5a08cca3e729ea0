package config

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func load(t *testing.T, text string, env map[string]string, flags map[string][]string) (*Config, error) {
	path := filepath.Join(t.TempDir(), "vouchsafe.toml")
	NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return Load(path, func(name string) string { return env[name] }, flags)
}

// loadAndCheck returns why a server could not run with a file.
func loadAndCheck(t *testing.T, text string) error {
	c, err := load(t, text, nil, nil)
	if err != nil {
		return err
	}
	return c.CheckServing()
}

// A mistake is the text of a file, and a part of the error that it must cause.
type mistake struct {
	text      string
	wantError string
}

func TestFlagsOverrideVariablesWhichOverrideTheFile(t *testing.T) {
	// The file has a byte order mark and Windows line endings.
	file := "\uFEFF" + strings.Join([]string{
		"[server]",
		"bind_address = 'file:1'",
		"dev = true",
		"[crypto]",
		"issuer = 'file'",
		"hmac_secret = 'x'",
		"default_ttl_seconds = 60",
		"master_key_file = 'm.key'",
	}, "\r\n")
	variables := map[string]string{
		"VOUCHSAFE_LISTEN":        "env:1",
		"VOUCHSAFE_CRYPTO_ISSUER": "env",
		"VOUCHSAFE_COLLATERAL":    "a,b",
		"VOUCHSAFE_URL":           "for clients",
	}
	flags := map[string][]string{"listen": {"flag:1"}, "dev": {"false"}}
	c, err := load(t, file, variables, flags)
	NoError(t, err)

	for _, setting := range []struct {
		rule      string
		got, want any
	}{
		{rule: "a flag overrides a variable", got: c.Server.BindAddress, want: "flag:1"},
		{rule: "a flag overrides the file", got: c.Server.Dev, want: false},
		{rule: "a variable overrides the file", got: c.Crypto.Issuer, want: "env"},
		{rule: "the file overrides a default", got: c.Crypto.DefaultTTLSeconds, want: 60},
		{rule: "a variable can hold a list", got: c.Attestation.Collateral, want: []string{"a", "b"}},
		{rule: "the default data folder is not beside the file", got: c.Server.DataDir, want: "vouchsafe-data"},
	} {
		if !reflect.DeepEqual(setting.got, setting.want) {
			t.Errorf("%s: got %v, want %v", setting.rule, setting.got, setting.want)
		}
	}
	if !filepath.IsAbs(c.Crypto.MasterKeyFile) {
		t.Errorf("%s is not beside the file", c.Crypto.MasterKeyFile)
	}
}

func TestAMistakeIsExplainedWithoutQuotingSecrets(t *testing.T) {
	for _, m := range []mistake{
		{
			text:      "[server]\nbindaddress = ''",
			wantError: `line 2: unknown key "server.bindaddress"; did you mean "server.bind_address"?`,
		},
		{text: "require_broker_auth = true", wantError: `did you mean "server.require_broker_auth"?`},
		{text: "[attestation.snp.minimum_tcb.Milan]\nucode = 1", wantError: "unknown key"},
		{text: "[attestation.snp.minimum_tcb.Milan]\nsnp = 300", wantError: "line 2"},
		{text: "[crypto]\nhmac_secret = 'hunter2'\nissuer = 'open", wantError: "line 3"},
		{text: "[server]\nbind_address = '0.0.0.0:8090'", wantError: "--plaintext"},
		{text: "[server]\nbind_address = ':8090'", wantError: "not a loopback address"},
		{text: "[server]\nbind_address = '8090'", wantError: "host:port"},
		{text: "[server]\ntls_cert_file = 'a'", wantError: "go together"},
		{text: "[server]\ntrusted_proxies = ['gateway']", wantError: "not an address"},
		{text: "[attestation]\nverify_at = 2026-01-01T00:00:00Z", wantError: "needs --dev"},
		{text: "[store]\nbackend = 'sqlite'", wantError: `"bolt" or "etcd"`},
		{text: "[store]\nendpoints = ['http://a:1']", wantError: "go together"},
		{text: "[store]\nbackend = 'etcd'\nendpoints = ['http://a:1']\nca_file = 'ca'", wantError: "must be https"},
		{text: "[crypto]\nsigning_algorithm = 'HS256'", wantError: "must be one of"},
		{text: "[crypto]\ndefault_ttl_seconds = 0", wantError: "from 1 to 86400"},
	} {
		err := loadAndCheck(t, m.text)
		WantError(t, err, m.wantError)
		if strings.Contains(fmt.Sprint(err), "hunter2") {
			t.Errorf("the error quotes a secret: %v", err)
		}
	}
	_, err := load(t, "", map[string]string{"VOUCHSAFE_DEV": "maybe"}, nil)
	WantError(t, err, `VOUCHSAFE_DEV: "maybe" is not true or false`)
}

func TestAValueOfTheWrongTypeNamesItsSetting(t *testing.T) {
	for _, m := range []mistake{
		{text: "[quotas]\nroles = '5'", wantError: "line 2: quotas.roles must be a whole number"},
		{text: "[quotas]\nroles = 1.5", wantError: "quotas.roles must be a whole number"},
		{text: "[quotas.roles]\nacme = 1", wantError: "quotas.roles must be a whole number"},
		{
			text:      "[quotas.accounts.acme]\nroles = '5'",
			wantError: "quotas.accounts.acme.roles must be a whole number",
		},
		{
			text:      "[quotas.accounts]\nacme = 5",
			wantError: "quotas.accounts.acme must be a table, each value of which is a whole number",
		},
		{text: "[quotas.accounts]\nacme = {roles = '5'}", wantError: "a whole number"},
		{text: "[server]\ndev = 'yes'", wantError: "server.dev must be true or false"},
		{
			text:      "[server]\ntrusted_proxies = '::1'",
			wantError: "server.trusted_proxies must be a list, each element of which is a string",
		},
		{text: "[[server]]\ndev = true", wantError: "server must be a table"},
		{text: "[[issuers]]\nname = 1", wantError: "issuers.name must be a string"},
		{text: "[[forward.rules]]\npath = 1", wantError: "forward.rules.path must be a string"},
		{text: "[audit]\nretention = [1]", wantError: "audit.retention must be a length of time"},
		{
			text:      "[attestation.snp.minimum_tcb.Milan]\nsnp = 300",
			wantError: "Milan.snp must be a whole number from 0 to 255",
		},
	} {
		_, err := load(t, m.text, nil, nil)
		WantError(t, err, m.wantError)
	}
}

func TestTheShippedFileNamesEveryKey(t *testing.T) {
	text := string(Must(os.ReadFile(filepath.Join(Root(t), "deploy", "vouchsafe.toml"))))
	NoError(t, loadAndCheck(t, text))

	// "#:" marks a setting that is switched off.
	everything := strings.ReplaceAll(text, "\n#:", "\n")
	_, err := load(t, everything, nil, nil)
	NoError(t, err)
	for key := range Default().settings() {
		name := lastKeyPart(key)
		if name != "hmac_secret" && !strings.Contains(everything, "\n"+name+" = ") {
			t.Errorf("%s is not described", key)
		}
	}
}
