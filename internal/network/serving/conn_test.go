package serving

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func listen(t *testing.T) (l *Listener, client net.Conn) {
	l = Must(Listen(t.Context(), Options{Address: "127.0.0.1:0", Log: slog.New(slog.DiscardHandler)}))
	client = Must(new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(l.URL, "http://")))
	t.Cleanup(func() { NoError(t, errors.Join(client.Close(), l.Stop())) })
	return l, client
}

func readOneByte(c net.Conn) error {
	_, err := c.Read(make([]byte, 1))
	return err
}

func writeUntilError(c net.Conn) error {
	for {
		if _, err := c.Write(make([]byte, 1<<20)); err != nil {
			return err
		}
	}
}

func TestDeadlinesEndCallsAndNeverEarly(t *testing.T) {
	for name, call := range map[string]func(net.Conn) error{"read": readOneByte, "write": writeUntilError} {
		for _, delay := range []time.Duration{0, 100 * time.Millisecond} {
			t.Run(fmt.Sprint(name, " with a deadline set after ", delay), func(t *testing.T) {
				t.Parallel()
				l, _ := listen(t)
				c := Must(l.net.Accept())
				defer c.Close()
				due := time.Now().Add(300 * time.Millisecond)
				// Neither of these may have an effect once it is replaced.
				NoError(t, c.SetDeadline(time.Unix(1, 0)))
				NoError(t, c.SetDeadline(time.Now().Add(time.Hour)))
				if delay == 0 {
					NoError(t, c.SetDeadline(due))
				} else {
					time.AfterFunc(delay, func() { _ = c.SetDeadline(due) })
				}
				err := call(c)
				if !errors.Is(err, os.ErrDeadlineExceeded) || time.Now().Before(due) {
					t.Errorf("got %v, %v before it was due", err, time.Until(due))
				}
			})
		}
	}
}

func TestAnUnwatchedRequestLeavesTheNextOnesAlone(t *testing.T) {
	l, client := listen(t)
	left := make(chan bool)
	go l.Serve(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) { //nolint:errcheck // Stop ends it
		if req.URL.Path == "/brief" {
			Unwatch(req)
		}
		_, _ = w.Write(Must(io.ReadAll(req.Body))) // the client checks what arrives
		if req.URL.Path == "/long" {
			<-req.Context().Done()
			close(left)
		}
	}))
	post := func(path, body string) string {
		return fmt.Sprintf("POST %s HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%s", path, len(body), body)
	}
	var all string
	var bodies []string
	for size := 4020; size < 4060; size++ { // some leave one byte of room in net/http's buffer
		bodies = append(bodies, strings.Repeat("a", size), "b", "")
	}
	for _, body := range bodies {
		all += post("/brief", body)
	}
	go func() { Must(io.WriteString(client, all+post("/long", "c"))) }()
	answers := bufio.NewReader(client)
	for _, body := range bodies {
		answer, err := http.ReadResponse(answers, nil)
		NoError(t, err)
		got := Must(io.ReadAll(answer.Body))
		NoError(t, answer.Body.Close())
		if string(got) != body {
			t.Fatalf("sent %d bytes, and got %d", len(body), len(got))
		}
	}
	NoError(t, client.(*net.TCPConn).CloseWrite())
	select {
	case <-left:
	case <-time.After(time.Minute):
		t.Error("the client left, and its request went on")
	}
}
