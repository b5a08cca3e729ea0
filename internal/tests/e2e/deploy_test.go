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

func succeeds(t *testing.T, variables []string, command ...string) string {
	t.Helper()
	Needs(t, command[0])
	cmd := exec.CommandContext(t.Context(), command[0], command[1:]...)
	cmd.Env = append(os.Environ(), variables...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Errorf("%s: %v\n%s", command, err, out)
	}
	return string(out)
}

func TestTheAlertRules(t *testing.T) {
	t.Parallel()
	succeeds(t, nil, "promtool", "check", "rules", deployed(t, "alerts.yaml"))
	succeeds(t, nil, "promtool", "test", "rules", deployed(t, "alerts_test.yaml"))
}

func TestTheSystemdUnit(t *testing.T) {
	t.Parallel()
	unit := filepath.Join(t.TempDir(), "vouchsafe.service")
	text := strings.Replace(string(Must(os.ReadFile(deployed(t, "vouchsafe.service")))), "/usr/local/bin/vouchsafe", Must(exec.LookPath("vouchsafe")), 1)
	NoError(t, os.WriteFile(unit, []byte(text), 0o644))
	if said := succeeds(t, nil, "systemd-analyze", "verify", "--man=no", unit); strings.Contains(said, "vouchsafe.service") {
		t.Error(said)
	}
	succeeds(t, nil, "systemd-analyze", "security", "--offline=true", "--threshold=15", unit)
}

func TestTheComposeFileAndTheConfigMap(t *testing.T) {
	t.Parallel()
	manifests := string(Must(os.ReadFile(deployed(t, "kubernetes.yaml"))))
	checkBlock(t, Root(t), "toml", regexp.MustCompile(`(?s)vouchsafe.toml: \|\n(.*?)\n---`).FindStringSubmatch(manifests)[1])

	resolved := succeeds(t, []string{"ETCD_IMAGE=etcd", "MASTER_PASSPHRASE=twelve-letters", "KBS_URL=http://kbs:8080"}, "docker-compose", "-f", deployed(t, "compose.yaml"), "config")
	variables := map[string]string{}
	for _, found := range regexp.MustCompile(`(VOUCHSAFE_\w+)(?:: |=)(\S+)`).FindAllStringSubmatch(resolved+string(Must(os.ReadFile(deployed(t, "Dockerfile")))), -1) {
		variables[found[1]] = found[2]
	}
	c := Must(config.Load("", func(name string) string { return variables[name] }, map[string][]string{"plaintext": {"true"}}))
	if NoError(t, c.CheckServing()); !c.Store.Shared() || c.Crypto.MasterPassphrase == "" || c.Server.DataDir != "/data" {
		t.Errorf("the containers' settings are %+v", c)
	}
}

func TestSIGHUP(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	settings := filepath.Join(dir, "vouchsafe.toml")
	NoError(t, os.WriteFile(settings, nil, 0o600))
	p := Must(serve(filepath.Join(dir, "data"), "--config", settings))
	defer func() { _ = p.end(syscall.SIGKILL) }()
	for text, says := range map[string]string{"[sever]": `the old ones stay" cause=`, "[log]\nlevel = 'debug'": "need a restart"} {
		NoError(t, os.WriteFile(settings, []byte(text), 0o600))
		NoError(t, p.Process.Signal(syscall.SIGHUP))
		Eventually(t, "the log says "+says, func() bool { return strings.Contains(p.said(), says) })
	}
	NoError(t, p.end(syscall.SIGTERM))
}
