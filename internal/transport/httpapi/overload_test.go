package httpapi

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/labstack/echo/v4"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// newTestLoad takes a request's bearer token for the name of its account.
func newTestLoad() *load {
	return newLoad(func(r *request) sender { return sender{account: r.caller.Bearer, address: r.caller.SourceIP} })
}

// impatient returns a request that fails rather than wait.
func impatient(t *testing.T, account string, body io.Reader) *request {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	req := httptest.NewRequestWithContext(ctx, http.MethodPost, "/", body)
	c := echo.New().NewContext(req, httptest.NewRecorder())
	return &request{echo: c, ctx: ctx, caller: sts.Caller{Bearer: account}}
}

func wantOverloaded(t *testing.T, what string, err error) {
	t.Helper()
	if !errors.Is(err, errOverloaded) {
		t.Errorf("%s got %v", what, err)
	}
}

func TestBodiesTakeTurnsWithThoseOfTheirSize(t *testing.T) {
	l := newTestLoad()
	r := impatient(t, "", nil)
	first := Must(l.takeTurn(r, "/roles", maxBody))
	for _, path := range []string{"/roles", "/apply"} {
		_, err := l.admit(r.ctx, sender{address: "another"}, path, smallBody+1)
		wantOverloaded(t, "a second large body without a token", err)
	}
	for range mostDecoded / smallBody {
		Must(l.takeTurn(r, "/roles", smallBody))
	}
	Must(l.takeTurn(r, "/roles", weigh([]byte(`{"attestation_token":"`+strings.Repeat("A", 100<<10)+`"}`))))
	if dense := bytes.Repeat([]byte(`{"":1},`), 10_000); weigh(dense) != len(dense) {
		t.Errorf("%d bytes of objects weigh %d", len(dense), weigh(dense))
	}
	time.AfterFunc(10*time.Millisecond, first)
	Must(l.admit(t.Context(), sender{}, "/roles", maxBody))
}

func TestOneAccountsBodiesLeaveRoomForAnothers(t *testing.T) {
	l := newTestLoad()
	a, b := impatient(t, "a", nil), impatient(t, "b", nil)
	Must(l.takeTurn(a, "/apply", maxBody))
	_, err := l.takeTurn(a, "/replay", smallBody)
	wantOverloaded(t, "the account's second manifest", err)
	Must(l.takeTurn(b, "/apply", maxBody/2))
	// However many manifests there are, the largest set can be edited.
	Must(l.takeTurn(a, "/reference-sets/:id", maxBody))
	Must(l.takeTurn(b, "/reference-sets/:id", maxBody/2))
}

func TestManifestPathsAreRoutes(t *testing.T) {
	for _, path := range manifestPaths {
		if !slices.ContainsFunc(Routes(), func(r Route) bool { return r.Path == path }) {
			t.Errorf("there is no route %s", path)
		}
	}
}

func TestOneAccountCannotHaveAllRequests(t *testing.T) {
	l := newTestLoad()
	a := impatient(t, "a", nil)
	var last string
	for range quietRequests + (mostRequests-quietRequests)*3/4 {
		last = Must(l.enter(a))
	}
	_, err := l.enter(a)
	wantOverloaded(t, "a request beyond the account's share", err)
	l.leave(last)
	Must(l.enter(a))

	b := impatient(t, "b", nil)
	for range (mostRequests - quietRequests) / 4 {
		Must(l.enter(b))
	}
	_, err = l.enter(b)
	wantOverloaded(t, "a request beyond the server's limit", err)
}

func TestOneAccountCannotHaveAllBytes(t *testing.T) {
	l := newTestLoad()
	send := func(account string, size int) (done func(), err error) {
		r := impatient(t, account, bytes.NewReader(make([]byte, size)))
		done = l.count(r)
		_, err = io.Copy(io.Discard, r.echo.Request().Body)
		return done, err
	}
	first := Must(send("a", mostBytes*3/4))
	_, err := send("a", maxBody)
	wantOverloaded(t, "a body beyond the account's share", err)
	Must(send("b", maxBody))
	first()
	Must(send("a", maxBody))
}

func TestATurnEndsWhenTheAnswerBegins(t *testing.T) {
	l := newTestLoad()
	r := impatient(t, "a", nil)
	done := Must(l.takeTurn(r, "/roles", maxBody))
	r.echo.Response().WriteHeader(http.StatusOK)
	Must(l.takeTurn(impatient(t, "a", nil), "/roles", maxBody))
	done()
	_, err := l.takeTurn(impatient(t, "a", nil), "/roles", smallBody+1)
	wantOverloaded(t, "after a turn was ended twice, a further body", err)
}

func TestAnRPCWeighsWhatItExpandsTo(t *testing.T) {
	zipped := func(size int) []byte {
		var out bytes.Buffer
		w := gzip.NewWriter(&out)
		NoError(t, errors.Join(binary.Write(w, binary.BigEndian, make([]byte, size)), w.Close()))
		return out.Bytes()
	}
	framed := func(message []byte) []byte {
		return append(binary.BigEndian.AppendUint32([]byte{1}, uint32(len(message))), message...)
	}
	for i, c := range []struct {
		body        []byte
		contentType string
		want        int
	}{
		{nil, "application/grpc", 0}, {framed([]byte("abc")), "application/grpc", 3}, {framed(zipped(5000)), "Application/GRPC-web+proto", 5000},
		{zipped(5000), "application/proto", 5000}, {zipped(2 * maxBody), "application/json", maxBody}, {append(framed(nil), framed(zipped(9))...), "application/grpc", maxBody},
	} {
		if got := expandedSize(c.body, c.contentType); got != c.want {
			t.Errorf("case %d: got %d, want %d", i, got, c.want)
		}
	}
}
