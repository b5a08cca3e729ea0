package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pelletier/go-toml/v2"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/guestclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/kbstest"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// A site is nginx with the shipped file, in front of the real binary as the server and as the proxy.
type site struct {
	dir, url string
	// admin are the variables with which the binary calls the server through nginx, as root.
	admin []string
	tee   *simulator.Guest
	kbs   *kbstest.KBS
}

const siteSettings = `
issuers = [{name = "trustee", profile = "trustee-ear", keys = "as.json"}]

[server]
public_url = "%s/api/iam"
trusted_proxies = ["127.0.0.1"]

[[forward.rules]]
method = "POST"
path = "/v1/models/{model}"
action = "model:Invoke"
resource = "arn:trustee::acme:model/{model}"
`

// startSite applies edit to the shipped file of nginx.
func startSite(t *testing.T, edit *strings.Replacer) *site {
	Needs(t, "nginx")
	s := &site{dir: t.TempDir(), url: "http://" + FreeAddress(t)}
	trustee := NewIssuer()
	writeText(t, s.dir, "as.json", string(trustee.KeySet()))
	settings := writeText(t, s.dir, "vouchsafe.toml", fmt.Sprintf(siteSettings, s.url))
	server := Must(serve(s.dir+"/data", "--config", settings))
	t.Cleanup(func() { NoError(t, server.end(syscall.SIGTERM)) })
	s.admin = []string{"VOUCHSAFE_URL=" + s.url + "/api/iam", "VOUCHSAFE_API_KEY=" + server.rootKey}

	hardware := Must(simulator.Open(s.dir + "/data/simulator"))
	s.tee = Must(hardware.Launch(servertest.Healthy))
	s.kbs = kbstest.Start(t, trustee, attestation.Config{Simulator: hardware, Now: time.Now})
	proxy := Must(launch(s.admin, "kbs-proxy", "--listen", "127.0.0.1:0", "--upstream", s.kbs.URL,
		"--role", "reader", "--principal", "vm", "--key", s.dir+"/proxy.key",
		"--public-url", s.url, "--trusted-proxies", "127.0.0.1"))
	t.Cleanup(func() { NoError(t, proxy.end(syscall.SIGTERM)) })
	s.kbs.Trusted = Must(os.ReadFile(s.dir + "/proxy.jwks.json"))

	inference := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.RequestURI, r.Header["X-Vouchsafe-Principal"], r.Header["Authorization"])
	}))
	t.Cleanup(inference.Close)

	addresses := strings.NewReplacer(
		"127.0.0.1:8443", hostOf(s.url),
		"127.0.0.1:8090", hostOf(server.url),
		"127.0.0.1:8091", hostOf(proxy.url),
		"127.0.0.1:8000", hostOf(inference.URL),
	)
	shipped := readText(deployed(t, "nginx.conf"))
	s.startNginx(t, addresses.Replace(edit.Replace(shipped)))
	s.createTenant(t)
	return s
}

func hostOf(url string) string { return strings.TrimPrefix(url, "http://") }

// startNginx runs one process, which writes only to the site's folder.
func (s *site) startNginx(t *testing.T, siteConfig string) {
	var tempPaths string
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		tempPaths += kind + "_temp_path " + s.dir + ";"
	}
	const form = "daemon off; master_process off; pid %s/pid; events {} http { access_log off; %s include %s; }"
	siteFile := writeText(t, s.dir, "site.conf", siteConfig)
	mainFile := writeText(t, s.dir, "nginx.conf", fmt.Sprintf(form, s.dir, tempPaths, siteFile))
	nginx := &process{Cmd: exec.CommandContext(context.Background(), "nginx", "-e", s.dir+"/error.log", "-c", mainFile)}
	nginx.Stderr = os.Stderr
	NoError(t, nginx.Start())
	t.Cleanup(func() { _ = nginx.end(syscall.SIGKILL) })
	Eventually(t, "nginx listens", func() bool { return Listens(t, hostOf(s.url)) })
}

func (s *site) createTenant(t *testing.T) {
	release := writeText(t, s.dir, "v1.txt", healthyMeasurement)
	run(t, s.admin, 0, "account create acme")
	run(t, s.admin, 0, "principal create vm --account acme --type runtime")
	run(t, s.admin, 0, "reference-set create app --account acme")
	run(t, s.admin, 0, "reference-set add-release app --name v1 --from-file "+release)
	run(t, s.admin, 0, "role create reader --account acme --accept-risks simulated --federated-audiences vault "+
		`--trust-policy approved("app") --access-policy resource.name!="secret"`)
}

// rego returns a shipped policy as the KBS's, evaluated by OPA.
func rego(t *testing.T, name string) func(input, data object) bool {
	opa := NeedsFile(t, "bin/opa")
	dataFile := filepath.Join(t.TempDir(), "data.json")
	policyFile := deployed(t, "kbs/"+name)
	return func(input, data object) bool {
		Must(0, os.WriteFile(dataFile, Must(json.Marshal(data)), 0o600))
		eval := exec.CommandContext(t.Context(), opa, "eval", "--format=raw", "--stdin-input",
			"--data", dataFile, "--data", policyFile, "data.policy.allow")
		eval.Stdin = bytes.NewReader(Must(json.Marshal(input)))
		return strings.TrimSpace(string(Must(eval.Output()))) == "true"
	}
}

func TestAStockGuestGetsItsKeyThroughNginxUntilItsReleaseIsRetired(t *testing.T) {
	t.Parallel()
	s := startSite(t, strings.NewReplacer())
	s.kbs.Policy = rego(t, "exchange.rego")
	bearer := kbstest.NewGuest(t, s.url, s.tee)
	cookie := kbstest.NewGuest(t, s.url, s.tee)
	cookie.Cookie = true
	bearer.Gets("acme/key/model")
	cookie.Gets("acme/key/model")
	bearer.Want("acme/key/../key/model", "400")
	run(t, s.admin, 0, "reference-set retire-release app v1")
	bearer.Want("acme/key/model", "403", "trust policy")
	cookie.Want("acme/key/model", "403", "trust policy")
}

