package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// run returns the output of the binary, which must end with the given status and say each of the given things.
func run(t *testing.T, variables []string, status int, command string, says ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), thisBuild, strings.Fields(command)...)
	cmd.Env = append(os.Environ(), variables...)
	out, _ := cmd.CombinedOutput()
	if got := cmd.ProcessState.ExitCode(); got != status {
		t.Fatalf("%s: status %d, want %d:\n%s", command, got, status, out)
	}
	for _, want := range says {
		if !strings.Contains(string(out), want) {
			t.Fatalf("%s does not say %q:\n%s", command, want, out)
		}
	}
	return string(out)
}

// succeeds returns the output of any program, and fails the test if the program fails.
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

// asRoot returns the variables with which the binary calls a server as root.
func asRoot(s *servertest.Server) []string {
	return []string{"VOUCHSAFE_URL=" + s.URL, "VOUCHSAFE_API_KEY=" + s.RootKey}
}

func readText(path ...string) string {
	return string(Must(os.ReadFile(filepath.Join(path...))))
}

// writeText writes a file in a folder, and returns its path.
func writeText(tb testing.TB, dir, name, content string) string {
	tb.Helper()
	path := filepath.Join(dir, name)
	NoError(tb, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// healthyMeasurement is that of [servertest.Healthy].
var healthyMeasurement = strings.Repeat("12", 48)

// launchGuest starts a guest on the simulator whose keys are in a folder.
func launchGuest(simulatorDir string, spec simulator.Spec) *simulator.Guest {
	hardware := Must(simulator.Open(simulatorDir))
	return Must(hardware.Launch(spec))
}

// attestationToken returns a guest's evidence that binds the runtime data.
func attestationToken(guest *simulator.Guest, runtimeData []byte) string {
	binding := Must(envelope.Bind(runtimeData))
	evidence := Must(guest.Attest(context.Background(), binding))
	evidence.RuntimeData = runtimeData
	return Must(evidence.Token())
}

// nonceData returns runtime data that has only a nonce.
func nonceData(nonce string) []byte { return fmt.Appendf(nil, `{"nonce":%q}`, nonce) }

// mintAdminToken returns a token for the API that outlasts any test.
func mintAdminToken(tb testing.TB, root *apiclient.Client) string {
	request := api.TokenRequest{Audience: api.IAM, Scopes: []string{api.IAM}, TTLSeconds: 3600}
	return Must(root.Mint(tb.Context(), request)).AccessToken
}

// tenantManifest has the objects of [servertest.Server.Tenant].
func tenantManifest() object {
	return object{
		"accounts":   []object{{"id": "acme"}},
		"principals": []object{{"id": "vm", "account_id": "acme", "principal_type": "runtime"}},
		"roles": []object{{
			"id":            "reader",
			"account_id":    "acme",
			"trust_policy":  servertest.Pin,
			"access_policy": "true",
			"accept_risks":  []string{"simulated"},
		}},
	}
}
