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

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/guestclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/kbstest"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// A site is nginx with the shipped file, before the real binary as the server and as the proxy.
type site struct {
	dir, url string
	admin    []string
	tee      *simulator.Guest
	kbs      *kbstest.KBS
}

func startSite(t *testing.T, edit *strings.Replacer) *site {
	Needs(t, "nginx")
	address, trustee := FreeAddress(t), NewIssuer()
	s := &site{dir: t.TempDir(), url: "http://" + address}
	write := func(name, content string) string {
		NoError(t, os.WriteFile(filepath.Join(s.dir, name), []byte(content), 0o600))
		return filepath.Join(s.dir, name)
	}
	write("as.json", string(trustee.KeySet()))
	server := Must(serve(s.dir+"/data", "--config", write("vouchsafe.toml", `
		server = {public_url = "`+s.url+`/api/iam", trusted_proxies = ["127.0.0.1"]}
		issuers = [{name = "trustee", profile = "trustee-ear", keys = "as.json"}]
		forward.rules = [{method = "POST", path = "/v1/models/{model}", action = "model:Invoke", resource = "arn:trustee::acme:model/{model}"}]`)))
	t.Cleanup(func() { NoError(t, server.end(syscall.SIGTERM)) })
	vendor := Must(simulator.Open(s.dir + "/data/simulator"))
	s.tee, s.kbs = Must(vendor.Launch(servertest.Healthy)), kbstest.Start(t, trustee, attestation.Config{Simulator: vendor, Now: time.Now})
	s.admin = []string{"VOUCHSAFE_URL=" + s.url + "/api/iam", "VOUCHSAFE_API_KEY=" + server.rootKey}
	proxy := Must(launch(s.admin, "kbs-proxy", "--listen", "127.0.0.1:0", "--upstream", s.kbs.URL, "--role", "reader", "--principal", "vm",
		"--key", s.dir+"/proxy.key", "--public-url", s.url, "--trusted-proxies", "127.0.0.1"))
	t.Cleanup(func() { NoError(t, proxy.end(syscall.SIGTERM)) })
	s.kbs.Trusted = Must(os.ReadFile(s.dir + "/proxy.jwks.json"))
	inference := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.RequestURI, r.Header["X-Vouchsafe-Principal"], r.Header["Authorization"])
	}))
	t.Cleanup(inference.Close)

	host := func(url string) string { return strings.TrimPrefix(url, "http://") }
	shipped := strings.NewReplacer("127.0.0.1:8443", address, "127.0.0.1:8090", host(server.url), "127.0.0.1:8091", host(proxy.url), "127.0.0.1:8000", host(inference.URL)).
		Replace(edit.Replace(string(Must(os.ReadFile(filepath.Join(Root(t), "deploy", "nginx.conf"))))))
	temporary := ""
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		temporary += kind + "_temp_path " + s.dir + ";"
	}
	nginx := exec.CommandContext(context.Background(), "nginx", "-e", s.dir+"/error.log", "-c", write("nginx.conf", fmt.Sprintf(
		"daemon off; master_process off; pid %s/pid; events {} http { access_log off; %s include %s; }", s.dir, temporary, write("site.conf", shipped))))
	nginx.Stderr = os.Stderr
	NoError(t, nginx.Start())
	t.Cleanup(func() { _ = (&process{Cmd: nginx}).end(syscall.SIGKILL) })
	Eventually(t, "nginx listens", func() bool { return Listens(t, address) })

	for _, command := range []string{
		"account create acme", "principal create vm --account acme --type runtime", "reference-set create app --account acme",
		"reference-set add-release app --name v1 --from-file " + write("v1.txt", strings.Repeat("12", 48)),
		`role create reader --account acme --accept-risks simulated --trust-policy approved("app") --access-policy resource.name!="secret" --federated-audiences vault`,
	} {
		run(t, s.admin, 0, command)
	}
	return s
}

// rego returns a shipped policy as the KBS's, evaluated by OPA.
func rego(t *testing.T, name string) func(input, data map[string]any) bool {
	opa, dataFile := NeedsFile(t, "bin/opa"), filepath.Join(t.TempDir(), "data.json")
	return func(input, data map[string]any) bool {
		Must(0, os.WriteFile(dataFile, Must(json.Marshal(data)), 0o600))
		eval := exec.CommandContext(t.Context(), opa, "eval", "--format=raw", "--stdin-input", "--data", dataFile, "--data", filepath.Join(Root(t), "deploy", "kbs", name), "data.policy.allow")
		eval.Stdin = bytes.NewReader(Must(json.Marshal(input)))
		return strings.TrimSpace(string(Must(eval.Output()))) == "true"
	}
}

