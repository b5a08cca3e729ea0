// Package config reads the server's settings.
//
// It guarantees that flags beat VOUCHSAFE_* variables, which beat the file, and
// that a key which it does not know is an error. deploy/vouchsafe.toml describes each key.
package config

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/origin"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/serving"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/gateway"
)

// Config mirrors the TOML file. A field tagged as a path is relative to that file.
type Config struct {
	Server struct {
		BindAddress       string   `toml:"bind_address"`
		PublicURL         string   `toml:"public_url"`
		NodeURL           string   `toml:"node_url"`
		DataDir           string   `toml:"data_dir" path:"true"`
		TLSCertFile       string   `toml:"tls_cert_file" path:"true"`
		TLSKeyFile        string   `toml:"tls_key_file" path:"true"`
		ClientCAFile      string   `toml:"client_ca_file" path:"true"`
		MintsPerSecond    int      `toml:"mints_per_second"`
		Plaintext         bool     `toml:"plaintext"`
		TrustedProxies    []string `toml:"trusted_proxies"`
		AssertingProxies  []string `toml:"asserting_proxies"`
		RequireBrokerAuth bool     `toml:"require_broker_auth"`
		Console           bool     `toml:"console"`
		Dev               bool     `toml:"dev"`
	} `toml:"server"`
	Store Store `toml:"store"`
	Log   struct {
		Format string `toml:"format"`
		Level  string `toml:"level"`
	} `toml:"log"`
	Crypto struct {
		Issuer               string `toml:"issuer"`
		DefaultTTLSeconds    int    `toml:"default_ttl_seconds"`
		SigningAlgorithm     string `toml:"signing_algorithm"`
		MasterKeyFile        string `toml:"master_key_file" path:"true"`
		MasterPassphrase     string `toml:"master_passphrase"`
		MasterPassphraseFile string `toml:"master_passphrase_file" path:"true"`
		// HMACSecret is a key of the original Trustee IAM, and unused.
		HMACSecret string `toml:"hmac_secret"`
	} `toml:"crypto"`
	Audit struct {
		Sync      string   `toml:"sync"`
		Retention Duration `toml:"retention"`
	} `toml:"audit"`
	Quotas             Quotas             `toml:"quotas"`
	Attestation        Attestation        `toml:"attestation"`
	Issuers            []Issuer           `toml:"issuers"`
	IdentityProviders  []IdentityProvider `toml:"identity_providers"`
	ReservedIdentities iam.Reservations   `toml:"reserved_identities"`
	Forward            gateway.Config     `toml:"forward"`
}

// Default returns the settings of a server that was given none.
func Default() *Config {
	c := new(Config)
	c.Server.BindAddress, c.Server.DataDir, c.Server.Console = "127.0.0.1:8090", "vouchsafe-data", true
	c.Store = Store{Backend: "bolt", Prefix: "/vouchsafe/", MaxStaleness: Duration{10 * time.Second}}
	c.Audit.Sync, c.Log.Format, c.Log.Level = "interval", "text", "info"
	c.Crypto.DefaultTTLSeconds, c.Crypto.SigningAlgorithm = 900, jose.ES256
	c.Quotas = defaultQuotas()
	return c
}

// Listening returns where and how the server listens.
func (c *Config) Listening() serving.Options {
	s := c.Server
	return serving.Options{Address: s.BindAddress, CertFile: s.TLSCertFile, KeyFile: s.TLSKeyFile, Plaintext: s.Plaintext, ClientCAFile: s.ClientCAFile}
}

// Logger returns one that writes as the settings say.
func (c *Config) Logger(to io.Writer) *slog.Logger {
	var level slog.Level
	_ = level.UnmarshalText([]byte(c.Log.Level)) // CheckServing reports that
	if c.Log.Format == "json" {
		return slog.New(slog.NewJSONHandler(to, &slog.HandlerOptions{Level: level}))
	}
	return slog.New(slog.NewTextHandler(to, &slog.HandlerOptions{Level: level}))
}

// Networks reads a list of addresses and networks.
func Networks(key string, texts []string) ([]netip.Prefix, error) {
	var networks []netip.Prefix
	for _, text := range texts {
		network, err := netip.ParsePrefix(text)
		if address, errAddress := netip.ParseAddr(text); errAddress == nil {
			network, err = address.Prefix(address.BitLen())
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %q is not an address or a CIDR network", key, text)
		}
		networks = append(networks, network)
	}
	return networks, nil
}

// CheckServing returns every reason why a server cannot run with these settings.
func (c *Config) CheckServing() error {
	var faults []error
	refuse := func(wrong bool, format string, args ...any) {
		if wrong {
			faults = append(faults, fmt.Errorf(format, args...))
		}
	}
	s := c.Server
	faults = append(faults, c.Listening().Check(), c.Store.Check(), c.Quotas.Check())
	faults = append(faults, c.checkReservations())
	refuse(s.MintsPerSecond < 0, "server.mints_per_second must not be negative")
	refuse(s.DataDir == "", "the data folder must have a name")
	refuse(!c.Attestation.VerifyAt.IsZero() && !s.Dev, "--verify-at makes expired evidence count, so it needs --dev")
	refuse(c.Log.Format != "text" && c.Log.Format != "json", `log.format must be "text" or "json"`)
	refuse(new(slog.Level).UnmarshalText([]byte(c.Log.Level)) != nil, "log.level must be debug, info, warn or error")
	_, errNode := origin.Parse(s.NodeURL)
	refuse(errNode != nil, "server.node_url: %v", errNode)
	refuse(c.Crypto.DefaultTTLSeconds < 1 || c.Crypto.DefaultTTLSeconds > 86400, "crypto.default_ttl_seconds must be from 1 to 86400")
	refuse(c.Audit.Sync != "interval" && c.Audit.Sync != "always", `audit.sync must be "interval" or "always"`)
	refuse(c.Audit.Retention.Duration != 0 && c.Audit.Retention.Duration < time.Hour, `audit.retention must be "1h" or more`)
	algorithms := []string{jose.ES256, jose.EdDSA, jose.RS256}
	refuse(!slices.Contains(algorithms, c.Crypto.SigningAlgorithm), "crypto.signing_algorithm must be one of %v", algorithms)
	_, err := origin.Parse(s.PublicURL)
	refuse(err != nil, "server.public_url: %v", err)
	_, errTrusted := Networks("server.trusted_proxies", s.TrustedProxies)
	_, errAsserting := Networks("server.asserting_proxies", s.AssertingProxies)
	_, errForward := gateway.Compile(c.Forward)
	return errors.Join(append(faults, errTrusted, errAsserting, errForward)...)
}
