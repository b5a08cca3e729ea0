// Package demo tells the story of the main job against a real server and a small
// key broker, on loopback. It fails if any step goes otherwise than it says.
package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/kbshook"
)

// The libraries' real evidence is judged as at this time, when its certificates were valid.
var verifyAt = time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)

// A stage is what the story plays on.
type stage struct {
	out              io.Writer
	dir, url, broker string
	admin, anonymous *apiclient.Client
	simulator        *simulator.Simulator
	modelKey         []byte
}

// Run plays the story. With keep, it then serves until ctx ends.
func Run(ctx context.Context, out io.Writer, keep bool) (err error) {
	dir, err := os.MkdirTemp("", "vouchsafe-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	c := config.Default()
	c.Server.BindAddress, c.Server.DataDir, c.Server.Dev = "127.0.0.1:0", dir, true
	c.Attestation.Offline, c.Attestation.VerifyAt = true, verifyAt
	running, err := server.Start(ctx, c, slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError})), time.Now)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, running.Stop()) }()

	s := &stage{out: out, dir: dir, url: running.URL, modelKey: []byte(rand.Text())}
	broker, err := s.startBroker(ctx)
	if err != nil {
		return err
	}
	defer broker.Close()
	if err := s.connect(); err != nil {
		return err
	}
	if err := s.play(ctx); err != nil {
		return fmt.Errorf("the demo went wrong: %w", err)
	}
	if !keep {
		s.say("\nAll went as it should. 'vouchsafe demo --keep' leaves the server up to play with.")
		return nil
	}
	if err := s.invite(ctx); err != nil {
		return err
	}
	return running.Wait(ctx)
}

func (s *stage) connect() error {
	rootKey, err := os.ReadFile(filepath.Join(s.dir, server.RootKeyFile))
	if err != nil {
		return err
	}
	var errAdmin, errAnonymous error
	s.admin, errAdmin = apiclient.New(s.url, nil, strings.TrimSpace(string(rootKey)))
	s.anonymous, errAnonymous = apiclient.New(s.url, nil, "")
	s.simulator, err = simulator.Open(filepath.Join(s.dir, server.SimulatorDir))
	return errors.Join(errAdmin, errAnonymous, err)
}

// startBroker serves a key broker that has the model key under every name.
func (s *stage) startBroker(ctx context.Context) (*http.Server, error) {
	client, err := kbshook.NewClient(kbshook.Config{URL: s.url})
	if err != nil {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	keys := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(s.modelKey) })
	broker := &http.Server{Handler: client.Middleware(keys, kbshook.MiddlewareOptions{}), ReadHeaderTimeout: 10 * time.Second}
	s.broker = "http://" + listener.Addr().String()
	go func() { _ = broker.Serve(listener) }() // a failure shows in the story
	return broker, nil
}

func (s *stage) say(format string, args ...any) { fmt.Fprintf(s.out, format+"\n", args...) }

// report prints one step's outcome, wrapped to fit a terminal.
func (s *stage) report(outcome, who, what string) {
	const width, indent = 100, 34
	line := fmt.Sprintf("  %-8s %-*s", outcome, indent-12, who)
	for word := range strings.FieldsSeq(what) {
		if len(line)+1+len(word) > width {
			s.say("%s", line)
			line = strings.Repeat(" ", indent-1)
		}
		line += " " + word
	}
	s.say("%s", line)
}

func (s *stage) invite(ctx context.Context) error {
	password := rand.Text()
	if err := errors.Join(
		s.create(ctx, "/principals", object{"id": "admin", "account_id": "acme", "principal_type": "human"}),
		s.create(ctx, "/bindings", object{"id": "admin", "principal_id": "admin", "role_id": "SystemAdmin", "scope": "system"}),
		s.admin.Do(ctx, apiclient.Call{Method: http.MethodPut, Path: "/principals/admin/password", Body: object{"password": password}}),
	); err != nil {
		return err
	}
	s.say("\nThe console is at %s/console/\nSign in as admin, with the password %s", s.url, password)
	s.say(`
The server stays up until you press Ctrl-C, and its data then goes. In another terminal:

  export VOUCHSAFE_URL=%s VOUCHSAFE_API_KEY=$(cat %s)
  vouchsafe role list
  TOKEN=$(vouchsafe guest assume-role --role inference --principal acme-vm --tee snp \
    --simulator %s --measurement %x)
  curl -H "Authorization: Bearer $TOKEN" %s/kbs/v0/resource/%s`,
		s.url, filepath.Join(s.dir, server.RootKeyFile), filepath.Join(s.dir, server.SimulatorDir), goodImage, s.broker, keyPath)
	return nil
}
