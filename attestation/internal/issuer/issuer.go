// Package issuer reads the signed results of attestation services.
//
// It guarantees that an issuer is known by the key that signed, never by what a
// token says; that the worst verdict in a token counts; and that a token which
// shows no TEE, or holds a claim of the wrong type, is refused.
package issuer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyset"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/fetch"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
)

const defaultMaxAge = 5 * time.Minute

// ErrVerdict marks a token that is refused for what it says.
var ErrVerdict = errors.New("genuine, but refused")

var errOtherProfile = errors.New("the issuer has another profile")

// Config is attestation.Issuer, which describes the fields.
type Config struct {
	Name, Profile    string
	Keys             []byte
	KeysURL          string
	Issuer, Audience string
	MaxAge           time.Duration
	PolicyIDs        []string
	Owner            string
	KeepClaims       []string
	Product          string
}

var profiles = map[string]func(*reading, node){
	"trustee-ear": (*reading).trusteeEAR, "trustee-simple": (*reading).trusteeSimple,
	"intel": (*reading).intel, "azure": (*reading).azure, "google": (*reading).google,
}

type issuer struct {
	Config
	keys *keyset.Source
}

// A Set of issuers is safe for concurrent use.
type Set []*issuer

// With returns the set and one more issuer.
func (s Set) With(c Config, client *fetch.Client, now func() time.Time, log *slog.Logger) (Set, error) {
	switch {
	case c.Name == "" || slices.ContainsFunc(s, func(other *issuer) bool { return other.Name == c.Name }):
		return nil, errors.New("each issuer needs a name of its own")
	case profiles[c.Profile] == nil:
		return nil, fmt.Errorf("unknown profile %q%s", c.Profile, suggest.HintOrList(c.Profile, slices.Sorted(maps.Keys(profiles))))
	case c.MaxAge < 0:
		return nil, errors.New("max_age must not be negative")
	case c.Profile == "google" && len(c.PolicyIDs) > 0:
		return nil, errors.New("policy_ids would never be checked: Google's tokens name no policy")
	case slices.Contains(c.KeepClaims, ""):
		return nil, errors.New("keep_claims has an empty path")
	}
	if c.Product != "" {
		if _, err := env.Lookup("snp.product").Spell(c.Product); err != nil {
			return nil, fmt.Errorf("product: %w", err)
		}
	}
	keys, err := keyset.Open(c.Keys, c.KeysURL, client, now, log)
	if err != nil {
		return nil, fmt.Errorf("keys: %w", err)
	}
	return append(s, &issuer{c, keys}), nil
}

// A Verdict is what a genuine token shows. Its freshness has yet to be judged.
type Verdict struct {
	finding.Finding
	// Nonces and Key are what the guest bound to its evidence.
	Nonces []string
	Key    *jose.PublicKey
	// Young is set if the token is within its issuer's max_age.
	Young bool
	// ProductConfigured is set if the operator gave the issuer an AMD product.
	ProductConfigured bool
}

// Verify returns the verdict of the first issuer that signed the token for us.
// An error begins with the step that failed.
func (s Set) Verify(ctx context.Context, token string, at time.Time) (*Verdict, error) {
	parsed, err := jose.ParseJWS(token)
	if err != nil {
		return nil, fmt.Errorf("reading the token: %w", err)
	}
	var registered jose.Registered
	if err := strictjson.Unmarshal(parsed.UnverifiedPayload(), &registered); err != nil {
		return nil, fmt.Errorf("reading the token: %w", err)
	}
	var misdirected, trouble error
	// The keys at hand come first, so that one issuer's outage does not hold up another's tokens.
	for _, lookForNew := range []bool{false, true} {
		for _, i := range s {
			if lookForNew && (i.KeysURL == "" || i.Issuer != "" && i.Issuer != registered.Issuer) {
				continue
			}
			payload, err := i.keys.Verify(ctx, parsed, at, lookForNew)
			if err != nil {
				trouble = cmp.Or(trouble, errors.Unwrap(err))
			} else if err := registered.CheckParties(i.Issuer, i.Audience); err != nil { // another issuer may have the same keys
				misdirected = cmp.Or(misdirected, fmt.Errorf("token of issuer %q: %w", i.Name, err))
			} else if verdict, err := i.read(payload, &registered, at); errors.Is(err, errOtherProfile) {
				misdirected = cmp.Or(misdirected, err)
			} else {
				return verdict, err
			}
		}
	}
	return nil, cmp.Or(misdirected, s.unknownIssuer(registered.Issuer, parsed.Header.KeyID, trouble))
}

func (s Set) unknownIssuer(name, keyID string, trouble error) error {
	message := "unknown issuer"
	if name != "" {
		message += fmt.Sprintf(" %.200q", name)
	}
	switch {
	case len(s) == 0:
		return errors.New(message + ": it is a JWT, and no attestation service is configured under [[issuers]]")
	case keyID != "":
		message += fmt.Sprintf(" with key %.100q", keyID)
	}
	if message += ": no configured key signed the token"; trouble != nil {
		return fmt.Errorf("%s (%w)", message, trouble)
	}
	return errors.New(message)
}

func (i *issuer) read(payload []byte, registered *jose.Registered, at time.Time) (*Verdict, error) {
	if err := registered.CheckTimes(at); err != nil {
		return nil, fmt.Errorf("token of issuer %q: %w", i.Name, err)
	}
	r := &reading{policyIDs: i.PolicyIDs, product: i.Product}
	token := node{reading: r}
	if err := strictjson.Unmarshal(payload, &token.value); err != nil {
		return nil, fmt.Errorf("token of issuer %q: %w", i.Name, err)
	}
	profiles[i.Profile](r, token)
	r.conclude()
	if r.err != nil {
		return nil, fmt.Errorf("token of issuer %q: %w: %w", i.Name, ErrVerdict, r.err)
	}
	r.Env.Issuer = i.Name
	r.Env.Owner = i.Owner
	r.Env.AttestedAt = cmp.Or(registered.IssuedAt, registered.NotBefore).Time
	r.Young = at.Sub(r.Env.AttestedAt) < cmp.Or(i.MaxAge, defaultMaxAge)
	r.ProductConfigured = i.Product != ""
	if r.Env.TEEType == env.TypeSNP {
		r.Env.SNP.Product = r.product
	}
	for _, path := range i.KeepClaims {
		r.Env.Claims = keep(r.Env.Claims, token.value, path)
	}
	r.Nonces = withoutRepeats(r.Nonces)
	return &r.Verdict, nil
}

// withoutRepeats keeps the first of each text, in order.
func withoutRepeats(texts []string) []string {
	seen := map[string]bool{}
	return slices.DeleteFunc(texts, func(text string) bool {
		repeated := seen[text]
		seen[text] = true
		return repeated
	})
}

// keep copies one path from a token into kept. Slashes part the names, or else dots do.
func keep(kept map[string]any, token any, path string) map[string]any {
	members, _ := token.(map[string]any)
	name, rest, _ := strings.Cut(strings.TrimPrefix(path, "/"), "/")
	if members[name] == nil && rest == "" {
		name, rest, _ = strings.Cut(path, ".")
	}
	value := members[name]
	if value != nil && rest != "" {
		below, _ := kept[name].(map[string]any)
		if below = keep(below, value, rest); below == nil {
			return kept
		}
		value = below
	}
	if value != nil {
		if kept == nil {
			kept = map[string]any{}
		}
		kept[name] = value
	}
	return kept
}