func TestTheExchangePolicyAllowsOnlyTheNamedResource(t *testing.T) {
	t.Parallel()
	allows := rego(t, "exchange.rego")
	for kbs, data := range map[string]object{
		"Trustee":    {"plugin": "resource", "resource-path": []string{"a", "b", "c"}},
		"OpenAnolis": {"resource-path": "resource/a/b/c"},
	} {
		if !allows(object{"kbs_resource": "a/b/c"}, data) {
			t.Errorf("%s: it denies the token's own resource", kbs)
		}
		if allows(object{"kbs_resource": "a/b/d"}, data) {
			t.Errorf("%s: it allows a token for another resource", kbs)
		}
		if allows(EAR(time.Now(), nil), data) {
			t.Errorf("%s: it allows a guest's own token", kbs)
		}
	}
	if allows(object{"kbs_resource": "a/b/c"}, object{"plugin": "other", "resource-path": []string{"a", "b", "c"}}) {
		t.Error("it opens another plugin")
	}
}

func TestTheForwardPolicyAllowsOnlyAffirmedHardware(t *testing.T) {
	t.Parallel()
	allows := rego(t, "forward.rego")
	for _, c := range []struct {
		claim   string
		value   any
		allowed bool
	}{
		{claim: "iss", value: "as", allowed: true},
		{claim: "submods/gpu0/ear.status", value: "contraindicated"},
		{claim: "submods/cpu0/ear.veraison.annotated-evidence/sample", value: object{}},
		{claim: "submods", value: nil},
	} {
		claims := Set(EAR(time.Now(), nil), c.claim, c.value)
		if allows(claims, object{}) != c.allowed {
			t.Errorf("with %s set to %v, want allowed to be %v", c.claim, c.value, c.allowed)
		}
	}
}

func TestTheShippedKBSSettingsVerifyTokens(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"exchange.toml", "forward.toml"} {
		var settings map[string]object
		NoError(t, toml.Unmarshal([]byte(readText(deployed(t, "kbs/"+name))), &settings))
		if settings["attestation_token"]["insecure_key"] != false {
			t.Errorf("%s does not turn insecure_key off: %v", name, settings)
		}
	}
}

// prefixHandling has edits to the file of nginx, for a gateway that keeps /api/iam and for one that strips it.
var prefixHandling = map[string]*strings.Replacer{
	"kept": strings.NewReplacer(),
	"stripped": strings.NewReplacer(
		"/api/iam/ {\n        proxy_pass http://vouchsafe;",
		"/api/iam/ {\n        proxy_pass http://vouchsafe/;",
	),
}

func TestNginxGuardsAnInferenceServer(t *testing.T) {
	for name, edit := range prefixHandling {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := startSite(t, edit)
			run(t, s.admin, 0, "role update reader --require-proof")
			client := Must(guestclient.New(guestclient.Config{
				URL:         s.url + "/api/iam",
				PrincipalID: "vm",
				RoleID:      "reader",
				Attester:    s.tee,
			}))
			for path, want := range map[string]string{
				"/v1/models/llama?q":         "200 /v1/models/llama?q[vm] []",
				"/v1/models/secret":          "403",
				"/v1/models/secret/../llama": "403",
				"/admin":                     "403",
				"/api/iam/authz/forward":     "404",
				"/api/iam/v1/authz/forward":  "404",
			} {
				checkInference(t, client, s.url+path, want)
			}
			guest := " --role reader --principal vm --kbs " + s.url +
				" --simulator " + s.dir + "/data/simulator --measurement " + healthyMeasurement
			run(t, s.admin, 0, "guest get kbs://ignored/acme/key/model"+guest, "acme/key/model")
		})
	}
}

// checkInference wants a status and the start of a body. The request has headers that nginx must not believe.
// If it is allowed, its replay must be refused.
func checkInference(t *testing.T, client *guestclient.Client, url, want string) {
	req := Must(http.NewRequestWithContext(t.Context(), http.MethodPost, url, strings.NewReader("a prompt")))
	req.Header = http.Header{"X-Vouchsafe-Principal": {"root"}, "X-Forwarded-Uri": {"/v1/models/llama"}}
	NoError(t, client.Authorize(req))
	answer := Must(apiclient.Exchange(http.DefaultClient, req))
	if got := fmt.Sprint(answer.Status, " ", string(answer.Body)); !strings.HasPrefix(got, want) {
		t.Errorf("%s: got %s, want %s", url, got, want)
	}
	if answer.Status != http.StatusOK {
		return
	}
	req.Body = Must(req.GetBody())
	replayed := Must(apiclient.Exchange(http.DefaultClient, req))
	if replayed.Status != http.StatusUnauthorized {
		t.Errorf("%s: a replay got %d, want 401", url, replayed.Status)
	}
}

func TestOAuth4WebAPI(t *testing.T) {
	Needs(t, "node")
	NeedsFile(t, "internal/tests/e2e/testdata/oauth/node_modules")
	for name, edit := range prefixHandling {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := startSite(t, edit)
			run(t, s.admin, 0, "role update reader --require-proof")
			tee := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				runtimeData := Must(io.ReadAll(r.Body))
				fmt.Fprint(w, attestationToken(s.tee, runtimeData))
			}))
			defer tee.Close()
			succeeds(t, s.admin, "node", "testdata/oauth/client.test.mjs", s.url, tee.URL)
		})
	}
}
