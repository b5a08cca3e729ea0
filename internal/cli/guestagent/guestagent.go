// Package guestagent keeps a role token at hand for programs in any language.
//
// It guarantees that the token file is whole or absent, never holds a token that
// is known to be dead, and that the TEE's key stays in this process.
package guestagent

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	gopath "path"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/guestclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	poll, longestBackOff = time.Second, time.Minute
	maxJWE               = 64 << 20
)

// An Agent serves one client's tokens.
type Agent struct {
	Client *guestclient.Client
	// TokenFile, Socket and BrokerURL are each optional.
	TokenFile, Socket, BrokerURL string
	Log                          *slog.Logger
	// After is [time.After], unless a test has its own.
	After func(time.Duration) <-chan time.Time
}

// Run returns when ctx ends, and leaves no token or socket behind.
func (a *Agent) Run(ctx context.Context) error {
	if a.Socket != "" {
		listener, err := listen(ctx, a.Socket)
		if err != nil {
			return err
		}
		server := &http.Server{Handler: a.routes(), ReadHeaderTimeout: 10 * time.Second}
		var serving sync.WaitGroup
		serving.Go(func() { _ = server.Serve(listener) }) // it ends only with Close
		defer serving.Wait()
		defer server.Close()
	}
	written, backOff := "unknown", time.Duration(0)
	for {
		wait := poll
		token, err := a.Client.Token(ctx)
		if ctx.Err() != nil {
			return a.keep("")
		}
		if err != nil {
			backOff = min(max(2*backOff, poll), longestBackOff)
			wait = backOff/2 + rand.N(backOff/2)
			a.Log.Warn("no token", "cause", err, "retry", wait.Round(time.Millisecond))
		} else {
			backOff = 0
		}
		if token != written {
			if err := a.keep(token); err != nil {
				return err
			}
			if written = token; token != "" {
				a.Log.Info("a new token is ready")
			}
		}
		select {
		case <-a.After(wait):
		case <-ctx.Done():
			return a.keep("")
		}
	}
}

func (a *Agent) keep(token string) error {
	if a.TokenFile == "" {
		return nil
	}
	if token != "" {
		return durable.WriteFile(a.TokenFile, []byte(token))
	}
	if err := os.Remove(a.TokenFile); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// listen makes a socket that only this user can open. It takes the place of one that a crash left, and of nothing else.
func listen(ctx context.Context, path string) (net.Listener, error) {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		if conn, err := new(net.Dialer).DialContext(ctx, "unix", path); err == nil {
			return nil, errors.Join(errors.New("another agent is listening on "+path), conn.Close())
		}
		_ = os.Remove(path) // listening will say why not
	}
	// The mode is set on the socket itself, so there is no moment at which others could connect.
	config := net.ListenConfig{Control: func(_, _ string, conn syscall.RawConn) error {
		return conn.Control(func(fd uintptr) { _ = syscall.Fchmod(int(fd), 0o600) })
	}}
	listener, err := config.Listen(ctx, "unix", path)
	if err != nil {
		return nil, err
	}
	return listener, os.Chmod(path, 0o600) // for systems on which the first has no effect
}

func (a *Agent) routes() http.Handler {
	routes := http.NewServeMux()
	handle := func(pattern, contentType string, answer func(*http.Request) ([]byte, error)) {
		routes.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			body, err := answer(r)
			if w.Header().Set("Content-Type", contentType); err != nil {
				status, refusal := refusalOf(err)
				body, _ = strictjson.Marshal(refusal) // it holds only strings
				w.Header().Set("Content-Type", "application/json")
				w.WriteHeader(status)
			}
			_, _ = w.Write(body) // fails only if the caller has gone
		})
	}
	handle("GET /token", "text/plain", func(r *http.Request) ([]byte, error) {
		token, err := a.Client.Token(r.Context())
		return []byte(token), err
	})
	handle("GET /headers", "application/json", a.headers)
	handle("GET /resource/{path...}", "application/octet-stream", func(r *http.Request) ([]byte, error) {
		if a.BrokerURL == "" {
			return nil, api.Errorf(api.InvalidRequest, "the agent was started without --kbs")
		}
		return a.Client.Resource(r.Context(), a.BrokerURL, r.PathValue("path"))
	})
	handle("POST /decrypt", "application/octet-stream", func(r *http.Request) (plain []byte, err error) {
		jwe, err := io.ReadAll(io.LimitReader(r.Body, maxJWE))
		if err == nil {
			plain, err = a.Client.Decrypt(jwe)
		}
		if err != nil {
			return nil, api.Errorf(api.InvalidRequest, "%v", err)
		}
		return plain, nil
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if path := r.URL.EscapedPath(); path != gopath.Clean(path) || strings.Contains(path, "%") { // the router would clean it
			http.Error(w, `{"error": "the path has an escape, a dot segment or a doubled slash", "code": "invalid_request"}`, http.StatusBadRequest)
			return
		}
		routes.ServeHTTP(w, r)
	})
}

// headers gives the token and any proof for one request that the caller is about to make.
func (a *Agent) headers(r *http.Request) ([]byte, error) {
	req, err := http.NewRequestWithContext(r.Context(), r.FormValue("method"), r.FormValue("url"), nil)
	if err != nil || req.URL.Host == "" {
		return nil, api.Errorf(api.InvalidRequest, "give the method and url of the request")
	}
	if err := a.Client.Authorize(req); err != nil {
		return nil, err
	}
	headers := map[string]string{"Authorization": req.Header.Get("Authorization")}
	if proof := req.Header.Get("DPoP"); proof != "" {
		headers["DPoP"] = proof
	}
	return strictjson.Marshal(headers)
}

func refusalOf(err error) (int, *api.Error) {
	broker, _ := errors.AsType[*guestclient.BrokerError](err)
	switch code := api.CodeOf(err); {
	case code == api.InvalidRequest:
		return http.StatusBadRequest, api.Errorf(code, "%v", err)
	case broker != nil && broker.Status == http.StatusNotFound:
		return http.StatusNotFound, api.Errorf(api.NotFound, "%v", err)
	case broker != nil && broker.Status < 500, code != "" && code != api.Unavailable:
		return http.StatusForbidden, api.Errorf(cmp.Or(code, api.Forbidden), "%v", err)
	default:
		return http.StatusServiceUnavailable, api.Errorf(api.Unavailable, "%v", err)
	}
}
