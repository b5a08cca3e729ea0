package etcdtest

import (
	"context"
	"net"
	"sync"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// A Direction is one of the two in which a [Relay] passes bytes.
type Direction int

// The directions.
const (
	Requests Direction = iota
	Answers
)

// A Relay stands between clients and one member, on loopback. It can cut either direction as a network does:
// the connection stays open, and what was held arrives once the cut ends.
type Relay struct {
	URL string

	mu      sync.Mutex
	changed *sync.Cond
	cut     [2]bool
}

// Relay starts one, which stops with the test.
func (m *Member) Relay(tb testing.TB) *Relay {
	listener := testkit.Must(new(net.ListenConfig).Listen(tb.Context(), "tcp", "127.0.0.1:0"))
	r := &Relay{URL: "http://" + listener.Addr().String()}
	r.changed = sync.NewCond(&r.mu)
	tb.Cleanup(func() {
		r.Heal()
		_ = listener.Close() // that ends the loop below
	})
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go r.serve(client, m.address)
		}
	}()
	return r
}

// Cut holds back all bytes in the given directions until [Relay.Heal].
func (r *Relay) Cut(directions ...Direction) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, direction := range directions {
		r.cut[direction] = true
	}
}

// Heal ends every cut.
func (r *Relay) Heal() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cut = [2]bool{}
	r.changed.Broadcast()
}

func (r *Relay) serve(client net.Conn, address string) {
	defer client.Close()
	member, err := new(net.Dialer).DialContext(context.Background(), "tcp", address)
	if err != nil {
		return
	}
	defer member.Close()
	go r.pump(member, client, Requests)
	r.pump(client, member, Answers)
}

// pump reads on during a cut, so that what a member sent before it was killed still arrives.
func (r *Relay) pump(to, from net.Conn, direction Direction) {
	chunks := make(chan []byte, 4096)
	go func() {
		defer close(chunks)
		buffer := make([]byte, 32<<10)
		for {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			chunks <- append([]byte(nil), buffer[:n]...)
		}
	}()
	for chunk := range chunks {
		r.awaitOpen(direction)
		_, _ = to.Write(chunk) // if that side is gone, the other direction ends the connection
	}
	r.awaitOpen(direction)
	_ = to.(*net.TCPConn).CloseWrite() // it may be closed already
}

func (r *Relay) awaitOpen(direction Direction) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.cut[direction] {
		r.changed.Wait()
	}
}
