package guestclient_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/guestclient"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/kbshook"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A countingTEE counts attestations.
type countingTEE struct {
	guestclient.Attester

	count atomic.Int32
	// during, if set, runs in the middle of each attestation.
	during func()
}

func (t *countingTEE) Attest(ctx context.Context, binding envelope.Binding) (envelope.Envelope, error) {
	t.count.Add(1)
	if t.during != nil {
		t.during()
	}
	return t.Attester.Attest(ctx, binding)
}

// readerConfig is for the role that [Server.Tenant] makes. It has no source of attestations yet.
func readerConfig(s *Server) guestclient.Config {
	return guestclient.Config{URL: s.URL, PrincipalID: "vm", RoleID: "reader"}
}

// newGuest returns a client whose clock is a year behind, because the host controls a guest's clock.
func newGuest(s *Server) (*guestclient.Client, *countingTEE) {
	hardware := &countingTEE{Attester: Must(s.Simulator.Launch(Healthy))}
	config := readerConfig(s)
	config.Attester = hardware
	config.Now = func() time.Time { return s.Clock.Now().AddDate(-1, 0, 0) }
	return Must(guestclient.New(config)), hardware
}

func TestCallersShareOneAttestationUntilRenewal(t *testing.T) {
	s := Start(t).Tenant()
	client, hardware := newGuest(s)
	for _, round := range []struct {
		name         string
		wait         time.Duration
		attestations int32
	}{
		{name: "at first", attestations: 1},
		{name: "before 70% of the token's life", wait: 629 * time.Second, attestations: 1},
		{name: "after 80% of its life", wait: 92 * time.Second, attestations: 2},
		{name: "after it has expired", wait: 2 * time.Hour, attestations: 3},
	} {
		s.Clock.Advance(round.wait)
		var wg sync.WaitGroup
		tokens := make([]string, 16)
		for i := range tokens {
			wg.Go(func() { tokens[i] = Must(client.Token(t.Context())) })
		}
		wg.Wait()
		for _, token := range tokens {
			s.Evaluate(token).Allowed()
		}
		if got := hardware.count.Load(); got != round.attestations {
			t.Errorf("%s: %d attestations, want %d", round.name, got, round.attestations)
		}
	}
}

func TestTheOldTokenIsUsedDuringAnOutageButNotAfterARefusal(t *testing.T) {
	s := Start(t).Tenant()
	patient, _ := newGuest(s)
	refused, _ := newGuest(s)
	old := Must(patient.Token(t.Context()))
	Must(refused.Token(t.Context()))
	s.Clock.Advance(800 * time.Second)

	s.Patch("/roles/reader", Object{"trust_policy": "false"})
	if _, err := refused.Token(t.Context()); api.CodeOf(err) != api.TrustDenied {
		t.Errorf("after trust was withdrawn: %v", err)
	}
	s.Close()
	if token, err := patient.Token(t.Context()); err != nil || token != old {
		t.Errorf("during an outage, want the old token: %v", err)
	}
	s.Clock.Advance(100 * time.Second)
	_, err := patient.Token(t.Context())
	WantError(t, err, "connection refused")
}

func TestAWaitingCallerCanGiveUp(t *testing.T) {
	client, hardware := newGuest(Start(t).Tenant())
	hardware.during = func() {
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		if _, err := client.Token(ended); !errors.Is(err, context.Canceled) {
			t.Errorf("a caller whose context has ended got %v", err)
		}
	}
	Must(client.Token(t.Context()))
	if got := hardware.count.Load(); got != 1 {
		t.Errorf("%d attestations, want 1", got)
	}
}

func TestResourceAttestsAgainIfRefusedAndTakesOnlyAJWE(t *testing.T) {
	s := Start(t).Tenant()
	store := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.URL.Path) })
	authorizer := Must(kbshook.NewClient(kbshook.Config{URL: s.URL}))
	broker := httptest.NewServer(authorizer.Middleware(store, kbshook.MiddlewareOptions{}))
	defer broker.Close()
	client, hardware := newGuest(s)
	for _, attestations := range []int32{1, 2} {
		got, err := client.Resource(t.Context(), broker.URL, "acme/key/model")
		if string(got) != "/kbs/v0/resource/acme/key/model" {
			t.Fatalf("got %q, %v, want the resource", got, err)
		}
		if hardware.count.Load() != attestations {
			t.Fatalf("%d attestations, want %d", hardware.count.Load(), attestations)
		}
		s.Admin("DELETE", "/principals/vm", nil) // makes the cached token invalid
		s.Create("principals", Object{"id": "vm", "account_id": "acme", "principal_type": "runtime"})
	}
	_, err := client.Resource(t.Context(), broker.URL, "rival/key/model")
	WantError(t, err, "403 Forbidden", "another account")

	impostor := httptest.NewServer(store)
	defer impostor.Close()
	_, err = client.Resource(t.Context(), impostor.URL, "acme/key/model")
	WantError(t, err, "not a JWE")
}
