package e2e

import (
	"bufio"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/google/go-sev-guest/verify/testdata"
	"github.com/pquerna/otp/totp"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// keptDemo runs `vouchsafe demo --keep`, and returns what finds a value in all that it has printed.
func keptDemo(t *testing.T) func(pattern string) string {
	cmd := exec.CommandContext(t.Context(), "vouchsafe", "demo", "--keep")
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	lines, said := bufio.NewScanner(Must(cmd.StdoutPipe())), ""
	NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	for !strings.Contains(said, "curl -H") && lines.Scan() {
		said += lines.Text() + "\n"
	}
	return func(pattern string) string { return regexp.MustCompile(pattern).FindStringSubmatch(said)[1] }
}

func TestConsoleOnTheDemo(t *testing.T) {
	t.Parallel()
	b, printed := newBrowser(t), keptDemo(t)
	home := printed(`(http\S+/console/)`)
	b.open(home).looks("sign-in").fill("username", printed(`as (\w+), with`), "password", printed(`the password (\w+)`)).follow("Sign in")

	t.Log("the overview, and from a denial to its fix")
	b.sees("Top causes of denial", "Unknown tdx.rtmr1", "UpToDate", "recorded-snp", "Collateral about to expire").looks("overview")
	b.follow("Unknown tdx.rtmr1").sees("tdx.rtmr1 differs", "Wanted", "Seen", "add this release").looks("denial")
	denial := b.eval(`new URL(location).searchParams.get("id")`)
	if marked := b.eval(`[...document.querySelectorAll(".versus mark")].map(m => m.innerText.length).join()`); marked != "96,96" {
		t.Errorf("the marks are %s", marked)
	}
	b.follow("#add-release").sees("1 of", "would be allowed", "!Lock-out").looks("release").fill("name", "tdx-1").follow("#save").sees("another release has the name")
	b.fill("name", "tdx-2").follow("Replay again").follow("#save").sees("The release is added", "tdx-2").looks("reference-set")

	t.Log("the editor")
	b.follow("Roles").looks("roles").follow("inference").looks("role").follow("#edit")
	b.fill("trust_policy", "approved(\"inference\")\n  && env.measurment == 1").sees("Line 2, column 10", `did you mean "env.measurement"`)
	b.fill("access_policy", "statements:\n  - effect: Allow\n    when: \"true && \\\"a\\\" == reqest.action\"").sees("Line 3, column 29").looks("editor")
	b.follow("#save").sees("unknown name")
	if b.text("#trust_policy-about .error") == "" || !strings.Contains(b.text("[name=access_policy]"), "reqest") {
		t.Error("the error is not beside its field, or what was typed is gone")
	}
	b.fill("access_policy", "true", "trust_policy", `env.tee_type == "SNP"`).sees("does not pin")
	b.fill("trust_policy", `approved("inference") && env.tee_type == "SNP"`, "decision", denial).follow("#try").sees("With this draft it is denied", `env.tee_type may be "TDX"`).looks("trial")
	b.fill("input", "env: {tee_type: SNP, measurement: "+printed(`--measurement (\w+)`)+"}").follow("#try").sees("With this draft it is allowed")
	b.follow("#replay").sees("Lock-out", "locked out").looks("replay")
	variables := []string{"VOUCHSAFE_URL=" + printed(`VOUCHSAFE_URL=(\S+)`), "VOUCHSAFE_API_KEY=" + strings.TrimSpace(succeeds(t, nil, "cat", printed(`\(cat (\S+)\)`)))}
	succeeds(t, variables, "vouchsafe", "role", "update", "inference", "--description", "theirs")
	b.fill("trust_policy", `approved("inference")`).follow("#save").sees("Someone else has changed this", `"theirs"`).looks("conflict")
	b.follow("Replace theirs with mine").sees("Saved.")

	t.Log("an ARN, and who can reach it")
	b.follow("Resources").follow("#new").looks("register").fill("arn", "arn:trustee::nobody:kbs/key/k").follow("#save")
	if !strings.Contains(b.text("#arn-about"), "no account") {
		t.Errorf("beside the ARN stands %q", b.text("#arn-about"))
	}
	b.fill("arn", "arn:trustee::acme:kbs/key/new", "tags", "tier: model").follow("#save").sees("Whoever can assume inference", "Could grant themselves access")
	b.fill("secret", "the-password").follow("Seal it").sees("The secret is sealed", "!the-password").looks("resource")
	b.follow("Secrets").sees("kbs/key/new", "!kbs/key/model").follow("Guardrails").sees("system", "acme").looks("guardrails")

	t.Log("evidence")
	b.follow("Inspect evidence").fill("evidence", "junk").follow("#inspect").sees("Malformed attestation token")
	b.fill("evidence", base64.StdEncoding.EncodeToString(testdata.AttestationBytes), "certificate", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: testdata.VcekBytes})))
	b.follow("#inspect").sees("CN=SEV-VCEK", "CN=ARK-Milan", "debug", "b07af962").looks("inspect")
	token := succeeds(t, variables, "vouchsafe", "guest", "assume-role", "--role", "inference", "--principal", "acme-vm", "--tee", "snp",
		"--simulator", printed(`--simulator (\S+)`), "--measurement", printed(`--measurement (\w+)`))
	b.fill("evidence", token, "certificate", "").follow("#inspect").sees("A token of this server", "acme-vm")

	t.Log("the audit log, and from attestation to key")
	b.follow("Audit log").looks("audit").fill("search", "payroll", "result", "deny").follow("#search").sees("!kbs/key/model").follow(".time a").looks("access-denial")
	b.follow("#follow").sees("Attested, and assumed inference", "kbs:GetKey", "you came from here").looks("trail")

	t.Log("revoking")
	b.follow("Revoke").fill("what", "token", "value", token).follow("#preview").sees("This ends 1 live session.")
	b.fill("what", "measurement", "value", printed(`--measurement (\w+)`)).follow("#revoke").sees("This ends 5 live sessions").looks("revoke")
	b.follow("#revoke").sees("It is revoked").follow("#delete").looks("confirm").follow("Delete").sees("is deleted", "!measurement")
}