func TestAStockGuestGetsItsKeyThroughNginxUntilItsReleaseIsRetired(t *testing.T) {
	t.Parallel()
	s := startSite(t, strings.NewReplacer())
	s.kbs.Policy = rego(t, "exchange.rego")
	bearer, cookie := kbstest.NewGuest(t, s.url, s.tee), kbstest.NewGuest(t, s.url, s.tee)
	cookie.Cookie = true
	bearer.Gets("acme/key/model")
	cookie.Gets("acme/key/model")
	bearer.Want("acme/key/../key/model", "400")
	run(t, s.admin, 0, "reference-set retire-release app v1")
	bearer.Want("acme/key/model", "403", "trust policy")
	cookie.Want("acme/key/model", "403", "trust policy")
}

func TestTheShippedKBSFiles(t *testing.T) {
	t.Parallel()
	type object = map[string]any
	exchange, forward := rego(t, "exchange.rego"), rego(t, "forward.rego")
	for _, data := range []object{{"plugin": "resource", "resource-path": []string{"a", "b", "c"}}, {"resource-path": "resource/a/b/c"}} {
		if !exchange(object{"kbs_resource": "a/b/c"}, data) || exchange(object{"kbs_resource": "a/b/d"}, data) || exchange(EAR(time.Now(), nil), data) {
			t.Errorf("exchange.rego is wrong for %v", data)
		}
	}
	if exchange(object{"kbs_resource": "a/b/c"}, object{"plugin": "other", "resource-path": []string{"a", "b", "c"}}) {
		t.Error("exchange.rego opens another plugin")
	}
	for path, value := range map[string]any{"iss": "as", "submods/gpu0/ear.status": "contraindicated", "submods/cpu0/ear.veraison.annotated-evidence/sample": object{}, "submods": nil} {
		if forward(Set(EAR(time.Now(), nil), path, value), object{}) != (path == "iss") {
			t.Errorf("forward.rego is wrong for %s", path)
		}
	}
	for _, name := range []string{"exchange.toml", "forward.toml"} {
		var settings map[string]map[string]any
		if err := toml.Unmarshal(Must(os.ReadFile(filepath.Join(Root(t), "deploy", "kbs", name))), &settings); err != nil || settings["attestation_token"]["insecure_key"] != false {
			t.Errorf("%s: %v, %v", name, settings, err)
		}
	}
}

var prefixHandling = map[string]*strings.Replacer{
	"kept":     strings.NewReplacer(),
	"stripped": strings.NewReplacer("/api/iam/ {\n        proxy_pass http://vouchsafe;", "/api/iam/ {\n        proxy_pass http://vouchsafe/;"),
}

func TestNginxGuardsAnInferenceServer(t *testing.T) {
	for name, edit := range prefixHandling {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := startSite(t, edit)
			run(t, s.admin, 0, "role update reader --require-proof")
			client := Must(guestclient.New(guestclient.Config{URL: s.url + "/api/iam", PrincipalID: "vm", RoleID: "reader", Attester: s.tee}))
			for path, want := range map[string]string{
				"/v1/models/llama?q": "200 /v1/models/llama?q[vm] []", "/v1/models/secret": "403", "/v1/models/secret/../llama": "403", "/admin": "403",
				"/api/iam/authz/forward": "404", "/api/iam/v1/authz/forward": "404",
			} {
				req := Must(http.NewRequestWithContext(t.Context(), http.MethodPost, s.url+path, strings.NewReader("a prompt")))
				req.Header = http.Header{"X-Vouchsafe-Principal": {"root"}, "X-Forwarded-Uri": {"/v1/models/llama"}}
				NoError(t, client.Authorize(req))
				answer := Must(apiclient.Exchange(http.DefaultClient, req))
				if got := fmt.Sprint(answer.Status, " ", string(answer.Body)); !strings.HasPrefix(got, want) {
					t.Errorf("%s: %s", path, got)
				}
				if req.Body = Must(req.GetBody()); answer.Status == http.StatusOK && Must(apiclient.Exchange(http.DefaultClient, req)).Status != http.StatusUnauthorized {
					t.Error("a replay was not refused")
				}
			}
			run(t, s.admin, 0, "guest get kbs://ignored/acme/key/model --role reader --principal vm --kbs "+s.url+" --simulator "+s.dir+"/data/simulator --measurement "+strings.Repeat("12", 48), "acme/key/model")
		})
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
				evidence := Must(s.tee.Attest(r.Context(), Must(envelope.Bind(runtimeData))))
				evidence.RuntimeData = runtimeData
				fmt.Fprint(w, Must(evidence.Token()))
			}))
			defer tee.Close()
			node := exec.CommandContext(t.Context(), "node", "testdata/oauth/client.test.mjs", s.url, tee.URL)
			node.Env = append(os.Environ(), s.admin...)
			if out, err := node.CombinedOutput(); err != nil {
				t.Errorf("%v:\n%s", err, out)
			}
		})
	}
}
