// Package demo shows guests getting a key, and being refused one, with a real server and a
// small key broker on loopback. It fails if any step has another outcome than it prints.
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

const (
	freeLoopbackPort  = "127.0.0.1:0"
	readHeaderTimeout = 10 * time.Second
)

// verifyAt is a time when the certificates of the libraries' real evidence were valid.
var verifyAt = time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)

// A demo has what the steps share.
type demo struct {
	out       io.Writer
	dataDir   string
	serverURL string
	brokerURL string
	admin     *apiclient.Client
	anonymous *apiclient.Client
	simulator *simulator.Simulator
	// modelKey is the secret that the broker guards.
	modelKey []byte
}

// Run runs the demo. With keep, it then serves until ctx ends.
func Run(ctx context.Context, out io.Writer, keep bool) (err error) {
	dataDir, err := os.MkdirTemp("", "vouchsafe-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dataDir)
	running, err := startServer(ctx, dataDir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, running.Stop()) }()

	d := &demo{out: out, dataDir: dataDir, serverURL: running.URL, modelKey: []byte(rand.Text())}
	broker, err := d.startBroker(ctx)
	if err != nil {
		return err
	}
	defer broker.Close()
	if err := d.connect(); err != nil {
		return err
	}
	if err := d.runSteps(ctx); err != nil {
		return fmt.Errorf("the demo went wrong: %w", err)
	}
	if !keep {
		d.linef("\nAll went as it should. 'vouchsafe demo --keep' leaves the server up to play with.")
		return nil
	}
	if err := d.offerConsole(ctx); err != nil {
		return err
	}
	return running.Wait(ctx)
}

func (d *demo) runSteps(ctx context.Context) error {
	steps := []func(context.Context) error{
		d.createObjects,
		d.showApprovedGuests,
		d.showOtherKeyDenied,
		d.showRefusedGuests,
		d.showReplayedQuote,
		d.showExplanation,
		d.showPolicyReplay,
		d.showRealEvidence,
	}
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

func startServer(ctx context.Context, dataDir string) (*server.Server, error) {
	c := config.Default()
	c.Server.BindAddress = freeLoopbackPort
	c.Server.DataDir = dataDir
	c.Server.Dev = true
	c.Attestation.Offline = true
	c.Attestation.VerifyAt = verifyAt
	log := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError}))
	return server.Start(ctx, c, server.Options{Log: log, Now: time.Now})
}

// startBroker serves a key broker that has the model key under every name.
func (d *demo) startBroker(ctx context.Context) (*http.Server, error) {
	client, err := kbshook.NewClient(kbshook.Config{URL: d.serverURL})
	if err != nil {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", freeLoopbackPort)
	if err != nil {
		return nil, err
	}
	keys := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(d.modelKey) })
	broker := &http.Server{
		Handler:           client.Middleware(keys, kbshook.MiddlewareOptions{}),
		ReadHeaderTimeout: readHeaderTimeout,
	}
	d.brokerURL = "http://" + listener.Addr().String()
	go func() { _ = broker.Serve(listener) }() // a failure makes a step fail
	return broker, nil
}

func (d *demo) rootKeyFile() string  { return filepath.Join(d.dataDir, server.RootKeyFile) }
func (d *demo) simulatorDir() string { return filepath.Join(d.dataDir, server.SimulatorDir) }

// connect makes the API clients, and opens the simulator that the server trusts.
func (d *demo) connect() error {
	rootKey, err := os.ReadFile(d.rootKeyFile())
	if err != nil {
		return err
	}
	d.admin, err = apiclient.New(d.serverURL, nil, strings.TrimSpace(string(rootKey)))
	if err != nil {
		return err
	}
	d.anonymous, err = apiclient.New(d.serverURL, nil, "")
	if err != nil {
		return err
	}
	d.simulator, err = simulator.Open(d.simulatorDir())
	return err
}

const tryItYourself = `
The server stays up until you press Ctrl-C, and its data then goes. In another terminal:

  export VOUCHSAFE_URL=%s VOUCHSAFE_API_KEY=$(cat %s)
  vouchsafe role list
  TOKEN=$(vouchsafe guest assume-role --role inference --principal acme-vm --tee snp \
    --simulator %s --measurement %x)
  curl -H "Authorization: Bearer $TOKEN" %s/kbs/v0/resource/%s`

// offerConsole creates an administrator with a password, and prints how to use the server.
func (d *demo) offerConsole(ctx context.Context) error {
	principal := object{"id": "admin", "account_id": "acme", "principal_type": "human"}
	if err := d.create(ctx, "/principals", principal); err != nil {
		return err
	}
	binding := object{"id": "admin", "principal_id": "admin", "role_id": "SystemAdmin", "scope": "system"}
	if err := d.create(ctx, "/bindings", binding); err != nil {
		return err
	}
	password := rand.Text()
	err := d.admin.Do(ctx, apiclient.Call{
		Method: http.MethodPut,
		Path:   "/principals/admin/password",
		Body:   object{"password": password},
	})
	if err != nil {
		return err
	}
	d.linef("\nThe console is at %s/console/\nSign in as admin, with the password %s", d.serverURL, password)
	d.linef(tryItYourself, d.serverURL, d.rootKeyFile(), d.simulatorDir(), goodImage, d.brokerURL, keyPath)
	return nil
}
