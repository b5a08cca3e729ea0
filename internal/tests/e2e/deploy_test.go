package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func deployed(t *testing.T, name string) string { return filepath.Join(Root(t), "deploy", name) }

func TestTheAlertRules(t *testing.T) {
	t.Parallel()
	succeeds(t, nil, "promtool", "check", "rules", deployed(t, "alerts.yaml"))
	succeeds(t, nil, "promtool", "test", "rules", deployed(t, "alerts_test.yaml"))
}

func TestTheSystemdUnit(t *testing.T) {
	t.Parallel()
	shipped := readText(deployed(t, "vouchsafe.service"))
	text := strings.Replace(shipped, "/usr/local/bin/vouchsafe", Must(exec.LookPath(thisBuild)), 1)
	unit := filepath.Join(t.TempDir(), "vouchsafe.service")
	NoError(t, os.WriteFile(unit, []byte(text), 0o644))
	said := succeeds(t, nil, "systemd-analyze", "verify", "--man=no", unit)
	if strings.Contains(said, "vouchsafe.service") {
		t.Errorf("systemd warns about the unit: %s", said)
	}
	succeeds(t, nil, "systemd-analyze", "security", "--offline=true", "--threshold=15", unit)
}

func TestTheComposeFileAndTheConfigMap(t *testing.T) {
	t.Parallel()
	manifests := readText(deployed(t, "kubernetes.yaml"))
	configMap := regexp.MustCompile(`(?s)vouchsafe.toml: \|\n(.*?)\n---`).FindStringSubmatch(manifests)[1]
	checkBlock(t, Root(t), "toml", configMap)

	required := []string{"ETCD_IMAGE=etcd", "MASTER_PASSPHRASE=twelve-letters", "KBS_URL=http://kbs:8080"}
	compose := succeeds(t, required, "docker-compose", "-f", deployed(t, "compose.yaml"), "config")
	dockerfile := readText(deployed(t, "Dockerfile"))
	assignment := regexp.MustCompile(`(VOUCHSAFE_\w+)(?:: |=)(\S+)`)
	variables := map[string]string{}
	for _, found := range assignment.FindAllStringSubmatch(compose+dockerfile, -1) {
		variables[found[1]] = found[2]
	}
	getenv := func(name string) string { return variables[name] }
	c := Must(config.Load("", getenv, map[string][]string{"plaintext": {"true"}}))
	NoError(t, c.CheckServing())
	if !c.Store.Shared() || c.Crypto.MasterPassphrase == "" || c.Server.DataDir != "/data" {
		t.Errorf("the containers' settings are %+v, want etcd, a passphrase and /data", c)
	}
}

func TestSIGHUP(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	settings := filepath.Join(dir, "vouchsafe.toml")
	NoError(t, os.WriteFile(settings, nil, 0o600))
	p := Must(serve(filepath.Join(dir, "data"), "--config", settings))
	defer func() { _ = p.end(syscall.SIGKILL) }()
	for text, says := range map[string]string{
		"[sever]":                `the old ones stay" cause=`,
		"[log]\nlevel = 'debug'": "need a restart",
	} {
		NoError(t, os.WriteFile(settings, []byte(text), 0o600))
		NoError(t, p.Process.Signal(syscall.SIGHUP))
		Eventually(t, "the log says "+says, func() bool { return strings.Contains(p.logged(), says) })
	}
	NoError(t, p.end(syscall.SIGTERM))
}
