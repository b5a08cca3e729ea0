package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"syscall"
	"testing"

	"github.com/google/go-sev-guest/verify/testdata"
	"github.com/rogpeppe/go-internal/testscript"
)

// TestScripts runs the transcripts in testdata. They have these commands beside testscript's own:
//
//	serve FLAGS…         starts a server
//	halt                 stops it
//	capture NAME REGEXP  sets a variable from the last output
//	status N COMMAND…    runs a command that must end with that status
func TestScripts(t *testing.T) {
	var servers scriptServers
	testscript.Run(t, testscript.Params{
		Dir:   "testdata",
		Setup: setUpScript,
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"serve":   servers.serve,
			"halt":    servers.halt,
			"capture": captureCommand,
			"status":  statusCommand,
		},
	})
}

func setUpScript(env *testscript.Env) error {
	env.Setenv("VOUCHSAFE_OFFLINE", "true")
	env.Setenv("XDG_CONFIG_HOME", filepath.Join(env.WorkDir, "config"))
	env.Setenv("IMAGE", healthyMeasurement)
	if err := os.WriteFile(filepath.Join(env.WorkDir, "report.bin"), testdata.AttestationBytes, 0o600); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(env.WorkDir, "vcek.der"), testdata.VcekBytes, 0o600)
}

// scriptServers has the server that each script started last.
type scriptServers struct{ byScript sync.Map }

func (s *scriptServers) serve(ts *testscript.TestScript, _ bool, flags []string) {
	p, err := serve(ts.MkAbs("data"), flags...)
	ts.Check(err)
	ts.Defer(func() { _ = p.end(syscall.SIGKILL) })
	s.byScript.Store(ts, p)
	ts.Setenv("VOUCHSAFE_URL", p.url)
	ts.Setenv("VOUCHSAFE_API_KEY", p.rootKey)
}

func (s *scriptServers) halt(ts *testscript.TestScript, _ bool, _ []string) {
	p, _ := s.byScript.Load(ts)
	ts.Check(p.(*process).end(syscall.SIGTERM))
}

func captureCommand(ts *testscript.TestScript, _ bool, args []string) {
	output := ts.ReadFile("stdout") + ts.ReadFile("stderr")
	found := regexp.MustCompile(args[1]).FindStringSubmatch(output)
	if found == nil {
		ts.Fatalf("the output does not match %s", args[1])
	}
	ts.Setenv(args[0], found[1])
}

func statusCommand(ts *testscript.TestScript, _ bool, args []string) {
	err := ts.Exec(args[1], args[2:]...)
	if fmt.Sprint(err) != "exit status "+args[0] {
		ts.Fatalf("got %v, want exit status %s", err, args[0])
	}
}
