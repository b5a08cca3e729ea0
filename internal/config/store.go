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
func (s Store) Shared() bool { return s.Backend == "etcd" }

func (s Store) hasScheme(scheme string) bool {
	return slices.ContainsFunc(s.Endpoints, func(e string) bool { return strings.HasPrefix(e, scheme+"://") })
}

// Check returns why the settings name no store, or nil.
func (s Store) Check() error {
	for _, endpoint := range s.Endpoints {
		if u, err := url.Parse(endpoint); err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Port() == "" || u.User != nil {
			return errors.New("each of store.endpoints must be like https://host:2379")
		}
	}
	switch {
	case s.Backend != "bolt" && !s.Shared():
		return fmt.Errorf(`store.backend is %q, and must be "bolt" or "etcd"`, s.Backend)
	case s.Shared() != (len(s.Endpoints) > 0):
		return errors.New(`store.backend = "etcd" and store.endpoints go together`)
	case s.hasScheme("http") && (s.hasScheme("https") || s.CAFile+s.CertFile != ""):
		return errors.New("with TLS, all of store.endpoints must be https")
	case (s.CertFile == "") != (s.KeyFile == ""):
		return errors.New("store.cert_file and store.key_file go together")
	case (s.Username == "") != (s.Password+s.PasswordFile == ""), s.Password != "" && s.PasswordFile != "":
		return errors.New("store.username goes with one of store.password and store.password_file")
	case !strings.HasSuffix(s.Prefix, "/"):
		return errors.New("store.prefix must end in /")
	case s.MaxStaleness.Duration < time.Second || s.MaxRequestBytes < 0:
		return errors.New(`store.max_staleness must be "1s" or more, and store.max_request_bytes not negative`)
	default:
		return nil
	}
}

// Etcd returns the settings, with the files that they name read.
func (s Store) Etcd() (o etcd.Options, err error) {
	o = etcd.Options{Endpoints: s.Endpoints, Prefix: s.Prefix, Username: s.Username, Password: s.Password, MaxRequestBytes: s.MaxRequestBytes}
	if s.PasswordFile != "" {
		o.Password, err = ReadPassphrase(s.PasswordFile)
	}
	if err != nil || !s.hasScheme("https") {
		return o, err
	}
	if o.TLS = (&tls.Config{MinVersion: tls.VersionTLS12}); s.CAFile != "" {
		o.TLS.RootCAs = x509.NewCertPool()
		err = textfile.AddCerts(o.TLS.RootCAs, s.CAFile)
	}
	if err == nil && s.CertFile != "" {
		// It is read for each connection, so that a renewed one counts.
		o.TLS.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return textfile.KeyPair(s.CertFile, s.KeyFile)
		}
		_, err = textfile.KeyPair(s.CertFile, s.KeyFile)
	}
	return o, err
}
