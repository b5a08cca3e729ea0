package e2e

import (
	"context"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-sev-guest/verify/testdata"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/kbstest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

var (
	codeBlock = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")
	link      = regexp.MustCompile(`\]\(([^)#:]+)[)#]`)
	// promisedOutput is a comment in a script that shows a command's output, with … for what is left out.
	promisedOutput = regexp.MustCompile(`(?m)^# → (.*)$`)
)

// TestDocs runs each page: its commands in order as one script, and its
// policies, settings and Go through what would read them.
func TestDocs(t *testing.T) {
	root := Root(t)
	pages := Must(filepath.Glob(filepath.Join(root, "docs", "*.md")))
	pages = append(pages, filepath.Join(root, "README.md"), filepath.Join(root, "CONTRIBUTING.md"))
	for _, page := range pages {
		t.Run(filepath.Base(page), func(t *testing.T) {
			t.Parallel()
			checkManualPage(t, root, page)
		})
	}
}

func checkManualPage(t *testing.T, root, page string) {
	text := readText(page)
	for _, found := range link.FindAllStringSubmatch(text, -1) {
		if _, err := os.Stat(filepath.Join(filepath.Dir(page), found[1])); err != nil {
			t.Errorf("a broken link: %v", err)
		}
	}
	var script string
	for _, block := range codeBlock.FindAllStringSubmatch(text, -1) {
		language := block[1]
		if language == "sh" {
			script += block[2]
			continue
		}
		checkBlock(t, root, language, block[2])
	}
	if script != "" {
		runScript(t, root, script)
	}
}

func checkBlock(t *testing.T, root, language, code string) {
	file := writeText(t, t.TempDir(), "block."+language, code)
	hasStatements := (language == "json" || language == "yaml") && strings.Contains(code, "statements")
	if language == "expr" || hasStatements {
		out, err := exec.CommandContext(t.Context(), thisBuild, "policy", "check", file).CombinedOutput()
		if err != nil {
			t.Errorf("%s: %s", code, out)
		}
		return
	}
	switch language {
	case "json":
		NoError(t, strictjson.Unmarshal([]byte(code), new(any)))
	case "toml":
		noVariables := func(string) string { return "" }
		NoError(t, Must(config.Load(file, noVariables, nil)).CheckServing())
	case "go":
		checkGoBlock(t, root, code)
	case "python": // TestPython runs these
	case "text":
	default:
		t.Errorf("nothing checks a block of %q", language)
	}
}

// checkGoBlock wants each line to be in an example, which Go compiles and runs.
func checkGoBlock(t *testing.T, root, code string) {
	var examples string
	for _, file := range Must(filepath.Glob(filepath.Join(root, "*", "example_test.go"))) {
		examples += readText(file)
	}
	for line := range strings.Lines(code) {
		if !strings.Contains(examples, strings.TrimSpace(line)) {
			t.Errorf("no example runs the line %q", line)
		}
	}
}

// scriptPrelude only checks that a target of make exists, since those are run on their own.
// It also stops whatever the script has started.
const scriptPrelude = `make() { command make -n -C "$ROOT" "$@" >/dev/null; }
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT
`

// runScript gives a page a server like the README's, unless it starts its own, and a real SNP report.
func runScript(t *testing.T, root, script string) {
	Needs(t, "bash", "curl", "make")
	dir := t.TempDir()
	writeText(t, dir, "report.bin", string(testdata.AttestationBytes))
	writeText(t, dir, "vcek.der", string(testdata.VcekBytes))
	env := append(os.Environ(), "VOUCHSAFE_VERIFY_AT=2026-03-01", "ROOT="+root, "XDG_CONFIG_HOME="+t.TempDir())
	if strings.Contains(script, "vouchsafe serve") {
		address := FreeAddress(t)
		script = strings.ReplaceAll(script, "127.0.0.1:8090", address)
		env = append(env, "VOUCHSAFE_LISTEN="+address)
	} else {
		p := Must(serve(filepath.Join(dir, "vouchsafe-data")))
		defer func() { NoError(t, p.end(syscall.SIGTERM)) }()
		env = append(env, "VOUCHSAFE_URL="+p.url, "VOUCHSAFE_API_KEY="+p.rootKey)
	}
	if strings.Contains(script, "kbs-proxy") {
		script = strings.NewReplacer(
			"127.0.0.1:8091", FreeAddress(t),
			"http://127.0.0.1:8080", kbsBehindAProxy(t, dir),
		).Replace(script)
	}

	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	shell := exec.CommandContext(ctx, "bash", "-euo", "pipefail", "-c", scriptPrelude+script)
	shell.Dir = dir
	shell.Env = env
	shell.Cancel = func() error { return shell.Process.Signal(syscall.SIGTERM) }
	out, err := shell.CombinedOutput()
	if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	for _, promise := range promisedOutput.FindAllStringSubmatch(script, -1) {
		for part := range strings.SplitSeq(promise[1], "…") {
			if !strings.Contains(string(out), part) {
				t.Errorf("the page promises %q, but the output is:\n%s", promise[1], out)
			}
		}
	}
}

// kbsBehindAProxy returns the URL of a KBS that trusts the key which the page's proxy will make.
func kbsBehindAProxy(t *testing.T, dir string) string {
	kbs := kbstest.Start(t, NewIssuer(), attestation.Config{Now: time.Now})
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		kbs.Trusted = Must(os.ReadFile(filepath.Join(dir, "kbs-proxy.jwks.json")))
		kbs.ServeHTTP(w, r)
	}))
	t.Cleanup(front.Close)
	return front.URL
}
