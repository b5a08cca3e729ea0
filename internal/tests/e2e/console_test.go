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

// keptDemo runs `vouchsafe demo --keep`. It returns a function that finds a value in all that the demo has printed.
func keptDemo(t *testing.T) func(pattern string) string {
	cmd := exec.CommandContext(t.Context(), thisBuild, "demo", "--keep")
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	lines := bufio.NewScanner(Must(cmd.StdoutPipe()))
	NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	var output string
	for !strings.Contains(output, "curl -H") && lines.Scan() {
		output += lines.Text() + "\n"
	}
	return func(pattern string) string { return regexp.MustCompile(pattern).FindStringSubmatch(output)[1] }
}

// A demoConsole is a browser on the demo's console. Each of its steps goes on from the state that the last has left.
type demoConsole struct {
	*browser

	// variables let the binary call the demo's server as root.
	variables    []string
	simulatorDir string
	measurement  string
}

func TestConsoleOnTheDemo(t *testing.T) {
	t.Parallel()
	b := newBrowser(t)
	printed := keptDemo(t)
	c := demoConsole{
		browser: b,
		variables: []string{
			"VOUCHSAFE_URL=" + printed(`VOUCHSAFE_URL=(\S+)`),
			"VOUCHSAFE_API_KEY=" + strings.TrimSpace(readText(printed(`\(cat (\S+)\)`))),
		},
		simulatorDir: printed(`--simulator (\S+)`),
		measurement:  printed(`--measurement (\w+)`),
	}
	c.open(printed(`(http\S+/console/)`)).checkPage("sign-in")
	c.fill("username", printed(`as (\w+), with`), "password", printed(`the password (\w+)`)).follow("Sign in")

	denial := c.fixADenial()
	c.editARole(denial)
	c.registerAResource()
	token := c.inspectEvidence()
	c.traceAnAccess()
	c.revoke(token)
}

// fixADenial goes from the overview to a denial, and adds the release that it lacks. It returns the denial's id.
func (c demoConsole) fixADenial() string {
	c.sees("Top causes of denial", "Unknown tdx.rtmr1", "UpToDate", "recorded-snp", "Collateral about to expire")
	c.checkPage("overview")
	c.follow("Unknown tdx.rtmr1").sees("tdx.rtmr1 differs", "Wanted", "Seen", "add this release").checkPage("denial")
	denial := c.eval(`new URL(location).searchParams.get("id")`)
	marked := c.eval(`[...document.querySelectorAll(".versus mark")].map(m => m.innerText.length).join()`)
	if marked != "96,96" {
		c.t.Errorf("the marked differences have the lengths %s, want both registers in full", marked)
	}
	c.follow("#add-release").sees("1 of", "would be allowed", "!Lock-out").checkPage("release")
	c.fill("name", "tdx-1").follow("#save").sees("another release has the name")
	c.fill("name", "tdx-2").follow("Replay again").follow("#save").sees("The release is added", "tdx-2")
	c.checkPage("reference-set")
	return denial
}

func (c demoConsole) editARole(denial string) {
	c.follow("Roles").checkPage("roles")
	c.follow("inference").checkPage("role")
	c.follow("#edit")

	// Errors are shown while typing, and again on saving.
	c.fill("trust_policy", "approved(\"inference\")\n  && env.measurment == 1")
	c.sees("Line 2, column 10", `did you mean "env.measurement"`)
	c.fill("access_policy", "statements:\n  - effect: Allow\n    when: \"true && \\\"a\\\" == reqest.action\"")
	c.sees("Line 3, column 29").checkPage("editor")
	c.follow("#save").sees("unknown name")
	if c.text("#trust_policy-about .error") == "" {
		c.t.Error("the error is not beside its field")
	}
	if !strings.Contains(c.text("[name=access_policy]"), "reqest") {
		c.t.Error("what was typed is gone")
	}
	c.fill("access_policy", "true", "trust_policy", `env.tee_type == "SNP"`).sees("does not pin")

	// A draft can be tried on a past decision, on any input, and on the audit log.
	c.fill("trust_policy", `approved("inference") && env.tee_type == "SNP"`, "decision", denial)
	c.follow("#try").sees("With this draft it is denied", `env.tee_type may be "TDX"`).checkPage("trial")
	c.fill("input", "env: {tee_type: SNP, measurement: "+c.measurement+"}")
	c.follow("#try").sees("With this draft it is allowed")
	c.follow("#replay").sees("Lock-out", "locked out").checkPage("replay")

	// Someone else's change is not overwritten unseen.
	succeeds(c.t, c.variables, thisBuild, "role", "update", "inference", "--description", "theirs")
	c.fill("trust_policy", `approved("inference")`)
	c.follow("#save").sees("Someone else has changed this", `"theirs"`).checkPage("conflict")
	c.follow("Replace theirs with mine").sees("Saved.")
}

