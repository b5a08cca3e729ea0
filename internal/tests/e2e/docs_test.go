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
)

// TestDocs runs each page: its commands in order as one script, and its
// policies, settings and Go through what would read them.
func TestDocs(t *testing.T) {
	root := Root(t)
	for _, page := range append(Must(filepath.Glob(filepath.Join(root, "docs", "*.md"))), filepath.Join(root, "README.md")) {
		t.Run(filepath.Base(page), func(t *testing.T) {
			t.Parallel()
			text, script := string(Must(os.ReadFile(page))), ""
			for _, found := range link.FindAllStringSubmatch(text, -1) {
				if _, err := os.Stat(filepath.Join(filepath.Dir(page), found[1])); err != nil {
					t.Errorf("a broken link: %v", err)
				}
			}
			for _, block := range codeBlock.FindAllStringSubmatch(text, -1) {
				if block[1] == "sh" {
					script += block[2]
				} else {
					checkBlock(t, root, block[1], block[2])
				}
			}
			if script != "" {
				runScript(t, root, script)
			}
		})
	}
}

func checkBlock(t *testing.T, root, language, code string) {
	file := filepath.Join(t.TempDir(), "block."+language)
	NoError(t, os.WriteFile(file, []byte(code), 0o600))
	switch {
	case language == "expr", strings.Contains(code, "statements") && (language == "json" || language == "yaml"):
		if out, err := exec.CommandContext(t.Context(), "vouchsafe", "policy", "check", file).CombinedOutput(); err != nil {
			t.Errorf("%s: %s", code, out)
		}
	case language == "json":
		NoError(t, strictjson.Unmarshal([]byte(code), new(any)))
	case language == "toml":
		NoError(t, Must(config.Load(file, func(string) string { return "" }, nil)).CheckServing())
	case language == "go":
		examples := ""
		for _, file := range Must(filepath.Glob(filepath.Join(root, "*", "example_test.go"))) {
			examples += string(Must(os.ReadFile(file)))
		}
		for line := range strings.Lines(code) {
			if !strings.Contains(examples, strings.TrimSpace(line)) {
				t.Errorf("no example runs the line %q", line)
			}
		}
	case language == "python": // TestPython runs these
	case language != "text":
		t.Errorf("nothing checks a block of %q", language)
	}
}

// runScript gives a page a server like the README's, unless it starts its own, and a real SNP report.
func runScript(t *testing.T, root, script string) {
	Needs(t, "bash", "curl", "make")
	dir, env := t.TempDir(), append(os.Environ(), "VOUCHSAFE_VERIFY_AT=2026-03-01", "ROOT="+root, "XDG_CONFIG_HOME="+t.TempDir())
	NoError(t, os.WriteFile(filepath.Join(dir, "report.bin"), testdata.AttestationBytes, 0o600))
	NoError(t, os.WriteFile(filepath.Join(dir, "vcek.der"), testdata.VcekBytes, 0o600))
	if strings.Contains(script, "vouchsafe serve") {
		address := FreeAddress(t)
		script, env = strings.ReplaceAll(script, "127.0.0.1:8090", address), append(env, "VOUCHSAFE_LISTEN="+address)
	} else {
		p := Must(serve(filepath.Join(dir, "vouchsafe-data")))
		defer func() { NoError(t, p.end(syscall.SIGTERM)) }()
		env = append(env, "VOUCHSAFE_URL="+p.url, "VOUCHSAFE_API_KEY="+p.rootKey)
	}
	if strings.Contains(script, "kbs-proxy") {
		script = strings.NewReplacer("127.0.0.1:8091", FreeAddress(t), "http://127.0.0.1:8080", kbsBehindAProxy(t, dir)).Replace(script)
	}
	// The targets of make run on their own, so here they need only exist.
	const prelude = `make() { command make -n -C "$ROOT" "$@" >/dev/null; }; trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT` + "\n"
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	shell := exec.CommandContext(ctx, "bash", "-euo", "pipefail", "-c", prelude+script)
	shell.Dir, shell.Env = dir, env
	shell.Cancel = func() error { return shell.Process.Signal(syscall.SIGTERM) }
	out, err := shell.CombinedOutput()
	if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	for _, promise := range regexp.MustCompile(`(?m)^# → (.*)$`).FindAllStringSubmatch(script, -1) {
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
