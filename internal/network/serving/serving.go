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

const stopGrace = 15 * time.Second

// Options say where and how to listen.
type Options struct {
	Address           string
	CertFile, KeyFile string
	// ClientCAFile, if set, verifies the certificates that clients may show.
	ClientCAFile string
	// Plaintext allows an address off loopback without TLS.
	Plaintext bool
	Log       *slog.Logger
}

// Check returns why the options are unsafe or contradictory, or nil.
func (o Options) Check() error {
	host, _, err := net.SplitHostPort(o.Address)
	switch address, _ := netip.ParseAddr(host); {
	case err != nil:
		return fmt.Errorf("the address to listen on, %q, must be host:port", o.Address)
	case (o.CertFile == "") != (o.KeyFile == ""):
		return errors.New("the TLS certificate and key go together")
	case o.ClientCAFile != "" && o.CertFile == "":
		return errors.New("client certificates need TLS")
	case o.CertFile != "" && o.Plaintext:
		return errors.New("choose TLS or --plaintext, not both")
	case host != "localhost" && !address.IsLoopback() && o.CertFile == "" && !o.Plaintext:
		return fmt.Errorf("%s is not a loopback address: give a TLS certificate and key, or pass --plaintext if a gateway ends TLS", o.Address)
	default:
		return nil
	}
}

// A Listener holds its address, and serves once it is given a handler.
type Listener struct {
	URL string

	net    net.Listener
	server *http.Server
	log    *slog.Logger
	tls    atomic.Pointer[tls.Config]
}

// Listen takes the address.
func Listen(ctx context.Context, o Options) (l *Listener, err error) {
	l = &Listener{URL: "http://", log: o.Log, server: &http.Server{
		ErrorLog:          slog.NewLogLogger(o.Log.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 30 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 2 * time.Minute,
		MaxHeaderBytes: 128 << 10, Protocols: new(http.Protocols), ConnContext: withConn,
	}}
	l.server.Protocols.SetHTTP1(true)
	l.server.Protocols.SetHTTP2(true)
	l.server.Protocols.SetUnencryptedHTTP2(o.CertFile == "") // for gRPC
	if o.CertFile != "" {
		current := func(*tls.ClientHelloInfo) (*tls.Config, error) { return l.tls.Load(), nil }
		l.URL, l.server.TLSConfig = "https://", &tls.Config{GetConfigForClient: current, MinVersion: tls.VersionTLS12}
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

// PrepareTLS reads the certificates that the options name, and returns what makes new connections use them.
func (l *Listener) PrepareTLS(o Options) (use func(), err error) {
	if (o.CertFile == "") != strings.HasPrefix(l.URL, "http://") {
		return nil, errors.New("switching TLS on or off needs a restart")
	} else if o.CertFile == "" {
		return func() {}, nil
	}
	cert, err := textfile.KeyPair(o.CertFile, o.KeyFile)
	if err != nil {
		return nil, err
	}
	next := &tls.Config{Certificates: []tls.Certificate{*cert}, MinVersion: tls.VersionTLS12, NextProtos: []string{"h2", "http/1.1"}}
	if o.ClientCAFile != "" {
		next.ClientAuth, next.ClientCAs = tls.VerifyClientCertIfGiven, x509.NewCertPool()
		if err := textfile.AddCerts(next.ClientCAs, o.ClientCAFile); err != nil {
			return nil, fmt.Errorf("the CA of client certificates: %w", err)
		}
	}
	return func() { l.tls.Store(next) }, nil
}

// OnLoopback reports whether only this machine can connect.
func (l *Listener) OnLoopback() bool { return l.net.Addr().(*net.TCPAddr).IP.IsLoopback() }

// Expiry returns when the certificate ends, or zero without TLS.
func (l *Listener) Expiry() time.Time {
	if current := l.tls.Load(); current != nil {
		return current.Certificates[0].Leaf.NotAfter
	}
	return time.Time{}
}

// Serve returns when serving fails, or after [Listener.Stop].
func (l *Listener) Serve(handler http.Handler) error {
	if l.server.Handler = handler; l.tls.Load() != nil {
		return l.server.ServeTLS(l.net, "", "")
	}
	return l.server.Serve(l.net)
}

// Stop lets requests finish, for a time.
func (l *Listener) Stop() error {
	grace, cancel := context.WithTimeout(context.Background(), stopGrace)
	defer cancel()
	if l.server.Shutdown(grace) != nil {
		l.log.Warn("requests that did not finish in time were cut off")
	}
	_ = l.net.Close() // the server has closed it, if it began to serve
	return l.server.Close()
}
