package e2e

import (
	"net/http"
	"os"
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
	limitFileSize := func(size string) {
		succeeds(t, nil, "prlimit", "--pid", strconv.Itoa(p.Process.Pid), "--fsize="+size+":")
	}
	client := Must(apiclient.New(p.url, nil, p.rootKey))
	NoError(t, client.SignIn(t.Context()))
	logSize := Must(os.Stat(filepath.Join(dir, "audit", "00000001.jsonl"))).Size()
	limitFileSize(strconv.FormatInt(logSize+3000, 10))
	get := func(path string) error {
		return client.Do(t.Context(), apiclient.Call{Method: http.MethodGet, Path: path})
	}
	answered := 0
	err := get("/roles")
	for err == nil && answered < 100 {
		answered++
		err = get("/roles")
	}
	if api.CodeOf(err) != api.Unavailable {
		t.Fatalf("after %d answers, want the server to be unavailable: %v", answered, err)
	}
	if recorded := strings.Count(servertest.AuditText(dir), "iam:ListRoles"); recorded != answered {
		t.Fatalf("%d answers have %d audit records", answered, recorded)
	}

	limitFileSize("unlimited")
	Eventually(t, "the server is ready again", func() bool { return get("/ready") == nil })
	NoError(t, get("/roles"))
	NoError(t, p.end(syscall.SIGTERM))
	succeeds(t, nil, thisBuild, "audit", "verify", "--data", dir)
}