// This one goes through a gateway that strips its prefix, and has markup in every field that takes it.
func TestConsoleFromTheFirstDay(t *testing.T) {
	t.Parallel()
	const markup, password = `<img src=x onerror=alert(1)><i>'"&amp;{{.}}`, `<i>a long enough password</i>`
	b, dir := newBrowser(t), t.TempDir()
	p := Must(serve(dir))
	defer func() { NoError(t, p.end(syscall.SIGTERM)) }()
	gateway := httptest.NewServer(http.StripPrefix("/api/iam", httputil.NewSingleHostReverseProxy(Must(url.Parse(p.url)))))
	defer gateway.Close()

	b.open(gateway.URL+"/api/iam/console").fill("username", markup, "password", markup, "totp", markup).follow("Sign in").sees("is wrong").looks("refused")
	b.do(chromedp.SendKeys("#api_key-field", p.rootKey)) // by keyboard alone
	Must(chromedp.RunResponse(b.ctx, chromedp.KeyEvent("\r")))
	b.sees("Three steps to the first key").looks("first-steps")

	quoted := "'" + strings.ReplaceAll(markup, "'", "''") + "'"
	pair, expression := quoted+": "+quoted, fmt.Sprintf("request.context.note == %q", markup+"!")
	for _, o := range [][]string{
		{"Accounts", "id", "acme", "guardrails", "statements: [{sid: " + quoted + ", effect: Deny, actions: [" + quoted + "]}]"},
		{"Groups", "id", "ops", "account_id", "acme"},
		{"Principals", "id", "vm", "account_id", "acme", "principal_type", "runtime", "project", markup, "groups", markup, "attributes", pair},
		{"Reference sets", "id", "images", "account_id", "acme", "releases", "- {name: " + quoted + ", claims: {tee_type: TDX, measurement: '" + strings.Repeat("12", 48) + "'}}"},
		{"Roles", "id", "reader", "account_id", "acme", "trust_policy", `approved("images")`, "access_policy", expression, "accept_risks", "simulated", "federated_audiences", markup},
		{"Resources", "arn", servertest.Key, "tags", pair, "attributes", pair, "project", markup},
		{"Bindings", "principal_id", "ops", "role_id", "AccountAdmin", "scope", "account/acme", "when", "principal.name == " + fmt.Sprintf("%q", markup)},
		{"API keys", "id", "key", "principal_id", "vm"},
		{"Principals", "id", "alice", "account_id", "acme", "principal_type", "human", "groups", "ops"},
	} {
		b.follow(o[0]).follow("#new").fill(o[1:]...).fill("name", markup, "description", markup+"\n"+markup, "labels", pair).follow("#save")
		if o[0] == "API keys" {
			b.sees("vsk_").looks("new-key").follow("Done").sees("!vsk_").follow("#rotate").follow("Rotate").sees("vsk_").follow("Done")
		}
		b.sees(markup+"\n"+markup).looks("markup").follow("#edit").looks("markup-form").follow("#save").sees("Saved.", markup)
		b.follow(o[0]).fill("search", markup).follow("Search").sees("!There are none").looks("markup-list")
	}
	b.follow("alice").fill("password", password).follow("Set the password").sees("The password is set")

	variables := []string{"VOUCHSAFE_URL=" + p.url}
	token := succeeds(t, variables, "vouchsafe", "guest", "assume-role", "--role", "reader", "--principal", "vm", "--simulator", dir+"/simulator", "--measurement", strings.Repeat("12", 48))
	NoError(t, Must(apiclient.New(p.url, nil, "")).Do(t.Context(), apiclient.Call{
		Method: http.MethodPost, Path: "/authz/evaluate", Header: map[string]string{"X-Request-Id": "<i>=1"},
		Body: api.EvaluateRequest{Token: strings.TrimSpace(token), Action: "<i>", Resource: markup, Context: map[string]any{"note": markup, markup: 1}},
	}))

	b.follow("Sign out").fill("username", "alice", "password", password).follow("Sign in").looks("markup-overview")
	b.follow("#causes td a").sees(markup, "Wanted").looks("markup-denial").follow("#follow").looks("markup-trail").follow("Audit log").sees(markup).looks("markup-audit")
	b.follow("alice").fill("current", password, "new_password", password+"2", "again", "other").follow("Change the password").sees("two new passwords differ")
	b.fill("current", password, "new_password", password+"2", "again", password+"2").follow("Change the password").sees("Your password is changed")
	b.fill("factor_password", password+"2").follow("Enrol an authenticator").looks("enrol")
	secret := b.text("#totp-secret")
	b.fill("code", Must(totp.GenerateCode(secret, time.Now()))).follow("Confirm").sees("needs a one-time code")
	b.follow("Sign out").fill("username", "alice", "password", password+"2").follow("Sign in").sees("is wrong")
	b.fill("password", password+"2", "totp", Must(totp.GenerateCode(secret, time.Now().Add(30*time.Second)))).follow("Sign in").sees("Workloads seen", "!Collateral")
	if at := b.eval("location.pathname"); at != "/api/iam/console/" {
		t.Errorf("the browser is at %s", at)
	}
}
