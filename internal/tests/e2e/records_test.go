package e2e

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// BenchmarkAMillionRecords reports the time and the peak memory of replaying and verifying them.
func BenchmarkAMillionRecords(b *testing.B) {
	dir := b.TempDir()
	p := Must(serve(dir))
	defer func() { _ = p.end(syscall.SIGKILL) }()
	command := func(stdin string, args ...string) (string, float64) {
		cmd := exec.CommandContext(b.Context(), "vouchsafe", args...)
		cmd.Env, cmd.Stdin = append(os.Environ(), "VOUCHSAFE_URL="+p.url, "VOUCHSAFE_API_KEY="+p.rootKey), strings.NewReader(stdin)
		return strings.TrimSpace(string(Must(cmd.Output()))), float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss) / 1024
	}
	command(fmt.Sprintf(`{"accounts": [{"id": "acme"}], "principals": [{"id": "vm", "account_id": "acme", "principal_type": "runtime"}], "roles": [
		{"id": "reader", "account_id": "acme", "trust_policy": %q, "access_policy": "true", "accept_risks": ["simulated"]}]}`, servertest.Pin), "apply", "-f", "-")
	token, _ := command("", "guest", "assume-role", "--role", "reader", "--principal", "vm", "--simulator", filepath.Join(dir, "simulator"), "--measurement", strings.Repeat("12", 48))
	batch := api.BatchRequest{EvaluateRequest: api.EvaluateRequest{Token: token}, Requests: slices.Repeat([]api.Access{{Action: "kbs:GetKey", Resource: servertest.Key}}, 1000)}
	for client, i := Must(apiclient.New(p.url, nil, "")), 0; i < 1000; i++ {
		NoError(b, client.Do(b.Context(), apiclient.Call{Method: http.MethodPost, Path: "/authz/evaluate-batch", Body: batch}))
	}
	for b.Loop() {
		began := time.Now()
		if out, _ := command("false", "policy", "replay", "-", "--access", "reader"); !strings.Contains(out, "1000000 allowed would be denied") {
			b.Fatal(out)
		}
		b.ReportMetric(time.Since(began).Seconds(), "replay-s")
		b.ReportMetric(p.memory("VmHWM"), "server-MiB")
		began = time.Now()
		_, used := command("", "audit", "verify", "--data", dir)
		b.ReportMetric(time.Since(began).Seconds(), "verify-s")
		b.ReportMetric(used, "verify-MiB")
	}
}
