package serving

import (
	"context"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// This file avoids two things that net/http does for each request (docs/performance.md, "Shortcuts"):
//
//   - It starts a background read, to learn whether the client has left. [Unwatch] skips
//     that, which saves 10% of the processor time of a decision.
//   - It sets seven deadlines, each of which updates a timer. A [lazyDeadline] saves 6%.

// A listener wraps each connection in a [conn].
type listener struct{ *net.TCPListener }

func (l listener) Accept() (net.Conn, error) {
	accepted, err := l.AcceptTCP()
	if err != nil {
		return nil, err
	}
	return &conn{
		Conn:          accepted,
		readDeadline:  lazyDeadline{apply: accepted.SetReadDeadline},
		writeDeadline: lazyDeadline{apply: accepted.SetWriteDeadline},
	}, nil
}

// A conn is a TCP connection whose deadlines may be up to a second late, and are never early.
type conn struct {
	net.Conn

	readDeadline  lazyDeadline
	writeDeadline lazyDeadline
	// skipBackgroundRead is set by [Unwatch], and cleared by the read that it skips.
	skipBackgroundRead atomic.Bool
}

type connKey struct{}

func withConn(ctx context.Context, c net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, c)
}

// Unwatch says that a request will be answered soon, so its context need not be canceled when its client leaves.
// It must be called before the body is read, and has an effect only on HTTP/1 without TLS.
func Unwatch(req *http.Request) {
	c, isPlaintext := req.Context().Value(connKey{}).(*conn)
	// Without a body, the background read has begun already.
	if isPlaintext && req.ProtoMajor == 1 && req.ContentLength > 0 {
		c.skipBackgroundRead.Store(true)
	}
}

func (c *conn) Read(into []byte) (int, error) {
	// The background read asks for one byte, and ends when it gets none.
	// Should another read of one byte come first, no data and no error only makes it try again.
	if len(into) == 1 && c.skipBackgroundRead.Swap(false) {
		return 0, nil
	}
	c.readDeadline.beginCall()
	defer c.readDeadline.endCall()
	return c.Conn.Read(into)
}

func (c *conn) Write(data []byte) (int, error) {
	c.writeDeadline.beginCall()
	defer c.writeDeadline.endCall()
	return c.Conn.Write(data)
}

// CloseWrite lets net/http deliver a refusal to a client that is still sending.
func (c *conn) CloseWrite() error { return c.Conn.(*net.TCPConn).CloseWrite() }

func (c *conn) SetReadDeadline(t time.Time) error  { return c.readDeadline.set(t) }
func (c *conn) SetWriteDeadline(t time.Time) error { return c.writeDeadline.set(t) }

func (c *conn) SetDeadline(t time.Time) error {
	if err := c.readDeadline.set(t); err != nil {
		return err
	}
	return c.writeDeadline.set(t)
}

// A lazyDeadline is rounded up to the second, so that it seldom changes.
// It reaches the socket only while a read or write is in progress.
type lazyDeadline struct {
	// apply sets the socket's deadline.
	apply func(time.Time) error

	mu          sync.Mutex
	wanted      time.Time
	applied     time.Time
	activeCalls int
}

func (d *lazyDeadline) set(t time.Time) error {
	if t.Nanosecond() > 0 {
		t = t.Add(time.Second - time.Duration(t.Nanosecond()))
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.wanted = t
	return d.applyIfNeeded()
}

func (d *lazyDeadline) beginCall() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.activeCalls++
	_ = d.applyIfNeeded() // it fails on a closed connection, and so will the call
}

func (d *lazyDeadline) endCall() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.activeCalls--
}

// applyIfNeeded needs mu.
func (d *lazyDeadline) applyIfNeeded() error {
	if d.activeCalls == 0 || d.wanted.Unix() == d.applied.Unix() {
		return nil
	}
	d.applied = d.wanted
	return d.apply(d.wanted)
}
