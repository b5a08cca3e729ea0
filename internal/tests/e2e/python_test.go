package e2e

import (
	"crypto/sha512"
	"encoding/hex"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/tests/compat"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// bindingVectors returns runtime data with what the Go client makes of it.
func bindingVectors() []map[string]string {
	documents := []string{
		`{"nonce": "n", "tee-pubkey": {"y": "2", "kty": "EC", "x": "1"}}`,
		`{"é": "日本語", "😀": 1, "\ufb33": 2, "z": "\u2028\u007f<>&/", "": "\"\\\b\f\n\r\t\u0000\u001f"}`,
		`{"n": [0, -0.0, 1.0, 100, 1e21, 1e20, 1e-6, 1e-7, 0.1, 5e-324, 9007199254740993, ` +
			`123456789012345678901234, -1.5e300], "o": [true, false, null, [], {}]}`,
	}
	random := rand.New(rand.NewPCG(9, 9))
	for len(documents) < 600 {
		documents = append(documents, randomDocument(random))
	}
	var vectors []map[string]string
	for _, document := range documents {
		binding := Must(envelope.Bind([]byte(document)))
		vectors = append(vectors, map[string]string{
			"json":      document,
			"canonical": string(Must(strictjson.Canonical([]byte(document)))),
			"data":      fmt.Sprintf("%x", binding.ReportData()),
			"text":      fmt.Sprintf("%s", binding.TextReportData()),
		})
	}
	return vectors
}

// randomDocument has what canonical JSON gets wrong most easily: the order of names, and the spelling of numbers.
func randomDocument(random *rand.Rand) string {
	ascii := random.Int32N(0x80)
	belowSurrogates := random.Int32N(0xd800)
	aboveSurrogates := 0xe000 + random.Int32N(0x20000)
	text := string([]rune{ascii, belowSurrogates, aboveSurrogates})
	anyFinite := math.Float64frombits(random.Uint64() >> 2)
	nearAChangeOfNotation := random.Float64() * math.Pow10(random.IntN(34)-10)
	document := object{text: text, text[1:]: []float64{anyFinite, nearAChangeOfNotation}, "\uffee": nil}
	return string(Must(strictjson.Marshal(document)))
}

// guestComponents stands in for its REST API, under /snp and /tdx, in a guest that the demo trusts.
// It takes report data in "hex" too, for the Python tests' fake configfs.
func guestComponents(t *testing.T, simulatorDir, measurement string) string {
	routes := http.NewServeMux()
	for _, tee := range []string{envelope.SNP, envelope.TDX} {
		guest := launchGuest(simulatorDir, simulator.Spec{
			TEE:         tee,
			Measurement: [48]byte(Must(hex.DecodeString(measurement))),
			RTMRs:       [4][48]byte{1: sha512.Sum384([]byte("kernel 6.12"))},
		})
		routes.HandleFunc("/"+tee+"/aa/evidence", func(w http.ResponseWriter, r *http.Request) {
			reportData := []byte(r.FormValue("runtime_data"))
			if r.Form.Has("hex") {
				reportData = Must(hex.DecodeString(r.FormValue("hex")))
			}
			evidence := Must(guest.Evidence([64]byte(reportData))).Evidence
			Must(w.Write(evidence))
		})
	}
	routes.HandleFunc("/plain/", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"key": "not encrypted"}`)
	})
	server := httptest.NewServer(routes)
	t.Cleanup(server.Close)
	return server.URL
}

const systemPython = "/usr/bin/python3"

func TestPython(t *testing.T) {
	t.Parallel()
	testPython(t, Root(t), thisBuild)
}

func TestReleasedPython(t *testing.T) {
	t.Parallel()
	compat.ForEachRelease(t, func(t *testing.T, release compat.Release) {
		testPython(t, release.Source(t), release.Binary(t))
	})
}

// testPython runs the tests and the manual's page of the Python package in a source tree, against this build's demo.
// The binary of that tree is the guest's agent.
func testPython(t *testing.T, tree, binary string) {
	const needs = "import sys, build, cryptography, ensurepip, setuptools, wheel; assert sys.version_info >= (3, 11)"
	NeedsSuccess(t, systemPython, "-c", needs)
	dir := t.TempDir()
	in := func(name string) string { return filepath.Join(dir, name) }
	NoError(t, os.CopyFS(in("source"), os.DirFS(filepath.Join(tree, "guestclient", "python"))))
	python := installWheel(t, in("source"))
	NoError(t, os.WriteFile(in("vectors.json"), Must(strictjson.Marshal(bindingVectors())), 0o600))
	NoError(t, os.WriteFile(in("secret"), []byte("sécret"), 0o600))

	ca := NewCA(t)
	cert, key := ca.Issue("127.0.0.1")
	tlsSettings := []string{"VOUCHSAFE_SERVER_TLS_CERT_FILE=" + cert, "VOUCHSAFE_SERVER_TLS_KEY_FILE=" + key}
	secure := Must(launch(tlsSettings, "serve", "--data", in("data"), "--listen", "127.0.0.1:0"))
	defer func() { _ = secure.end(syscall.SIGKILL) }()

	printed := keptDemo(t)
	broker := printed(`(http\S+)/kbs/v0`)
	simulatorDir := printed(`--simulator (\S+)`)
	measurement := printed(`--measurement (\w+)`)
	tee := guestComponents(t, simulatorDir, measurement)
	variables := []string{
		"VOUCHSAFE_URL=" + printed(`VOUCHSAFE_URL=(\S+)`),
		"VOUCHSAFE_API_KEY=" + strings.TrimSpace(readText(printed(`\(cat (\S+)\)`))),
		"ADMIN_PASSWORD=" + printed(`the password (\w+)`),
		"BROKER_URL=" + broker,
		"TEE_URL=" + tee,
		"AGENT_SOCKET=" + in("agent"),
		"VECTORS=" + in("vectors.json"),
		"TLS_URL=" + secure.url,
		"CA_FILE=" + ca.File,
	}
	succeeds(t, variables, binary, "secret", "put", "arn:trustee::acme:kbs/key/model", "-f", in("secret"))

	agent := exec.CommandContext(t.Context(), binary, "guest", "agent", "--role", "inference", "--principal", "acme-vm",
		"--tee", "snp", "--simulator", simulatorDir, "--measurement", measurement,
		"--socket", in("agent"), "--kbs", broker)
	agent.Env = append(os.Environ(), variables...)
	NoError(t, agent.Start())
	t.Cleanup(func() { _ = agent.Wait() })
	Eventually(t, "the agent listens", func() bool {
		_, err := os.Stat(in("agent"))
		return err == nil
	})

	said := succeeds(t, variables, python, "-W", "error", "-m", "unittest", "discover", "-s", in("source/tests"))
	if !regexp.MustCompile(`Ran \d\d tests`).MatchString(said) {
		t.Errorf("unittest has not found the tests: %s", said)
	}

	// This machine has no TEE, so the page's first guest finds the stand-in where it would look for guest-components.
	const prelude = `import os, vouchsafe._attest as a
a.ConfigFS.__init__.__defaults__ = ("/none", None)
a.GuestComponents.__init__.__defaults__ = (os.environ["TEE_URL"] + "/snp",)
`
	page := strings.NewReplacer(
		`"https://vouchsafe.example.com"`, `os.environ["VOUCHSAFE_URL"]`,
		"https://kbs.example.com", broker,
		"/run/vouchsafe/agent.sock", in("agent"),
	).Replace(pythonBlocks(filepath.Join(tree, "docs", "python.md")))
	succeeds(t, variables, python, "-c", prelude+page+"assert len(key) == 26 and decision.allowed")
}

// installWheel builds a package's wheel, installs it in a new virtual environment, and returns that one's Python.
func installWheel(t *testing.T, source string) string {
	dir := t.TempDir()
	venv := filepath.Join(dir, "venv")
	python := filepath.Join(venv, "bin", "python")
	succeeds(t, nil, systemPython, "-m", "build", "--wheel", "--no-isolation", "--outdir", dir, source)
	succeeds(t, nil, systemPython, "-m", "venv", "--system-site-packages", "--without-pip", venv)
	pip := "PYTHONPATH=" + strings.Join(Must(filepath.Glob("/usr/share/python-wheels/pip-*.whl")), ":")
	wheel := Must(filepath.Glob(filepath.Join(dir, "*.whl")))[0]
	succeeds(t, []string{pip}, python, "-m", "pip", "install", "--no-index", wheel)
	return python
}

// pythonBlocks returns the Python in a page of the manual.
func pythonBlocks(page string) (code string) {
	for _, block := range codeBlock.FindAllStringSubmatch(readText(page), -1) {
		if block[1] == "python" {
			code += block[2]
		}
	}
	return code
}
