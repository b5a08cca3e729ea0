// Package config reads the server's settings.
//
// It guarantees that flags override VOUCHSAFE_* variables, which override the file, and
// that an unknown key is an error. deploy/vouchsafe.toml describes each key.
package config

import (
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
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
	Quotas             Quotas              `toml:"quotas"`
	Attestation        Attestation         `toml:"attestation"`
	Issuers            []Issuer            `toml:"issuers"`
	IdentityProviders  []IdentityProvider  `toml:"identity_providers"`
	ReservedIdentities object.Reservations `toml:"reserved_identities"`
	Forward            gateway.Config      `toml:"forward"`
}

// Default returns the settings of a server that was given none.
func Default() *Config {
	c := new(Config)
	c.Server.BindAddress = "127.0.0.1:8090"
	c.Server.DataDir = "vouchsafe-data"
	c.Server.Console = true
	c.Store.Backend = "bolt"
	c.Store.Prefix = "/vouchsafe/"
	c.Store.MaxStaleness = Duration{10 * time.Second}
	c.Log.Format = "text"
	c.Log.Level = "info"
	c.Crypto.DefaultTTLSeconds = 900
	c.Crypto.SigningAlgorithm = jose.ES256
	c.Audit.Sync = "interval"
	c.Quotas = defaultQuotas()
	return c
}

// Listening returns where and how the server listens.
func (c *Config) Listening() serving.Options {
	return serving.Options{
		Address:      c.Server.BindAddress,
		CertFile:     c.Server.TLSCertFile,
		KeyFile:      c.Server.TLSKeyFile,
		ClientCAFile: c.Server.ClientCAFile,
		Plaintext:    c.Server.Plaintext,
	}
}

// Logger returns a logger with the configured format and level.
func (c *Config) Logger(to io.Writer) *slog.Logger {
	level, _ := c.logLevel() // CheckServing reports the error.
	options := &slog.HandlerOptions{Level: level}
	if c.Log.Format == "json" {
		return slog.New(slog.NewJSONHandler(to, options))
	}
	return slog.New(slog.NewTextHandler(to, options))
}

func (c *Config) logLevel() (slog.Level, error) {
	var level slog.Level
	err := level.UnmarshalText([]byte(c.Log.Level))
	return level, err
}

// Networks parses a list of addresses and CIDR networks. key names the setting in an error.
func Networks(key string, texts []string) ([]netip.Prefix, error) {
	var networks []netip.Prefix
	for _, text := range texts {
		network, err := parseNetwork(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %q is not an address or a CIDR network", key, text)
		}
		networks = append(networks, network)
	}
	return networks, nil
}

// parseNetwork treats a single address as a network of one.
func parseNetwork(text string) (netip.Prefix, error) {
	address, err := netip.ParseAddr(text)
	if err != nil {
		return netip.ParsePrefix(text)
	}
	return address.Prefix(address.BitLen())
}
