// Package issuer reads the signed results of attestation services.
//
// It guarantees that an issuer is known by the key that signed, never by what a
// token says; that the worst verdict in a token counts; and that a token which
// shows no TEE, or has a claim of the wrong type, is refused.
//
// profile.go has the table of token formats, and each format has a file.
package issuer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyset"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/fetch"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

const defaultMaxAge = 5 * time.Minute

// ErrVerdict marks a token that is refused for what it says.
var ErrVerdict = errors.New("genuine, but refused")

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

func (c Config) validate(p profile) error {
	if c.MaxAge < 0 {
		return errors.New("max_age must not be negative")
	}
	if len(c.PolicyIDs) > 0 && p.whyNoPolicyIDs != "" {
		return errors.New("policy_ids would never be checked: " + p.whyNoPolicyIDs)
	}
	if slices.Contains(c.KeepClaims, "") {
		return errors.New("keep_claims has an empty path")
	}
	if c.Product != "" {
		if _, err := env.Lookup("snp.product").Spell(c.Product); err != nil {
			return fmt.Errorf("product: %w", err)
		}
	}
	return nil
}

type issuer struct {
	Config
	format profile
	keys   *keyset.Source
}

// A Set of issuers is safe for concurrent use.
type Set []*issuer

// With returns the set and one more issuer.
func (s Set) With(c Config, client *fetch.Client, now func() time.Time, log *slog.Logger) (Set, error) {
	nameTaken := slices.ContainsFunc(s, func(other *issuer) bool { return other.Name == c.Name })
	if c.Name == "" || nameTaken {
		return nil, errors.New("each issuer needs a name of its own")
	}
	format, err := findProfile(c.Profile)
	if err != nil {
		return nil, err
	}
	if err := c.validate(format); err != nil {
		return nil, err
	}
	keys, err := keyset.Open(c.Keys, c.KeysURL, client, now, log)
	if err != nil {
		return nil, fmt.Errorf("keys: %w", err)
	}
	return append(s, &issuer{Config: c, format: format, keys: keys}), nil
}

// A Verdict is what a genuine token shows. Its freshness has yet to be checked.
type Verdict struct {
	finding.Finding
	// Nonces and Key are what the guest bound to its evidence.
	Nonces []string
	Key    *jose.PublicKey
	// WithinMaxAge is set if the token is younger than its issuer's max_age.
	WithinMaxAge bool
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
	// If no issuer takes the token, the first error of each kind explains why.
	var keyErr error      // an issuer's keys could not be used
	var mismatchErr error // an issuer's key signed it, but the parties or the profile are not that issuer's

	// The keys in memory come first, so that one issuer's outage does not hold up another's tokens.
	for _, refetch := range []bool{false, true} {
		for _, i := range s {
			if refetch && !i.mayHaveNewKey(registered.Issuer) {
				continue
			}
			payload, err := i.keys.Verify(ctx, parsed, at, refetch)
			if err != nil {
				keepFirst(&keyErr, errors.Unwrap(err))
				continue
			}
			// After a mismatch the search goes on, because another issuer may have the same keys.
			if err := registered.CheckParties(i.Issuer, i.Audience); err != nil {
				keepFirst(&mismatchErr, i.tokenError(err))
				continue
			}
			verdict, err := i.read(payload, &registered, at)
			if errors.Is(err, errOtherProfile) {
				keepFirst(&mismatchErr, err)
				continue
			}
			return verdict, err
		}
	}
	if mismatchErr != nil {
		return nil, mismatchErr
	}
	return nil, s.unknownIssuer(registered.Issuer, parsed.Header.KeyID, keyErr)
}

func keepFirst(first *error, err error) {
	if *first == nil {
		*first = err
	}
}

// mayHaveNewKey reports whether fetching the issuer's keys again could help a token with this "iss".
func (i *issuer) mayHaveNewKey(iss string) bool {
	if i.KeysURL == "" {
		return false
	}
	return i.Issuer == "" || i.Issuer == iss
}

func (i *issuer) tokenError(err error) error {
	return fmt.Errorf("token of issuer %q: %w", i.Name, err)
}

func (s Set) unknownIssuer(name, keyID string, keyErr error) error {
	message := "unknown issuer"
	if name != "" {
		message += fmt.Sprintf(" %.200q", name)
	}
	if len(s) == 0 {
		return errors.New(message + ": it is a JWT, and no attestation service is configured under [[issuers]]")
	}
	if keyID != "" {
		message += fmt.Sprintf(" with key %.100q", keyID)
	}
	message += ": no configured key signed the token"
	if keyErr != nil {
		return fmt.Errorf("%s (%w)", message, keyErr)
	}
	return errors.New(message)
}

// read checks the times of a token that the issuer signed, and builds its claims.
func (i *issuer) read(payload []byte, registered *jose.Registered, at time.Time) (*Verdict, error) {
	if err := registered.CheckTimes(at); err != nil {
		return nil, i.tokenError(err)
	}
	r := &reader{policyIDs: i.PolicyIDs, product: i.Product}
	token := node{reader: r}
	if err := strictjson.Unmarshal(payload, &token.value); err != nil {
		return nil, i.tokenError(err)
	}
	i.format.read(r, token)
	r.checkClaims()
	if r.err != nil {
		return nil, i.tokenError(fmt.Errorf("%w: %w", ErrVerdict, r.err))
	}
	r.Env.Issuer = i.Name
	r.Env.Owner = i.Owner
	r.Env.AttestedAt = cmp.Or(registered.IssuedAt, registered.NotBefore).Time
	r.WithinMaxAge = at.Sub(r.Env.AttestedAt) < cmp.Or(i.MaxAge, defaultMaxAge)
	r.ProductConfigured = i.Product != ""
	if r.Env.TEEType == env.TypeSNP {
		r.Env.SNP.Product = r.product
	}
	for _, path := range i.KeepClaims {
		r.Env.Claims = copyPath(r.Env.Claims, token.value, path)
	}
	// A nonce can be redeemed only once, even if the token has it twice.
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

// copyPath copies one path from a token into kept, which may be nil, and returns kept.
// Slashes separate the names, or else dots do.
func copyPath(kept map[string]any, token any, path string) map[string]any {
	fields, _ := token.(map[string]any)
	name, rest, _ := strings.Cut(strings.TrimPrefix(path, "/"), "/")
	if fields[name] == nil && rest == "" {
		name, rest, _ = strings.Cut(path, ".")
	}
	value := fields[name]
	if value == nil {
		return kept
	}
	if rest != "" {
		below, _ := kept[name].(map[string]any)
		below = copyPath(below, value, rest)
		if below == nil {
			return kept
		}
		value = below
	}
	if kept == nil {
		kept = map[string]any{}
	}
	kept[name] = value
	return kept
}
