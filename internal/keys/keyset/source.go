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
	// refreshEvery bounds how long a withdrawn key counts while its issuer can be reached.
	refreshEvery = 10 * time.Minute
	// maxOutage bounds that while the issuer cannot be reached.
	maxOutage = 24 * time.Hour
	// minInterval bounds the fetches that tokens of unknown keys cause.
	minInterval = 30 * time.Second
)

// A Source is a [Set] that is fixed, or follows a URL. It is safe for concurrent use.
type Source struct {
	url    string
	client *fetch.Client
	gate   *fetch.Gate
	now    func() time.Time
	log    *slog.Logger
	// cached is nil until the first fetch has succeeded.
	cached atomic.Pointer[cachedSet]
}

type cachedSet struct {
	*Set
	fetchedAt time.Time
}

// Open returns a source of the keys in data or, if there are none, at a URL. A nil client fetches nothing.
func Open(data []byte, address string, client *fetch.Client, now func() time.Time, log *slog.Logger) (*Source, error) {
	hasData := data != nil
	hasURL := address != ""
	if hasData == hasURL {
		return nil, errors.New("give either a PEM key or CA, a JWKS, or an https URL")
	}
	s := &Source{url: address, client: client, gate: fetch.NewGate(now), now: now, log: log}
	if hasURL {
		if err := checkURL(address); err != nil {
			return nil, err
		}
		return s, nil
	}
	set, err := Parse(data)
	if err != nil {
		return nil, err
	}
	s.cached.Store(&cachedSet{Set: set})
	return s, nil
}

// checkURL keeps keys from coming over a network on which anyone could replace them.
func checkURL(address string) error {
	u, err := url.Parse(address)
	if err == nil && u.Host != "" {
		if u.Scheme == "https" || (u.Scheme == "http" && isLoopback(u.Hostname())) {
			return nil
		}
	}
	return fmt.Errorf("%.200q is not an https URL; plain http is for loopback only", address)
}

func isLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	if err != nil {
		return host == "localhost"
	}
	return ip.IsLoopback()
}

// Verify is [Set.Verify]. If no key fits, and the token may be this issuer's, it looks for new keys.
func (s *Source) Verify(ctx context.Context, token *jose.JWS, at time.Time, mayBeNew bool) ([]byte, error) {
	cached := s.cached.Load()
	payload, err := cached.verify(token, at)
	if s.url == "" {
		return payload, err
	}
	verified := err == nil
	if verified && s.age(cached) < refreshEvery {
		return payload, nil
	}
	if !verified && !mayBeNew {
		return nil, err
	}

	fetchErr := s.gate.Do(ctx, s.url, s.refresh)
	if latest := s.cached.Load(); latest != cached {
		return latest.verify(token, at)
	}
	if fetchErr == nil {
		// The keys were too new to be fetched again, so the first answer is final.
		return payload, err
	}
	if verified && s.age(cached) < maxOutage {
		return payload, nil
	}
	return nil, unknownKeyError{fmt.Errorf("an issuer's keys could not be fetched: %w", fetchErr)}
}

func (c *cachedSet) verify(token *jose.JWS, at time.Time) ([]byte, error) {
	if c == nil {
		return nil, unknownKeyError{}
	}
	return c.Verify(token, at)
}

// age is never negative, so that a clock which steps back does not keep keys fresh.
func (s *Source) age(cached *cachedSet) time.Duration {
	return s.now().Sub(cached.fetchedAt).Abs()
}

func (s *Source) refresh(ctx context.Context) error {
	if cached := s.cached.Load(); cached != nil && s.age(cached) < minInterval {
		return nil
	}
	set, err := s.download(ctx)
	if err != nil {
		if !errors.Is(err, fetch.ErrOffline) && !errors.Is(err, fetch.ErrNotTried) {
			s.log.Warn("an issuer's keys cannot be fetched", "cause", fetch.Detail(err))
		}
		return err
	}
	s.cached.Store(&cachedSet{Set: set, fetchedAt: s.now()})
	return nil
}

// download takes the source's URL for that of the keys, or of an OIDC discovery document that names them.
func (s *Source) download(ctx context.Context) (*Set, error) {
	body, _, err := s.client.Get(ctx, s.url)
	if err != nil {
		return nil, err
	}
	var discovery struct {
		KeysURL string `json:"jwks_uri"`
	}
	if err := strictjson.Unmarshal(body, &discovery); err != nil || discovery.KeysURL == "" {
		return Parse(body)
	}

	if err := checkURL(discovery.KeysURL); err != nil {
		return nil, err
	}
	// A remote issuer must not send us to a plain port of this machine.
	if strings.HasPrefix(s.url, "https:") && !strings.HasPrefix(discovery.KeysURL, "https:") {
		return nil, errors.New("the discovery document names keys that are not behind https")
	}
	body, _, err = s.client.Get(ctx, discovery.KeysURL)
	if err != nil {
		return nil, err
	}
	return Parse(body)
}
