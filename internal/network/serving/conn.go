package serving

import (
	"context"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// For each request net/http sets seven deadlines, and starts a read that tells whether the client
// has left. Together they cost more than a decision does. This file spares most of that work.

type listener struct{ *net.TCPListener }

func (l listener) Accept() (net.Conn, error) {
	accepted, err := l.AcceptTCP()
	if err != nil {
		return nil, err
	}
	return &conn{Conn: accepted, reads: deadline{arm: accepted.SetReadDeadline}, writes: deadline{arm: accepted.SetWriteDeadline}}, nil
}

// A conn is a TCP connection whose deadlines may be up to a second late, and are never early.
type conn struct {
	net.Conn

	reads, writes deadline
	unwatched     atomic.Bool
}

type connKey struct{}

func withConn(ctx context.Context, c net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, c)
}

// Unwatch says that a request is soon answered, so that its context need not end when its client leaves.
// It must come before the body is read, and has an effect only on plain HTTP/1.
func Unwatch(req *http.Request) {
	if c, plain := req.Context().Value(connKey{}).(*conn); plain && req.ProtoMajor == 1 && req.ContentLength > 0 {
		c.unwatched.Store(true)
	}
}

func (c *conn) Read(into []byte) (int, error) {
	// The watch reads one byte. To any other reader, nothing and no error means to try again.
	if len(into) == 1 && c.unwatched.Swap(false) {
		return 0, nil
	}
	c.reads.change(1)
	defer c.reads.change(-1)
	return c.Conn.Read(into)
}

func (c *conn) Write(data []byte) (int, error) {
	c.writes.change(1)
	defer c.writes.change(-1)
	return c.Conn.Write(data)
}

// CloseWrite lets net/http deliver a refusal to a client that is still sending.
func (c *conn) CloseWrite() error { return c.Conn.(*net.TCPConn).CloseWrite() }

func (c *conn) SetReadDeadline(t time.Time) error  { return c.reads.set(t) }
func (c *conn) SetWriteDeadline(t time.Time) error { return c.writes.set(t) }

func (c *conn) SetDeadline(t time.Time) error {
	if err := c.reads.set(t); err != nil {
		return err
	}
	return c.writes.set(t)
}

// A deadline is rounded up to the second, and gets a timer only while a call could block.
type deadline struct {
	arm func(time.Time) error

	mu            sync.Mutex
	wanted, armed time.Time
	calls         int
}

func (d *deadline) set(t time.Time) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.wanted = t; t.Nanosecond() > 0 {
		d.wanted = t.Add(time.Second - time.Duration(t.Nanosecond()))
	}
	return d.catchUp()
}

// change counts the calls under way.
func (d *deadline) change(calls int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.calls += calls
	_ = d.catchUp() // it fails on a closed connection, and so will the call
}

func (d *deadline) catchUp() error {
	if d.calls == 0 || d.wanted.Unix() == d.armed.Unix() {
		return nil
	}
	d.armed = d.wanted
	return d.arm(d.wanted)
}
