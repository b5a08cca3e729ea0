package guestagent_test

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/guestclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/cli/guestagent"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/kbshook"
)

func TestTheAgent(t *testing.T) {
	s, dir := Start(t).Tenant(), t.TempDir()
	broker := httptest.NewServer(Must(kbshook.NewClient(kbshook.Config{URL: s.URL})).Middleware(
		http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "weights") }), kbshook.MiddlewareOptions{}))
	defer broker.Close()
	waits, wake := make(chan time.Duration), make(chan time.Time)
	agent := &guestagent.Agent{
		Client:    Must(guestclient.New(guestclient.Config{URL: s.URL, PrincipalID: "vm", RoleID: "reader", Attester: Must(s.Simulator.Launch(Healthy)), Now: s.Clock.Now})),
		TokenFile: filepath.Join(dir, "token"), Socket: filepath.Join(dir, "s"), BrokerURL: broker.URL, Log: slog.New(slog.DiscardHandler),
		After: func(d time.Duration) <-chan time.Time { waits <- d; return wake },
	}
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- agent.Run(ctx) }()
	<-waits
	step := func(d time.Duration) time.Duration {
		s.Clock.Advance(d)
		wake <- time.Time{}
		return <-waits
	}
	inFile := func() string {
		token, _ := os.ReadFile(agent.TokenFile)
		return string(token)
	}
	local := &http.Client{Transport: &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", agent.Socket)
	}}}
	want := func(path, says string) {
		t.Helper()
		answer := Must(apiclient.Exchange(local, Must(http.NewRequestWithContext(ctx, http.MethodGet, "http://agent"+path, nil))))
		if got := fmt.Sprint(answer.Status, " ", string(answer.Body)); !strings.HasPrefix(got, says) {
			t.Errorf("%s: %s", path, got)
		}
	}

	first := inFile()
	s.Evaluate(first).Allowed()
	want("/token", "200 "+first)
	want("/resource/acme/key/model", "200 weights")
	want("/resource/other/key/model", "403")
	want("/resource/acme/x/../key/model", "400")
	want("/headers?method=POST&url=https://models.example/v1", `200 {"Authorization":"Bearer `+first)
	for _, path := range []string{agent.TokenFile, agent.Socket} {
		if mode := Must(os.Stat(path)).Mode().Perm(); mode != 0o600 {
			t.Errorf("%s has the mode %o", path, mode)
		}
	}
	WantError(t, new(*agent).Run(ctx), "another agent is listening")
	if step(12 * time.Minute); inFile() == first {
		t.Error("the token was not renewed")
	}

	s.Patch("/roles/reader", Object{"trust_policy": "false"})
	for _, longest := range []time.Duration{1, 2, 4, 8, 16, 32, 60, 60} {
		if wait := step(12 * time.Minute); wait < longest*time.Second/2 || wait >= longest*time.Second || inFile() != "" {
			t.Errorf("waits %v of at most %d s, with the token %.20q", wait, longest, inFile())
		}
	}
	want("/token", `403 {"error":"the trust policy`)
	s.Patch("/roles/reader", Object{"trust_policy": Pin})
	step(0)
	s.Evaluate(inFile()).Allowed()
	stop()
	if err := <-ended; err != nil || len(Must(os.ReadDir(dir))) > 0 {
		t.Errorf("%v, and it left %v", err, Must(os.ReadDir(dir)))
	}
}
