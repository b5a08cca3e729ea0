package keyset

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/fetch"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

const (
	// refreshEvery bounds how long a withdrawn key counts while its issuer can be
	// reached, and longestOutage how long while it cannot.
	refreshEvery, longestOutage = 10 * time.Minute, 24 * time.Hour
	// shortestInterval bounds the fetches that tokens of unknown keys cause.
	shortestInterval = 30 * time.Second
)

// A Source is a [Set] that is fixed, or follows a URL. It is safe for concurrent use.
type Source struct {
	url    string
	client *fetch.Client
	gate   *fetch.Gate
	now    func() time.Time
	log    *slog.Logger
	held   atomic.Pointer[fetched]
}

type fetched struct {
	*Set
	at time.Time
}

// Open returns a source of the keys in data or, if there are none, at a URL. A nil client fetches nothing.
func Open(data []byte, address string, client *fetch.Client, now func() time.Time, log *slog.Logger) (*Source, error) {
	s := &Source{url: address, client: client, gate: fetch.NewGate(now), now: now, log: log}
	switch {
	case (data == nil) == (address == ""):
		return nil, errors.New("give either a PEM key or CA, a JWKS, or an https URL")
	case address != "":
		return s, checkURL(address)
	default:
		set, err := Parse(data)
		s.held.Store(&fetched{Set: set})
		return s, err
	}
}

func checkURL(address string) error {
	u, err := url.Parse(address)
	if err == nil && u.Host != "" {
		ip, _ := netip.ParseAddr(u.Hostname())
		if u.Scheme == "https" || u.Scheme == "http" && (ip.IsLoopback() || u.Hostname() == "localhost") {
			return nil
		}
	}
	return fmt.Errorf("%.200q is not an https URL; plain http is for loopback only", address)
}

// Verify is [Set.Verify]. If no key fits, and the token may be this issuer's, it looks for new keys.
func (s *Source) Verify(ctx context.Context, token *jose.JWS, at time.Time, mayBeNew bool) ([]byte, error) {
	held := s.held.Load()
	if s.url == "" {
		return held.Verify(token, at)
	}
	var payload []byte
	var err error = unknownKey{}
	if held != nil {
		payload, err = held.Verify(token, at)
	}
	if err == nil && s.age(held) < refreshEvery || err != nil && !mayBeNew {
		return payload, err
	}
	errFetch := s.gate.Do(ctx, s.url, s.refresh)
	switch latest := s.held.Load(); {
	case latest != held:
		return latest.Verify(token, at)
	case errFetch == nil, err == nil && s.age(held) < longestOutage:
		return payload, err
	default:
		return nil, unknownKey{fmt.Errorf("an issuer's keys could not be fetched: %w", errFetch)}
	}
}

func (s *Source) age(held *fetched) time.Duration { return s.now().Sub(held.at).Abs() }

func (s *Source) refresh(ctx context.Context) error {
	if held := s.held.Load(); held != nil && s.age(held) < shortestInterval {
		return nil
	}
	set, err := s.get(ctx)
	if err == nil {
		s.held.Store(&fetched{set, s.now()})
	} else if !errors.Is(err, fetch.ErrOffline) && !errors.Is(err, fetch.ErrNotTried) {
		s.log.Warn("an issuer's keys cannot be fetched", "cause", fetch.Detail(err))
	}
	return err
}

func (s *Source) get(ctx context.Context) (*Set, error) {
	body, _, err := s.client.Get(ctx, s.url)
	var discovery struct {
		KeysURL string `json:"jwks_uri"`
	}
	if err == nil && strictjson.Unmarshal(body, &discovery) == nil && discovery.KeysURL != "" {
		if err = checkURL(discovery.KeysURL); err == nil && strings.HasPrefix(s.url, "https:") && !strings.HasPrefix(discovery.KeysURL, "https:") {
			err = errors.New("the discovery document names keys that are not behind https")
		}
		if err == nil {
			body, _, err = s.client.Get(ctx, discovery.KeysURL)
		}
	}
	if err != nil {
		return nil, err
	}
	return Parse(body)
}
