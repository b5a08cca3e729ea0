package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func load(t *testing.T, text string, env map[string]string, flags map[string][]string) (*Config, error) {
	path := filepath.Join(t.TempDir(), "vouchsafe.toml")
	NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return Load(path, func(name string) string { return env[name] }, flags)
}

func TestFlagsBeatVariablesWhichBeatTheFile(t *testing.T) {
	c, err := load(t, "\uFEFF[server]\r\nbind_address = 'file:1'\r\ndev = true\r\n[crypto]\r\nissuer = 'file'\r\nhmac_secret = 'x'\r\ndefault_ttl_seconds = 60\r\nmaster_key_file = 'm.key'",
		map[string]string{"VOUCHSAFE_LISTEN": "env:1", "VOUCHSAFE_CRYPTO_ISSUER": "env", "VOUCHSAFE_COLLATERAL": "a,b", "VOUCHSAFE_URL": "for clients"},
		map[string][]string{"listen": {"flag:1"}, "dev": {"false"}})
	NoError(t, err)
	if got := fmt.Sprintln(c.Server.BindAddress, c.Server.Dev, c.Crypto.Issuer, c.Crypto.DefaultTTLSeconds, c.Attestation.Collateral, c.Server.DataDir); got != "flag:1 false env 60 [a b] vouchsafe-data\n" {
		t.Errorf("got %s", got)
	}
	if !filepath.IsAbs(c.Crypto.MasterKeyFile) {
		t.Errorf("%s is not beside the file", c.Crypto.MasterKeyFile)
	}
}

func TestMistakes(t *testing.T) {
	for text, says := range map[string]string{
		"[server]\nbindaddress = ''":                                            `line 2: unknown key "server.bindaddress"; did you mean "server.bind_address"?`,
		"require_broker_auth = true":                                            `did you mean "server.require_broker_auth"?`,
		"[attestation.snp.minimum_tcb.Milan]\nucode = 1":                        "unknown key",
		"[attestation.snp.minimum_tcb.Milan]\nsnp = 300":                        "line 2",
		"[crypto]\nhmac_secret = 'hunter2'\nissuer = 'open":                     "line 3",
		"[server]\nbind_address = '0.0.0.0:8090'":                               "--plaintext",
		"[server]\nbind_address = ':8090'":                                      "not a loopback address",
		"[server]\nbind_address = '8090'":                                       "host:port",
		"[server]\ntls_cert_file = 'a'":                                         "go together",
		"[server]\ntrusted_proxies = ['gateway']":                               "not an address",
		"[attestation]\nverify_at = 2026-01-01T00:00:00Z":                       "needs --dev",
		"[store]\nbackend = 'sqlite'":                                           `"bolt" or "etcd"`,
		"[store]\nendpoints = ['http://a:1']":                                   "go together",
		"[store]\nbackend = 'etcd'\nendpoints = ['http://a:1']\nca_file = 'ca'": "must be https",
		"[crypto]\nsigning_algorithm = 'HS256'":                                 "must be one of",
		"[crypto]\ndefault_ttl_seconds = 0":                                     "from 1 to 86400",
	} {
		c, err := load(t, text, nil, nil)
		if err == nil {
			err = c.CheckServing()
		}
		if WantError(t, err, says); strings.Contains(fmt.Sprint(err), "hunter2") {
			t.Errorf("the error quotes a secret: %v", err)
		}
	}
	_, err := load(t, "", map[string]string{"VOUCHSAFE_DEV": "maybe"}, nil)
	WantError(t, err, `VOUCHSAFE_DEV: "maybe" is not true or false`)
}

func TestAValueOfTheWrongTypeNamesItsSetting(t *testing.T) {
	for _, c := range []struct{ text, says string }{
		{"[quotas]\nroles = '5'", "line 2: quotas.roles must be a whole number"},
		{"[quotas]\nroles = 1.5", "quotas.roles must be a whole number"},
		{"[quotas.roles]\nacme = 1", "quotas.roles must be a whole number"},
		{"[quotas.accounts.acme]\nroles = '5'", "quotas.accounts.acme.roles must be a whole number"},
		{"[quotas.accounts]\nacme = 5", "quotas.accounts.acme must be a table, each value of which is a whole number"},
		{"[quotas.accounts]\nacme = {roles = '5'}", "a whole number"},
		{"[server]\ndev = 'yes'", "server.dev must be true or false"},
		{"[server]\ntrusted_proxies = '::1'", "server.trusted_proxies must be a list, each element of which is a string"},
		{"[[server]]\ndev = true", "server must be a table"},
		{"[[issuers]]\nname = 1", "issuers.name must be a string"},
		{"[[forward.rules]]\npath = 1", "forward.rules.path must be a string"},
		{"[audit]\nretention = [1]", "audit.retention must be a length of time"},
		{"[attestation.snp.minimum_tcb.Milan]\nsnp = 300", "Milan.snp must be a whole number from 0 to 255"},
	} {
		_, err := load(t, c.text, nil, nil)
		WantError(t, err, c.says)
	}
}

func TestTheShippedFileNamesEveryKey(t *testing.T) {
	text := string(Must(os.ReadFile(filepath.Join(Root(t), "deploy", "vouchsafe.toml"))))
	NoError(t, Must(load(t, text, nil, nil)).CheckServing())
	everything := strings.ReplaceAll(text, "\n#:", "\n") // "#:" marks a setting that is switched off
	_, err := load(t, everything, nil, nil)
	NoError(t, err)
	for key := range Default().settings() {
		if name := key[strings.LastIndex(key, ".")+1:]; name != "hmac_secret" && !strings.Contains(everything, "\n"+name+" = ") {
			t.Errorf("%s is not described", key)
		}
	}
}
