package e2e

import (
	"encoding/json"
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

// runMeasured returns the output of a command that calls the server as root, and its peak memory in MiB.
func runMeasured(b *testing.B, server *process, stdin string, args ...string) (output string, peakMiB float64) {
	cmd := exec.CommandContext(b.Context(), thisBuild, args...)
	cmd.Env = append(os.Environ(), "VOUCHSAFE_URL="+server.url, "VOUCHSAFE_API_KEY="+server.rootKey)
	cmd.Stdin = strings.NewReader(stdin)
	out := Must(cmd.Output())
	usage := cmd.ProcessState.SysUsage().(*syscall.Rusage)
	return strings.TrimSpace(string(out)), float64(usage.Maxrss) / 1024
}

// recordAMillionAllows sends a thousand batches of a thousand.
func recordAMillionAllows(b *testing.B, server *process, dataDir string) {
	runMeasured(b, server, string(Must(json.Marshal(tenantManifest()))), "apply", "-f", "-")
	token, _ := runMeasured(b, server, "", "guest", "assume-role", "--role", "reader", "--principal", "vm",
		"--simulator", filepath.Join(dataDir, "simulator"), "--measurement", healthyMeasurement)
	batch := api.BatchRequest{
		EvaluateRequest: api.EvaluateRequest{Token: token},
		Requests:        slices.Repeat([]api.Access{{Action: "kbs:GetKey", Resource: servertest.Key}}, 1000),
	}
	client := Must(apiclient.New(server.url, nil, ""))
	call := apiclient.Call{Method: http.MethodPost, Path: "/authz/evaluate-batch", Body: batch}
	for range 1000 {
		NoError(b, client.Do(b.Context(), call))
	}
}

// BenchmarkAMillionRecords reports the time and the peak memory of replaying and verifying them.
func BenchmarkAMillionRecords(b *testing.B) {
	dir := b.TempDir()
	p := Must(serve(dir))
	defer func() { _ = p.end(syscall.SIGKILL) }()
	recordAMillionAllows(b, p, dir)
	for b.Loop() {
		began := time.Now()
		out, _ := runMeasured(b, p, "false", "policy", "replay", "-", "--access", "reader")
		if !strings.Contains(out, "1000000 allowed would be denied") {
			b.Fatalf("the replay has not seen every record: %s", out)
		}
		b.ReportMetric(time.Since(began).Seconds(), "replay-s")
		b.ReportMetric(p.memory("VmHWM"), "server-MiB")

		began = time.Now()
		_, peakMiB := runMeasured(b, p, "", "audit", "verify", "--data", dir)
		b.ReportMetric(time.Since(began).Seconds(), "verify-s")
		b.ReportMetric(peakMiB, "verify-MiB")
	}
}
