package e2e

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A limit on the size of the server's files stands in for a full disk.
func TestAFullDiskGivesNoUnrecordedAnswer(t *testing.T) {
	t.Parallel()
	Needs(t, "prlimit")
	dir := t.TempDir()
	p := Must(serve(dir))
	defer func() { _ = p.end(syscall.SIGKILL) }()
	limit := func(size string) {
		NoError(t, exec.CommandContext(t.Context(), "prlimit", "--pid", strconv.Itoa(p.Process.Pid), "--fsize="+size+":").Run())
	}
	client := Must(apiclient.New(p.url, nil, p.rootKey))
	NoError(t, client.SignIn(t.Context()))
	limit(strconv.FormatInt(Must(os.Stat(filepath.Join(dir, "audit", "00000001.jsonl"))).Size()+3000, 10))
	get := func(path string) error {
		return client.Do(t.Context(), apiclient.Call{Method: http.MethodGet, Path: path})
	}
	answered, err := 0, get("/roles")
	for ; err == nil && answered < 100; answered++ {
		err = get("/roles")
	}
	if api.CodeOf(err) != api.Unavailable || strings.Count(servertest.AuditText(dir), "iam:ListRoles") != answered {
		t.Fatalf("after %d answers: %v", answered, err)
	}
	limit("unlimited")
	Eventually(t, "the server is ready again", func() bool { return get("/ready") == nil })
	NoError(t, get("/roles"))
	NoError(t, p.end(syscall.SIGTERM))
	if out, err := exec.CommandContext(t.Context(), "vouchsafe", "audit", "verify", "--data", dir).CombinedOutput(); err != nil {
		t.Errorf("%s", out)
	}
}
