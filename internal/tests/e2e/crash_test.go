package e2e

import (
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

func TestASignalLosesNothingThatWasAcknowledged(t *testing.T) {
	t.Parallel()
	data := filepath.Join(t.TempDir(), "data")
	var mu sync.Mutex
	var accounts, decisions []string
	for round, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGKILL, syscall.SIGTERM, syscall.SIGKILL} {
		p := Must(serve(data))
		client := Must(apiclient.New(p.url, nil, p.rootKey))
		token := Must(client.Mint(t.Context(), api.TokenRequest{Audience: "kbs", Scopes: []string{"iam"}})).AccessToken
		busy := make(chan bool, 1000)
		var writers sync.WaitGroup
		for writer := range 4 {
			writers.Go(func() {
				for i := range 200 {
					id := fmt.Sprintf("a%d-%d-%d", round, writer, i)
					var decision api.Decision
					errCreate := client.Do(t.Context(), apiclient.Call{Method: http.MethodPost, Path: "/accounts", Body: map[string]string{"id": id}})
					errDecide := client.Do(t.Context(), apiclient.Call{Method: http.MethodPost, Path: "/authz/evaluate", Into: &decision,
						Body: api.EvaluateRequest{Token: token, Action: "kbs:GetKey", Resource: id}})
					mu.Lock()
					if errCreate == nil {
						accounts = append(accounts, id)
					}
					if errDecide == nil {
						decisions = append(decisions, decision.DecisionID)
					}
					mu.Unlock()
					busy <- errCreate == nil && errDecide == nil
				}
			})
		}
		for range 20 + 7*round {
			if !<-busy {
				t.Error("a request failed before the signal")
			}
		}
		if err := p.end(signal); signal == syscall.SIGTERM && err != nil {
			t.Errorf("a graceful stop: %v", err)
		}
		writers.Wait()
	}

	p := Must(serve(data))
	defer func() { NoError(t, p.end(syscall.SIGTERM)) }()
	client, log := Must(apiclient.New(p.url, nil, p.rootKey)), servertest.AuditText(data)
	for _, id := range accounts {
		NoError(t, client.Do(t.Context(), apiclient.Call{Method: http.MethodGet, Path: "/accounts/" + id}))
		decisions = append(decisions, `"after":{"id":"`+id+`"`)
	}
	for _, mark := range decisions {
		if !strings.Contains(log, mark) {
			t.Errorf("the audit log lacks %s", mark)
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