func (c demoConsole) registerAResource() {
	c.follow("Resources").follow("#new").checkPage("register")
	c.fill("arn", "arn:trustee::nobody:kbs/key/k").follow("#save")
	if !strings.Contains(c.text("#arn-about"), "no account") {
		c.t.Errorf("the text beside the ARN is %q, want its error", c.text("#arn-about"))
	}
	c.fill("arn", "arn:trustee::acme:kbs/key/new", "tags", "tier: model")
	c.follow("#save").sees("Whoever can assume inference", "Could grant themselves access")
	c.fill("secret", "the-password")
	c.follow("Seal it").sees("The secret is sealed", "!the-password").checkPage("resource")
	c.follow("Secrets").sees("kbs/key/new", "!kbs/key/model")
	c.follow("Guardrails").sees("system", "acme").checkPage("guardrails")
}

// inspectEvidence inspects junk, a real SNP report, and a new role token, which it returns.
func (c demoConsole) inspectEvidence() string {
	c.follow("Inspect evidence").fill("evidence", "junk").follow("#inspect").sees("Malformed attestation token")

	report := base64.StdEncoding.EncodeToString(testdata.AttestationBytes)
	vcek := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: testdata.VcekBytes})
	c.fill("evidence", report, "certificate", string(vcek))
	c.follow("#inspect").sees("CN=SEV-VCEK", "CN=ARK-Milan", "debug", "b07af962").checkPage("inspect")

	token := succeeds(c.t, c.variables, thisBuild, "guest", "assume-role", "--role", "inference",
		"--principal", "acme-vm", "--tee", "snp", "--simulator", c.simulatorDir, "--measurement", c.measurement)
	c.fill("evidence", token, "certificate", "").follow("#inspect").sees("A token of this server", "acme-vm")
	return token
}

// traceAnAccess goes from a denial in the audit log to the attestation that it began with.
func (c demoConsole) traceAnAccess() {
	c.follow("Audit log").checkPage("audit")
	c.fill("search", "payroll", "result", "deny").follow("#search").sees("!kbs/key/model")
	c.follow(".time a").checkPage("access-denial")
	c.follow("#follow").sees("Attested, and assumed inference", "kbs:GetKey", "you came from here").checkPage("trail")
}

func (c demoConsole) revoke(token string) {
	c.follow("Revoke").fill("what", "token", "value", token).follow("#preview").sees("This ends 1 live session.")
	c.fill("what", "measurement", "value", c.measurement)
	c.follow("#revoke").sees("This ends 5 live sessions").checkPage("revoke")
	c.follow("#revoke").sees("It is revoked")
	c.follow("#delete").checkPage("confirm")
	c.follow("Delete").sees("is deleted", "!measurement")
}

const (
	// markup must reach every page as text.
	markup         = `<img src=x onerror=alert(1)><i>'"&amp;{{.}}`
	markupPassword = `<i>a long enough password</i>`
)

// This test goes through a gateway that strips its prefix, and has markup in every field that takes it.
func TestConsoleFromTheFirstDay(t *testing.T) {
	t.Parallel()
	b := newBrowser(t)
	dir := t.TempDir()
	p := Must(serve(dir))
	defer func() { NoError(t, p.end(syscall.SIGTERM)) }()
	proxy := httputil.NewSingleHostReverseProxy(Must(url.Parse(p.url)))
	gateway := httptest.NewServer(http.StripPrefix("/api/iam", proxy))
	defer gateway.Close()

	b.open(gateway.URL+"/api/iam/console").fill("username", markup, "password", markup, "totp", markup)
	b.follow("Sign in").sees("is wrong").checkPage("refused")
	b.do(chromedp.SendKeys("#api_key-field", p.rootKey)) // by keyboard alone
	Must(chromedp.RunResponse(b.ctx, chromedp.KeyEvent("\r")))
	b.sees("Three steps to the first key").checkPage("first-steps")

	createObjectsWithMarkup(b)
	b.follow("alice").fill("password", markupPassword).follow("Set the password").sees("The password is set")
	causeADenialWithMarkup(t, p, dir)

	b.follow("Sign out").fill("username", "alice", "password", markupPassword)
	b.follow("Sign in").checkPage("markup-overview")
	b.follow("#causes td a").sees(markup, "Wanted").checkPage("markup-denial")
	b.follow("#follow").checkPage("markup-trail")
	b.follow("Audit log").sees(markup).checkPage("markup-audit")

	changePasswordAndEnrol(b)
	if at := b.eval("location.pathname"); at != "/api/iam/console/" {
		t.Errorf("the browser is at %s, want it under the gateway's prefix", at)
	}
}

