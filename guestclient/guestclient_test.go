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

// A tee counts attestations, and can be held up.
type tee struct {
	guestclient.Attester

	count atomic.Int32
	hold  func()
}

func (t *tee) Attest(ctx context.Context, binding envelope.Binding) (envelope.Envelope, error) {
	if t.count.Add(1); t.hold != nil {
		t.hold()
	}
	return t.Attester.Attest(ctx, binding)
}

func newGuest(s *Server) (*guestclient.Client, *tee) {
	hardware := &tee{Attester: Must(s.Simulator.Launch(Healthy))}
	aYearBehind := func() time.Time { return s.Clock.Now().AddDate(-1, 0, 0) } // a guest's clock is the host's word
	return Must(guestclient.New(guestclient.Config{URL: s.URL, PrincipalID: "vm", RoleID: "reader", Attester: hardware, Now: aYearBehind})), hardware
}

func TestCallersShareOneAttestationUntilRenewal(t *testing.T) {
	s := Start(t).Tenant()
	client, hardware := newGuest(s)
	for round, wait := range []time.Duration{0, 629 * time.Second, 92 * time.Second, 2 * time.Hour} {
		s.Clock.Advance(wait)
		var wg sync.WaitGroup
		tokens := make([]string, 16)
		for i := range tokens {
			wg.Go(func() { tokens[i] = Must(client.Token(t.Context())) })
		}
		wg.Wait()
		for _, token := range tokens {
			s.Evaluate(token).Allowed()
		}
		if want := int32(max(round, 1)); hardware.count.Load() != want {
			t.Errorf("round %d: %d attestations, want %d", round, hardware.count.Load(), want)
		}
	}
}

func TestAnOutageIsRiddenOutButARefusalIsNot(t *testing.T) {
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
		t.Errorf("during an outage: %v", err)
	}
	s.Clock.Advance(100 * time.Second)
	_, err := patient.Token(t.Context())
	WantError(t, err, "connection refused")
}

func TestAWaitingCallerCanGiveUp(t *testing.T) {
	client, hardware := newGuest(Start(t).Tenant())
	hardware.hold = func() {
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		if _, err := client.Token(ended); !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
	}
	if Must(client.Token(t.Context())); hardware.count.Load() != 1 {
		t.Errorf("%d attestations", hardware.count.Load())
	}
}

func TestResource(t *testing.T) {
	s := Start(t).Tenant()
	store := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.URL.Path) })
	broker := httptest.NewServer(Must(kbshook.NewClient(kbshook.Config{URL: s.URL})).Middleware(store, kbshook.MiddlewareOptions{}))
	defer broker.Close()
	client, hardware := newGuest(s)
	for attestations := range int32(2) {
		if got, err := client.Resource(t.Context(), broker.URL, "acme/key/model"); string(got) != "/kbs/v0/resource/acme/key/model" || hardware.count.Load() != attestations+1 {
			t.Fatalf("got %q, %v, after %d attestations", got, err, hardware.count.Load())
		}
		s.Admin("DELETE", "/principals/vm", nil) // ends the cached token
		s.Create("principals", Object{"id": "vm", "account_id": "acme", "principal_type": "runtime"})
	}
	_, err := client.Resource(t.Context(), broker.URL, "rival/key/model")
	WantError(t, err, "403 Forbidden", "another account")

	impostor := httptest.NewServer(store)
	defer impostor.Close()
	_, err = client.Resource(t.Context(), impostor.URL, "acme/key/model")
	WantError(t, err, "not a JWE")
}
