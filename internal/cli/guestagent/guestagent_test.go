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

// pastRenewal is long enough for a token's renewal to be due.
const pastRenewal = 12 * time.Minute

// A fixture is a running agent whose timer the test controls.
type fixture struct {
	t      *testing.T
	server *Server
	agent  *guestagent.Agent
	// waits receives each wait that the agent begins, and timer ends it.
	waits chan time.Duration
	timer chan time.Time
}

// startAgent returns once the agent has its first token. When the test ends, the agent must leave nothing behind.
func startAgent(t *testing.T) *fixture {
	s := Start(t).Tenant()
	dir := Must(os.MkdirTemp("", "agent")) // t.TempDir may be too long for the path of a socket
	t.Cleanup(func() { os.RemoveAll(dir) })
	f := &fixture{t: t, server: s, waits: make(chan time.Duration), timer: make(chan time.Time)}
	f.agent = &guestagent.Agent{
		Client: Must(guestclient.New(guestclient.Config{
			URL:         s.URL,
			PrincipalID: "vm",
			RoleID:      "reader",
			Attester:    Must(s.Simulator.Launch(Healthy)),
			Now:         s.Clock.Now,
		})),
		TokenFile: filepath.Join(dir, "token"),
		Socket:    filepath.Join(dir, "s"),
		BrokerURL: startBroker(t, s),
		Log:       slog.New(slog.DiscardHandler),
		After:     f.after,
	}
	ended := make(chan error)
	go func() { ended <- f.agent.Run(t.Context()) }()
	t.Cleanup(func() {
		NoError(t, <-ended)
		if left := Must(os.ReadDir(dir)); len(left) > 0 {
			t.Errorf("the agent has stopped, and left %v behind", left)
		}
	})
	<-f.waits
	return f
}

// startBroker serves "weights" under every name that Vouchsafe allows, and returns its URL.
func startBroker(t *testing.T, s *Server) string {
	client := Must(kbshook.NewClient(kbshook.Config{URL: s.URL}))
	resources := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "weights") })
	broker := httptest.NewServer(client.Middleware(resources, kbshook.MiddlewareOptions{}))
	t.Cleanup(broker.Close)
	return broker.URL
}

func (f *fixture) after(d time.Duration) <-chan time.Time {
	f.waits <- d
	return f.timer
}

// step advances the clock, lets the agent run one round, and returns how long it then waits.
func (f *fixture) step(d time.Duration) time.Duration {
	f.server.Clock.Advance(d)
	f.timer <- time.Time{}
	return <-f.waits
}

// tokenInFile returns "" if there is no token file.
func (f *fixture) tokenInFile() string {
	token, _ := os.ReadFile(f.agent.TokenFile)
	return string(token)
}

// wantAnswer gets a path from the socket, and checks the start of "<status> <body>".
func (f *fixture) wantAnswer(path, wantPrefix string) {
	f.t.Helper()
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", f.agent.Socket)
	}
	client := &http.Client{Transport: &http.Transport{DialContext: dial}}
	request := Must(http.NewRequestWithContext(f.t.Context(), http.MethodGet, "http://agent"+path, nil))
	answer := Must(apiclient.Exchange(client, request))
	got := fmt.Sprintf("%d %s", answer.Status, answer.Body)
	if !strings.HasPrefix(got, wantPrefix) {
		f.t.Errorf("GET %s gives %s, want it to begin with %s", path, got, wantPrefix)
	}
}

func TestTheSocketServesTheTokenAndAllowedResources(t *testing.T) {
	f := startAgent(t)
	token := f.tokenInFile()
	f.server.Evaluate(token).Allowed()
	f.wantAnswer("/token", "200 "+token)
	f.wantAnswer("/resource/acme/key/model", "200 weights")
	f.wantAnswer("/resource/other/key/model", "403")
	f.wantAnswer("/resource/acme/x/../key/model", "400")
	f.wantAnswer("/headers?method=POST&url=https://models.example/v1", `200 {"Authorization":"Bearer `+token)
}

func TestOnlyTheOwnerCanOpenTheFileAndTheSocket(t *testing.T) {
	f := startAgent(t)
	for _, path := range []string{f.agent.TokenFile, f.agent.Socket} {
		if mode := Must(os.Stat(path)).Mode().Perm(); mode != 0o600 {
			t.Errorf("%s has the mode %o, want 600", path, mode)
		}
	}
}

func TestASecondAgentDoesNotTakeOverTheSocket(t *testing.T) {
	f := startAgent(t)
	second := *f.agent
	WantError(t, second.Run(t.Context()), "another agent is listening")
	f.wantAnswer("/token", "200 "+f.tokenInFile())
}

func TestTheTokenIsRenewed(t *testing.T) {
	f := startAgent(t)
	first := f.tokenInFile()
	f.step(pastRenewal)
	if f.tokenInFile() == first {
		t.Error("the token was not renewed")
	}
}

func TestARefusedAgentRemovesItsTokenBacksOffAndRecovers(t *testing.T) {
	f := startAgent(t)
	f.server.Patch("/roles/reader", Object{"trust_policy": "false"})
	for _, seconds := range []time.Duration{1, 2, 4, 8, 16, 32, 60, 60} {
		backOff := seconds * time.Second
		wait := f.step(pastRenewal)
		if wait < backOff/2 || wait >= backOff {
			t.Errorf("the agent waits %v, want at least %v and less than %v", wait, backOff/2, backOff)
		}
		if token := f.tokenInFile(); token != "" {
			t.Errorf("after a refusal the file still has the token %.20q", token)
		}
	}
	f.wantAnswer("/token", `403 {"error":"the trust policy`)

	f.server.Patch("/roles/reader", Object{"trust_policy": Pin})
	f.step(0)
	f.server.Evaluate(f.tokenInFile()).Allowed()
}