// createObjectsWithMarkup creates an object of each kind, edits it, and finds it in its list.
func createObjectsWithMarkup(b *browser) {
	quoted := "'" + strings.ReplaceAll(markup, "'", "''") + "'" // for YAML
	pair := quoted + ": " + quoted
	guardrails := "statements: [{sid: " + quoted + ", effect: Deny, actions: [" + quoted + "]}]"
	releases := "- {name: " + quoted + ", claims: {tee_type: TDX, measurement: '" + healthyMeasurement + "'}}"
	for _, form := range []struct {
		list string
		// fields are names and values in turn.
		fields []string
	}{
		{"Accounts", []string{"id", "acme", "guardrails", guardrails}},
		{"Groups", []string{"id", "ops", "account_id", "acme"}},
		{"Principals", []string{
			"id", "vm",
			"account_id", "acme",
			"principal_type", "runtime",
			"project", markup,
			"groups", markup,
			"attributes", pair,
		}},
		{"Reference sets", []string{"id", "images", "account_id", "acme", "releases", releases}},
		{"Roles", []string{
			"id", "reader",
			"account_id", "acme",
			"trust_policy", `approved("images")`,
			"access_policy", fmt.Sprintf("request.context.note == %q", markup+"!"),
			"accept_risks", "simulated",
			"federated_audiences", markup,
		}},
		{"Resources", []string{"arn", servertest.Key, "tags", pair, "attributes", pair, "project", markup}},
		{"Bindings", []string{
			"principal_id", "ops",
			"role_id", "AccountAdmin",
			"scope", "account/acme",
			"when", fmt.Sprintf("principal.name == %q", markup),
		}},
		{"API keys", []string{"id", "key", "principal_id", "vm"}},
		{"Principals", []string{"id", "alice", "account_id", "acme", "principal_type", "human", "groups", "ops"}},
	} {
		b.follow(form.list).follow("#new").fill(form.fields...)
		b.fill("name", markup, "description", markup+"\n"+markup, "labels", pair).follow("#save")
		if form.list == "API keys" {
			// A key's secret is shown once.
			b.sees("vsk_").checkPage("new-key")
			b.follow("Done").sees("!vsk_")
			b.follow("#rotate").follow("Rotate").sees("vsk_").follow("Done")
		}
		b.sees(markup + "\n" + markup).checkPage("markup")
		b.follow("#edit").checkPage("markup-form")
		b.follow("#save").sees("Saved.", markup)
		b.follow(form.list).fill("search", markup).follow("Search").sees("!There are none").checkPage("markup-list")
	}
}

// causeADenialWithMarkup puts a guest's markup into the audit log.
func causeADenialWithMarkup(t *testing.T, server *process, dataDir string) {
	token := succeeds(t, []string{"VOUCHSAFE_URL=" + server.url}, thisBuild, "guest", "assume-role", "--role", "reader",
		"--principal", "vm", "--simulator", dataDir+"/simulator", "--measurement", healthyMeasurement)
	client := Must(apiclient.New(server.url, nil, ""))
	NoError(t, client.Do(t.Context(), apiclient.Call{
		Method: http.MethodPost,
		Path:   "/authz/evaluate",
		Header: map[string]string{"X-Request-Id": "<i>=1"},
		Body: api.EvaluateRequest{
			Token:    strings.TrimSpace(token),
			Action:   "<i>",
			Resource: markup,
			Context:  object{"note": markup, markup: 1},
		},
	}))
}

// changePasswordAndEnrol has alice change her password and add a second factor, and then sign in with both.
func changePasswordAndEnrol(b *browser) {
	const newPassword = markupPassword + "2"
	b.follow("alice").fill("current", markupPassword, "new_password", newPassword, "again", "other")
	b.follow("Change the password").sees("two new passwords differ")
	b.fill("current", markupPassword, "new_password", newPassword, "again", newPassword)
	b.follow("Change the password").sees("Your password is changed")

	b.fill("factor_password", newPassword).follow("Enrol an authenticator").checkPage("enrol")
	secret := b.text("#totp-secret")
	b.fill("code", Must(totp.GenerateCode(secret, time.Now()))).follow("Confirm").sees("needs a one-time code")

	b.follow("Sign out").fill("username", "alice", "password", newPassword).follow("Sign in").sees("is wrong")
	nextCode := Must(totp.GenerateCode(secret, time.Now().Add(30*time.Second))) // the current one is spent
	b.fill("password", newPassword, "totp", nextCode).follow("Sign in").sees("Workloads seen", "!Collateral")
}
