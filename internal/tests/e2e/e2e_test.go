// Package e2e tests the real binary from outside, as users run it.
package e2e

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/google/go-sev-guest/verify/testdata"
	"github.com/rogpeppe/go-internal/testscript"

	_ "github.com/vouchsafe-sts/vouchsafe/internal/cli" // so that a change to the binary ends cached results
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestMain(m *testing.M) {
	if address := os.Getenv(floorSwitch); address != "" {
		panic(serveFloor(address))
	}
	bin := Must(os.MkdirTemp("", "vouchsafe-bin"))
	build := exec.CommandContext(context.Background(), "go", "build", "-o", bin, "../../../cmd/vouchsafe")
	build.Stderr = os.Stderr
	status := 1
	if build.Run() == nil {
		for _, variable := range os.Environ() {
			if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "VOUCHSAFE_") {
				os.Unsetenv(name)
			}
		}
		os.Setenv("VOUCHSAFE_OFFLINE", "true")
		os.Setenv("PATH", bin+string(os.PathListSeparator)+os.Getenv("PATH"))
		status = m.Run()
	}
	os.RemoveAll(bin)
	os.Exit(status)
}

// A process is `vouchsafe serve --dev` on a free port.
type process struct {
	*exec.Cmd

	url, rootKey string

	mu  sync.Mutex
	log strings.Builder
}

// said returns what the process has logged since it began to serve.
func (p *process) said() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.String()
}

func serve(dataDir string, flags ...string) (*process, error) {
	return serveBinary("vouchsafe", dataDir, flags...)
}

func serveBinary(binary, dataDir string, flags ...string) (*process, error) {
	args := append([]string{"serve", "--dev", "--data", dataDir, "--listen", "127.0.0.1:0"}, flags...)
	p, err := launchBinary(binary, nil, args...)
	if err == nil {
		p.rootKey = strings.TrimSpace(string(Must(os.ReadFile(filepath.Join(dataDir, "root.key")))))
	}
	return p, err
}

// launch starts a command that serves, and returns once it does.
func launch(variables []string, args ...string) (*process, error) {
	return launchBinary("vouchsafe", variables, args...)
}

func launchBinary(binary string, variables []string, args ...string) (*process, error) {
	p := &process{Cmd: exec.CommandContext(context.Background(), binary, args...)}
	p.Env = append(os.Environ(), variables...)
	log := Must(p.StderrPipe())
	if err := p.Start(); err != nil {
		return nil, err
	}
	var said []string
	for lines := bufio.NewScanner(log); lines.Scan(); said = append(said, lines.Text()) {
		if found := regexp.MustCompile(`msg=serving url=(\S+)`).FindStringSubmatch(lines.Text()); found != nil {
			go func() {
				for lines.Scan() {
					p.mu.Lock()
					p.log.WriteString(lines.Text() + "\n")
					p.mu.Unlock()
				}
			}()
			p.url = found[1]
			return p, nil
		}
	}
	return nil, fmt.Errorf("%s did not start (%w): %s", args[0], p.Wait(), said)
}

func (p *process) end(signal syscall.Signal) error {
	_ = p.Process.Signal(signal) // it may have ended already
	return p.Wait()
}

// TestScripts runs the transcripts in testdata. In them, `serve` starts a
// server, `halt` stops it, `capture NAME REGEXP` sets a variable from the last output,
// and `status N COMMAND…` runs a command that must end with that status.
func TestScripts(t *testing.T) {
	var running sync.Map
	testscript.Run(t, testscript.Params{
		Dir: "testdata",
		Setup: func(env *testscript.Env) error {
			env.Setenv("VOUCHSAFE_OFFLINE", "true")
			env.Setenv("XDG_CONFIG_HOME", filepath.Join(env.WorkDir, "config"))
			env.Setenv("IMAGE", strings.Repeat("12", 48))
			Must(0, os.WriteFile(filepath.Join(env.WorkDir, "report.bin"), testdata.AttestationBytes, 0o600))
			return os.WriteFile(filepath.Join(env.WorkDir, "vcek.der"), testdata.VcekBytes, 0o600)
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"capture": func(ts *testscript.TestScript, _ bool, args []string) {
				ts.Setenv(args[0], regexp.MustCompile(args[1]).FindStringSubmatch(ts.ReadFile("stdout") + ts.ReadFile("stderr"))[1])
			},
			"halt": func(ts *testscript.TestScript, _ bool, _ []string) {
				p, _ := running.Load(ts)
				ts.Check(p.(*process).end(syscall.SIGTERM))
			},
			"serve": func(ts *testscript.TestScript, _ bool, flags []string) {
				p, err := serve(ts.MkAbs("data"), flags...)
				ts.Check(err)
				ts.Defer(func() { _ = p.end(syscall.SIGKILL) })
				running.Store(ts, p)
				ts.Setenv("VOUCHSAFE_URL", p.url)
				ts.Setenv("VOUCHSAFE_API_KEY", p.rootKey)
			},
			"status": func(ts *testscript.TestScript, _ bool, args []string) {
				if err := ts.Exec(args[1], args[2:]...); fmt.Sprint(err) != "exit status "+args[0] {
					ts.Fatalf("got %v, want exit status %s", err, args[0])
				}
			},
		},
	})
}
