package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-sev-guest/verify/testdata"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/tests/compat"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// thisBuild is the binary that TestMain puts on the PATH.
const thisBuild = "vouchsafe"

// An installation is an operator's folder, with settings, manifests and a data folder, on which either this
// build or a release can work. Its methods return changed copies.
type installation struct {
	t   *testing.T
	dir string
	// address stays the same across restarts, because the server's URL is the issuer of its tokens.
	address string
	// issuer stands in for both an attestation service and an identity provider.
	issuer TokenIssuer

	// binary runs the commands, with these variables and this standard input.
	binary    string
	variables []string
	stdin     string
}

// newInstallation has the settings and example manifests that came with the release, and runs its binary.
func newInstallation(t *testing.T, release compat.Release) installation {
	in := installation{t: t, dir: t.TempDir(), binary: release.Binary(t), address: FreeAddress(t), issuer: NewIssuer()}
	source := release.Source(t)
	shipped := Must(os.ReadFile(filepath.Join(source, "deploy", "vouchsafe.toml")))
	in.write("vouchsafe.toml", string(shipped)+string(Must(os.ReadFile("testdata/released/settings.toml"))))
	NoError(t, os.CopyFS(in.path("examples"), os.DirFS(filepath.Join(source, "docs", "examples"))))
	in.write("objects.yaml", string(Must(os.ReadFile("testdata/released/objects.yaml"))))
	in.write("issuer.json", string(in.issuer.KeySet()))
	in.write("master.key", strings.Repeat("k", 32))
	in.write("report.bin", string(testdata.AttestationBytes))
	in.write("vcek.der", string(testdata.VcekBytes))
	return in.with(
		"VOUCHSAFE_CONFIG="+in.path("vouchsafe.toml"),
		"VOUCHSAFE_DATA="+in.path("data"),
		"VOUCHSAFE_CRYPTO_MASTER_KEY_FILE="+in.path("master.key"),
		"VOUCHSAFE_SERVER_MINTS_PER_SECOND=1000",
		"VOUCHSAFE_SERVER_TRUSTED_PROXIES=127.0.0.1",
		"VOUCHSAFE_URL=http://"+in.address,
		"XDG_CONFIG_HOME="+in.path("config"),
	)
}

func (in installation) path(name string) string { return filepath.Join(in.dir, name) }

func (in installation) read(name string) string { return string(Must(os.ReadFile(in.path(name)))) }

func (in installation) write(name, content string) {
	NoError(in.t, os.WriteFile(in.path(name), []byte(content), 0o600))
}

func (in installation) within(t *testing.T) installation {
	in.t = t
	return in
}

// upgraded runs this build in place of the release.
func (in installation) upgraded() installation {
	in.binary = thisBuild
	return in
}

func (in installation) with(variables ...string) installation {
	in.variables = slices.Concat(in.variables, variables)
	return in
}

func (in installation) typing(lines ...string) installation {
	in.stdin = strings.Join(lines, "\n") + "\n"
	return in
}

// signedIn runs commands with the token that `vouchsafe login` has kept.
func (in installation) signedIn() installation { return in.with("VOUCHSAFE_API_KEY=") }

func (in installation) onBolt() installation {
	return in.with("VOUCHSAFE_STORE_BACKEND=bolt", "VOUCHSAFE_STORE_ENDPOINTS=")
}

func (in installation) onEtcd(endpoint, prefix string) installation {
	return in.with(
		"VOUCHSAFE_STORE_BACKEND=etcd",
		"VOUCHSAFE_STORE_ENDPOINTS="+endpoint,
		"VOUCHSAFE_STORE_PREFIX="+prefix,
	)
}

// serve starts the server, and returns what stops it cleanly.
func (in installation) serve() (stop func()) {
	in.t.Helper()
	server, err := launchBinary(in.binary, in.variables, "serve", "--dev", "--offline", "--listen", in.address)
	NoError(in.t, err)
	in.t.Cleanup(func() { _ = server.end(syscall.SIGKILL) })
	return func() { NoError(in.t, server.end(syscall.SIGTERM)) }
}

// asRoot runs commands with the key that the first start has written.
func (in installation) asRoot() installation {
	return in.with("VOUCHSAFE_API_KEY=" + strings.TrimSpace(in.read("data/root.key")))
}

func (in installation) command(line string) *exec.Cmd {
	cmd := exec.CommandContext(in.t.Context(), in.binary, strings.Fields(line)...)
	cmd.Dir = in.dir
	cmd.Env = append(os.Environ(), in.variables...)
	return cmd
}

// exits returns the standard output of a command that must end with the status, and say each of the given things.
func (in installation) exits(status int, line string, says ...string) string {
	in.t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := in.command(line)
	cmd.Stdin = strings.NewReader(in.stdin)
	cmd.Stdout = &stdout
	cmd.Stderr = &stderr
	err := cmd.Run()
	said := stdout.String() + stderr.String()
	unsaid := slices.ContainsFunc(says, func(want string) bool { return !strings.Contains(said, want) })
	if cmd.ProcessState.ExitCode() != status || unsaid {
		in.t.Fatalf("%s %s: got %v, want status %d and %q:\n%s", in.binary, line, err, status, says, said)
	}
	return stdout.String()
}

func (in installation) run(line string, says ...string) string {
	in.t.Helper()
	return in.exits(0, line, says...)
}

// json returns what a command prints with --json.
func (in installation) json(line string) object {
	in.t.Helper()
	var printed object
	NoError(in.t, strictjson.UnmarshalOwn([]byte(in.run(line+" --json")), &printed))
	return printed
}

func (in installation) client() *apiclient.Client {
	return Must(apiclient.New("http://"+in.address, nil, ""))
}

// call makes a request, which has no credential if bearer is empty.
func (in installation) call(method, path, bearer string, body any) (answer object, err error) {
	call := apiclient.Call{Method: method, Path: path, Bearer: bearer, Body: body, Into: &answer}
	err = in.client().Do(in.t.Context(), call)
	return answer, err
}

// post returns the answer to a request that must succeed.
func (in installation) post(path, bearer string, body any) object {
	in.t.Helper()
	answer, err := in.call(http.MethodPost, path, bearer, body)
	if err != nil {
		in.t.Fatalf("POST %s: %v", path, err)
	}
	return answer
}

// refuses makes a request that must be refused with the code, and with a sentence that says the given thing.
func (in installation) refuses(path, bearer string, body any, code api.Code, says string) {
	in.t.Helper()
	_, err := in.call(http.MethodPost, path, bearer, body)
	if api.CodeOf(err) != code || !strings.Contains(fmt.Sprint(err), says) {
		in.t.Errorf("POST %s: got %s (%v), want %s and %q", path, api.CodeOf(err), err, code, says)
	}
}

// decides asks for a decision, which must be an allow if code is empty, and otherwise a denial with that code.
// It returns the decision's id.
func (in installation) decides(token, action, resource string, code api.Code) string {
	in.t.Helper()
	request := api.EvaluateRequest{Token: token, Action: action, Resource: resource, Context: object{"ticket": 7}}
	decision := in.post("/authz/evaluate", "", request)
	got, _ := decision["code"].(string)
	if decision["allowed"] != (code == "") || api.Code(got) != code {
		in.t.Errorf("%s on %s: got %v, want the code %q", action, resource, decision, code)
	}
	return decision["decision_id"].(string)
}
