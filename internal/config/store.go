package config

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store/etcd"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
)

// Store is the [store] table. All but Backend is for etcd.
type Store struct {
	Backend         string   `toml:"backend"`
	Endpoints       []string `toml:"endpoints"`
	Prefix          string   `toml:"prefix"`
	CAFile          string   `toml:"ca_file" path:"true"`
	CertFile        string   `toml:"cert_file" path:"true"`
	KeyFile         string   `toml:"key_file" path:"true"`
	Username        string   `toml:"username"`
	Password        string   `toml:"password"`
	PasswordFile    string   `toml:"password_file" path:"true"`
	MaxRequestBytes int      `toml:"max_request_bytes"`
	MaxStaleness    Duration `toml:"max_staleness"`
}

// Shared reports whether other servers may use the store too.
func (s Store) Shared() bool {
	return s.Backend == "etcd"
}

// Check returns the first fault in the settings, or nil.
func (s Store) Check() error {
	for _, endpoint := range s.Endpoints {
		if !isValidEndpoint(endpoint) {
			// The endpoint is not quoted, because it may contain a password.
			return errors.New("each of store.endpoints must be like https://host:2379")
		}
	}
	if s.Backend != "bolt" && s.Backend != "etcd" {
		return fmt.Errorf(`store.backend is %q, and must be "bolt" or "etcd"`, s.Backend)
	}
	hasEndpoints := len(s.Endpoints) > 0
	if s.Shared() != hasEndpoints {
		return errors.New(`store.backend = "etcd" and store.endpoints go together`)
	}
	if err := s.checkCredentials(); err != nil {
		return err
	}
	if !strings.HasSuffix(s.Prefix, "/") {
		return errors.New("store.prefix must end in /")
	}
	if s.MaxStaleness.Duration < time.Second || s.MaxRequestBytes < 0 {
		return errors.New(`store.max_staleness must be "1s" or more, and store.max_request_bytes not negative`)
	}
	return nil
}

func isValidEndpoint(endpoint string) bool {
	parsed, err := url.Parse(endpoint)
	if err != nil {
		return false
	}
	knownScheme := parsed.Scheme == "http" || parsed.Scheme == "https"
	return knownScheme && parsed.Port() != "" && parsed.User == nil
}

func (s Store) checkCredentials() error {
	// An operator who has set up TLS must not have some connections go without it.
	wantsTLS := s.hasEndpointWith("https") || s.CAFile != "" || s.CertFile != ""
	if wantsTLS && s.hasEndpointWith("http") {
		return errors.New("with TLS, all of store.endpoints must be https")
	}
	if countNonEmpty(s.CertFile, s.KeyFile) == 1 {
		return errors.New("store.cert_file and store.key_file go together")
	}
	if countNonEmpty(s.Username) != countNonEmpty(s.Password, s.PasswordFile) {
		return errors.New("store.username goes with one of store.password and store.password_file")
	}
	return nil
}

func (s Store) hasEndpointWith(scheme string) bool {
	return slices.ContainsFunc(s.Endpoints, func(endpoint string) bool {
		return strings.HasPrefix(endpoint, scheme+"://")
	})
}

// Etcd returns the settings of the etcd client. It reads the files that they name.
func (s Store) Etcd() (etcd.Options, error) {
	options := etcd.Options{
		Endpoints:       s.Endpoints,
		Prefix:          s.Prefix,
		Username:        s.Username,
		Password:        s.Password,
		MaxRequestBytes: s.MaxRequestBytes,
	}
	var err error
	if s.PasswordFile != "" {
		options.Password, err = ReadPassphrase(s.PasswordFile)
		if err != nil {
			return etcd.Options{}, err
		}
	}
	if s.hasEndpointWith("https") {
		options.TLS, err = s.tlsConfig()
		if err != nil {
			return etcd.Options{}, err
		}
	}
	return options, nil
}

func (s Store) tlsConfig() (*tls.Config, error) {
	settings := &tls.Config{MinVersion: tls.VersionTLS12}
	if s.CAFile != "" {
		settings.RootCAs = x509.NewCertPool()
		if err := textfile.AddCerts(settings.RootCAs, s.CAFile); err != nil {
			return nil, err
		}
	}
	if s.CertFile == "" {
		return settings, nil
	}
	// The certificate is read here to fail early, and again for each connection so that a renewed one is used.
	if _, err := textfile.KeyPair(s.CertFile, s.KeyFile); err != nil {
		return nil, err
	}
	settings.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		return textfile.KeyPair(s.CertFile, s.KeyFile)
	}
	return settings, nil
}
