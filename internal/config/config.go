// Package config reads the server's settings.
//
// It guarantees that flags beat VOUCHSAFE_* variables, which beat the file, and
// that a key which it does not know is an error. deploy/vouchsafe.toml describes each key.
package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/jose"
)

// Config mirrors the TOML file. A field tagged as a path is relative to that file.
type Config struct {
	Server struct {
		BindAddress       string   `toml:"bind_address"`
		PublicURL         string   `toml:"public_url"`
		DataDir           string   `toml:"data_dir" path:"true"`
		TLSCertFile       string   `toml:"tls_cert_file" path:"true"`
		TLSKeyFile        string   `toml:"tls_key_file" path:"true"`
		Plaintext         bool     `toml:"plaintext"`
		TrustedProxies    []string `toml:"trusted_proxies"`
		RequireBrokerAuth bool     `toml:"require_broker_auth"`
		Dev               bool     `toml:"dev"`
	} `toml:"server"`
	Store struct {
		Backend string `toml:"backend"`
	} `toml:"store"`
	Crypto struct {
		Issuer            string `toml:"issuer"`
		DefaultTTLSeconds int    `toml:"default_ttl_seconds"`
		SigningAlgorithm  string `toml:"signing_algorithm"`
		MasterKeyFile     string `toml:"master_key_file" path:"true"`
		// HMACSecret is a key of the original Trustee IAM, and unused.
		HMACSecret string `toml:"hmac_secret"`
	} `toml:"crypto"`
	Attestation Attestation `toml:"attestation"`
	Issuers     []Issuer    `toml:"issuers"`
}

// Default returns the settings of a server that was given none.
func Default() *Config {
	c := new(Config)
	c.Server.BindAddress, c.Server.DataDir = "127.0.0.1:8090", "vouchsafe-data"
	c.Store.Backend = "bolt"
	c.Crypto.Issuer, c.Crypto.DefaultTTLSeconds, c.Crypto.SigningAlgorithm = "vouchsafe", 900, jose.ES256
	return c
}

// Proxies returns the networks whose X-Forwarded-For counts.
func (c *Config) Proxies() ([]netip.Prefix, error) {
	var networks []netip.Prefix
	for _, text := range c.Server.TrustedProxies {
		network, err := netip.ParsePrefix(text)
		if address, errAddress := netip.ParseAddr(text); errAddress == nil {
			network, err = address.Prefix(address.BitLen())
		}
		if err != nil {
			return nil, fmt.Errorf("server.trusted_proxies: %q is not an address or a CIDR network", text)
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
	host, _, err := net.SplitHostPort(s.BindAddress)
	address, _ := netip.ParseAddr(host)
	refuse(err != nil, "the address to listen on, %q, must be host:port", s.BindAddress)
	refuse(err == nil && host != "localhost" && !address.IsLoopback() && s.TLSCertFile == "" && !s.Plaintext,
		"%s is not a loopback address: set server.tls_cert_file and server.tls_key_file, or pass --plaintext if a gateway ends TLS", s.BindAddress)
	refuse((s.TLSCertFile == "") != (s.TLSKeyFile == ""), "server.tls_cert_file and server.tls_key_file go together")
	refuse(s.TLSCertFile != "" && s.Plaintext, "choose TLS or --plaintext, not both")
	refuse(s.DataDir == "", "the data folder must have a name")
	refuse(!c.Attestation.VerifyAt.IsZero() && !s.Dev, "--verify-at makes expired evidence count, so it needs --dev")
	refuse(c.Store.Backend != "bolt", `store.backend is %q; this version has only "bolt"`, c.Store.Backend)
	refuse(c.Crypto.Issuer == "", "crypto.issuer must not be empty")
	refuse(c.Crypto.DefaultTTLSeconds < 1 || c.Crypto.DefaultTTLSeconds > 86400, "crypto.default_ttl_seconds must be from 1 to 86400")
	algorithms := []string{jose.ES256, jose.EdDSA, jose.RS256}
	refuse(!slices.Contains(algorithms, c.Crypto.SigningAlgorithm), "crypto.signing_algorithm must be one of %v", algorithms)
	public, err := url.Parse(s.PublicURL)
	refuse(s.PublicURL != "" && (err != nil || public.Host == "" || (public.Scheme != "https" && public.Scheme != "http") || strings.ContainsAny(s.PublicURL, "?#@")),
		"server.public_url must be like https://host or https://host/api/iam")
	_, errProxies := c.Proxies()
	return errors.Join(append(faults, errProxies)...)
}
