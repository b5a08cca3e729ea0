package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// acknowledged has what a server has confirmed to its clients.
type acknowledged struct {
	mu        sync.Mutex
	accounts  []string
	decisions []string
}

// createAndDecide creates an account and asks for a decision. It reports whether both were answered.
func (a *acknowledged) createAndDecide(ctx context.Context, client *apiclient.Client, token, id string) bool {
	errCreate := client.Do(ctx, apiclient.Call{Method: http.MethodPost, Path: "/accounts", Body: object{"id": id}})
	var decision api.Decision
	errDecide := client.Do(ctx, apiclient.Call{
		Method: http.MethodPost,
		Path:   "/authz/evaluate",
		Body:   getKeyRequest(token, id),
		Into:   &decision,
	})
	a.mu.Lock()
	defer a.mu.Unlock()
	if errCreate == nil {
		a.accounts = append(a.accounts, id)
	}
	if errDecide == nil {
		a.decisions = append(a.decisions, decision.DecisionID)
	}
	return errCreate == nil && errDecide == nil
}

// interrupt starts a server, and signals it while several clients write. Each round lets them get further.
func (a *acknowledged) interrupt(t *testing.T, dataDir string, round int, signal syscall.Signal) {
	const writers, writesEach = 4, 200
	p := Must(serve(dataDir))
	client := Must(apiclient.New(p.url, nil, p.rootKey))
	token := Must(client.Mint(t.Context(), api.TokenRequest{Audience: "kbs", Scopes: []string{"iam"}})).AccessToken
	answered := make(chan bool, writers*writesEach)
	var writing sync.WaitGroup
	for writer := range writers {
		writing.Go(func() {
			for i := range writesEach {
				answered <- a.createAndDecide(t.Context(), client, token, fmt.Sprintf("a%d-%d-%d", round, writer, i))
			}
		})
	}
	for range 20 + 7*round {
		if !<-answered {
			t.Error("a request failed before the signal")
		}
	}
	err := p.end(signal)
	if signal == syscall.SIGTERM && err != nil {
		t.Errorf("a graceful stop: %v", err)
	}
	writing.Wait()
}

func TestASignalLosesNothingThatWasAcknowledged(t *testing.T) {
	t.Parallel()
	data := filepath.Join(t.TempDir(), "data")
	var acked acknowledged
	for round, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGKILL, syscall.SIGTERM, syscall.SIGKILL} {
		acked.interrupt(t, data, round, signal)
	}

	p := Must(serve(data))
	defer func() { NoError(t, p.end(syscall.SIGTERM)) }()
	client := Must(apiclient.New(p.url, nil, p.rootKey))
	log := servertest.AuditText(data)
	for _, id := range acked.accounts {
		NoError(t, client.Do(t.Context(), apiclient.Call{Method: http.MethodGet, Path: "/accounts/" + id}))
		if !strings.Contains(log, `"after":{"id":"`+id+`"`) {
			t.Errorf("the audit log lacks the creation of account %s", id)
		}
	}
	for _, id := range acked.decisions {
		if !strings.Contains(log, id) {
			t.Errorf("the audit log lacks the decision %s", id)
		}
	}
	for line := range strings.Lines(log) {
		if !json.Valid([]byte(line)) {
			t.Errorf("a broken line: %s", line)
		}
	}
	if mode := Must(os.Stat(data)).Mode().Perm(); mode != 0o700 {
		t.Errorf("the data folder has the mode %v", mode)
	}
}
