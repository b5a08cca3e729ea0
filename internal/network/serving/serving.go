// Package serving runs an HTTP handler, for the server and the KBS proxy alike.
//
// It guarantees a time limit on each phase of a request, that plain HTTP off
// loopback is a choice, and that a stop lets requests finish.
package serving

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
)

const (
	readHeaderTimeout = 10 * time.Second
	readTimeout       = 30 * time.Second
	writeTimeout      = time.Minute
	idleTimeout       = 2 * time.Minute
	stopTimeout       = 15 * time.Second
	maxHeaderBytes    = 128 << 10
)

// Options say where and how to listen.
type Options struct {
	Address  string
	CertFile string
	KeyFile  string
	// ClientCAFile, if set, verifies the certificates that clients may show.
	ClientCAFile string
	// Plaintext allows an address off loopback without TLS.
	Plaintext bool
	Log       *slog.Logger
}

// Check returns why the options are unsafe or contradictory, or nil.
func (o Options) Check() error {
	host, _, err := net.SplitHostPort(o.Address)
	if err != nil {
		return fmt.Errorf("the address to listen on, %q, must be host:port", o.Address)
	}
	hasCert := o.CertFile != ""
	hasKey := o.KeyFile != ""
	switch {
	case hasCert != hasKey:
		return errors.New("the TLS certificate and key go together")
	case o.ClientCAFile != "" && !hasCert:
		return errors.New("client certificates need TLS")
	case hasCert && o.Plaintext:
		return errors.New("choose TLS or --plaintext, not both")
	case !hasCert && !o.Plaintext && !isLoopback(host):
		// Tokens and keys would cross the network unencrypted by accident.
		return fmt.Errorf("%s is not a loopback address: "+
			"give a TLS certificate and key, or pass --plaintext if a gateway ends TLS", o.Address)
	default:
		return nil
	}
}

func isLoopback(host string) bool {
	if host == "localhost" {
		return true
	}
	address, err := netip.ParseAddr(host)
	return err == nil && address.IsLoopback()
}

// A Listener is bound to its address, and serves once it is given a handler.
type Listener struct {
	URL string

	net    net.Listener
	server *http.Server
	log    *slog.Logger
	tls    atomic.Pointer[tls.Config]
}

// Listen binds the address.
func Listen(ctx context.Context, o Options) (*Listener, error) {
	l := &Listener{URL: "http://", log: o.Log, server: newHTTPServer(o)}
	if o.CertFile != "" {
		l.URL = "https://"
		l.server.TLSConfig = &tls.Config{
			MinVersion: tls.VersionTLS12,
			// Each connection gets the current certificates, so that a reload needs no restart.
			GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return l.tls.Load(), nil },
		}
	}
	use, err := l.PrepareTLS(o)
	if err != nil {
		return nil, err
	}
	use()
	bound, err := new(net.ListenConfig).Listen(ctx, "tcp", o.Address)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address with --listen", err)
	}
	l.net = listener{bound.(*net.TCPListener)}
	l.URL += l.net.Addr().String()
	return l, nil
}

func newHTTPServer(o Options) *http.Server {
	protocols := new(http.Protocols)
	protocols.SetHTTP1(true)
	protocols.SetHTTP2(true)
	protocols.SetUnencryptedHTTP2(o.CertFile == "") // for gRPC
	return &http.Server{
		ErrorLog:          slog.NewLogLogger(o.Log.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: readHeaderTimeout,
		ReadTimeout:       readTimeout,
		WriteTimeout:      writeTimeout,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeaderBytes,
		Protocols:         protocols,
		ConnContext:       withConn,
	}
}

// PrepareTLS reads the certificates that the options name, and returns a function that makes new connections use them.
func (l *Listener) PrepareTLS(o Options) (use func(), err error) {
	wantsTLS := o.CertFile != ""
	servesTLS := !strings.HasPrefix(l.URL, "http://")
	if wantsTLS != servesTLS {
		return nil, errors.New("switching TLS on or off needs a restart")
	}
	if !wantsTLS {
		return func() {}, nil
	}
	cert, err := textfile.KeyPair(o.CertFile, o.KeyFile)
	if err != nil {
		return nil, err
	}
	next := &tls.Config{
		Certificates: []tls.Certificate{*cert},
		MinVersion:   tls.VersionTLS12,
		NextProtos:   []string{"h2", "http/1.1"},
	}
	if o.ClientCAFile != "" {
		next.ClientAuth = tls.VerifyClientCertIfGiven
		next.ClientCAs = x509.NewCertPool()
		if err := textfile.AddCerts(next.ClientCAs, o.ClientCAFile); err != nil {
			return nil, fmt.Errorf("the CA of client certificates: %w", err)
		}
	}
	return func() { l.tls.Store(next) }, nil
}

// OnLoopback reports whether only this machine can connect.
func (l *Listener) OnLoopback() bool { return l.net.Addr().(*net.TCPAddr).IP.IsLoopback() }

// Expiry returns when the certificate expires, or zero without TLS.
func (l *Listener) Expiry() time.Time {
	current := l.tls.Load()
	if current == nil {
		return time.Time{}
	}
	return current.Certificates[0].Leaf.NotAfter
}

// Serve returns when serving fails, or after [Listener.Stop].
func (l *Listener) Serve(handler http.Handler) error {
	l.server.Handler = handler
	if l.tls.Load() != nil {
		return l.server.ServeTLS(l.net, "", "")
	}
	return l.server.Serve(l.net)
}

// Stop closes the listener, and gives requests 15 seconds to finish.
func (l *Listener) Stop() error {
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	if err := l.server.Shutdown(ctx); err != nil {
		l.log.Warn("requests that did not finish in time were cut off")
	}
	_ = l.net.Close() // the server has closed it, if it began to serve
	return l.server.Close()
}
