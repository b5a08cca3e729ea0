package kbshook

import (
	"crypto"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
)

// A Role is a role that the proxy assumes for its guests, with the runtime principal that assumes it.
type Role struct{ RoleID, PrincipalID string }

// ProxyOptions describe a proxy in front of a stock Trustee KBS.
type ProxyOptions struct {
	Options
	// Upstream is the KBS's URL.
	Upstream string
	// Roles maps each URL prefix, such as "/team-a" or "", to a role.
	Roles map[string]Role
	// Exactly one of these is set. ExchangeKey, of P-256 or RSA, signs for each request a token
	// that names its one resource; the KBS trusts that key alone. Forward sends the guest's own token.
	ExchangeKey crypto.Signer
	Forward     bool

	// HTTPClient calls the KBS, and Now is the clock. Both are optional.
	HTTPClient *http.Client
	Now        func() time.Time
}

// checkUpstream refuses a query or a fragment too, because either would swallow the path that is appended.
func checkUpstream(upstream string) error {
	invalid := errors.New("the KBS's URL must be like https://host:port")
	parsed, err := url.Parse(upstream)
	if err != nil {
		return invalid
	}
	isHTTP := parsed.Scheme == "http" || parsed.Scheme == "https"
	if !isHTTP || parsed.Host == "" || strings.ContainsAny(upstream, "?#") {
		return invalid
	}
	return nil
}

var prefixPattern = regexp.MustCompile(`^(/[\w-][\w.-]*)*$`)

func checkRoles(roles map[string]Role) error {
	if len(roles) == 0 {
		return errors.New("the proxy needs a role")
	}
	for prefix, role := range roles {
		if !prefixPattern.MatchString(prefix) || role.RoleID == "" || role.PrincipalID == "" {
			return fmt.Errorf("the prefix %q must be empty or like /team-a, and have a role and a principal", prefix)
		}
	}
	return nil
}

// exchangeKey returns the key that signs the tokens for the KBS, or nil if the proxy forwards.
func (o ProxyOptions) exchangeKey() (*jose.PrivateKey, error) {
	hasKey := o.ExchangeKey != nil
	if hasKey == o.Forward {
		return nil, errors.New("set either ExchangeKey or Forward")
	}
	if o.Forward {
		return nil, nil
	}
	key, err := jose.NewPrivateKey(o.ExchangeKey)
	if err != nil {
		return nil, err
	}
	if key.Public.Algorithm != jose.ES256 && key.Public.Algorithm != jose.RS256 {
		return nil, errors.New("a KBS takes only keys of P-256 or RSA")
	}
	return key, nil
}
