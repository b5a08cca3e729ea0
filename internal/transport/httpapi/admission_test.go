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

// newTestAdmission takes a request's bearer token for the name of its account.
func newTestAdmission() *admission {
	return newAdmission(func(r *request) sender { return sender{account: r.caller.Bearer, address: r.caller.SourceIP} })
}

// The values of isManifest.
const (
	manifest    = true
	notManifest = false
)

// requestFrom returns a request that fails rather than wait. Its body has size bytes.
func requestFrom(t *testing.T, account string, size int) *request {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	req := httptest.NewRequestWithContext(ctx, http.MethodPost, "/", bytes.NewReader(make([]byte, size)))
	c := testRouter.NewContext(req, httptest.NewRecorder())
	return &request{echo: c, ctx: ctx, caller: sts.Caller{Bearer: account}}
}

var testRouter = echo.New()

// startDecoding returns a request that has a place in a decoding pool.
func startDecoding(t *testing.T, a *admission, account string, size int, isManifest bool) *request {
	t.Helper()
	r := requestFrom(t, account, 0)
	if err := a.waitToDecode(r, size, isManifest); err != nil {
		t.Fatalf("account %q must wait to decode %d bytes: %v", account, size, err)
	}
	return r
}

// receive passes a body of size bytes through the limit on large bodies.
func receive(t *testing.T, a *admission, account string, size int) (*request, error) {
	r := requestFrom(t, account, size)
	a.meterBody(r)
	_, err := io.Copy(io.Discard, r.echo.Request().Body)
	return r, err
}

func wantOverloaded(t *testing.T, what string, err error) {
	t.Helper()
	if !errors.Is(err, errOverloaded) {
		t.Errorf("%s was not refused as overload: %v", what, err)
	}
}

func TestBodiesWaitOnlyForThoseOfTheirSize(t *testing.T) {
	a := newTestAdmission()
	first := startDecoding(t, a, "", maxBody, notManifest)
	for _, isManifest := range []bool{notManifest, manifest} {
		second := requestFrom(t, "", 0)
		second.caller.SourceIP = "another"
		wantOverloaded(t, "a second large body without a token", a.waitToDecode(second, maxMediumBody+1, isManifest))
	}
	for range maxDecodingPerSender / maxMediumBody {
		startDecoding(t, a, "", maxMediumBody, notManifest)
	}
	// The share of medium bodies is used up, but evidence is mostly text and counts as small.
	evidence := []byte(`{"attestation_token":"` + strings.Repeat("A", 100<<10) + `"}`)
	startDecoding(t, a, "", decodeCost(evidence), notManifest)

	time.AfterFunc(10*time.Millisecond, func() { a.release(first) })
	patient := requestFrom(t, "", 0)
	patient.ctx = t.Context()
	NoError(t, a.waitToDecode(patient, maxBody, notManifest))
}

func TestDenseJSONCostsItsFullLength(t *testing.T) {
	dense := bytes.Repeat([]byte(`{"":1},`), 10_000)
	if cost := decodeCost(dense); cost != len(dense) {
		t.Errorf("%d bytes of objects cost only %d", len(dense), cost)
	}
}

func TestOneAccountsBodiesLeaveRoomForAnothers(t *testing.T) {
	a := newTestAdmission()
	startDecoding(t, a, "a", maxBody, manifest)
	wantOverloaded(t, "the account's second manifest", a.waitToDecode(requestFrom(t, "a", 0), maxMediumBody, manifest))
	startDecoding(t, a, "b", maxBody/2, manifest)
	// However many manifests there are, the largest reference set can be edited.
	startDecoding(t, a, "a", maxBody, notManifest)
	startDecoding(t, a, "b", maxBody/2, notManifest)
}

func TestTheRoutesThatPlanAManifestAreMarked(t *testing.T) {
	var marked []string
	for _, route := range Routes() {
		if route.plansManifest {
			marked = append(marked, route.Path)
		}
	}
	slices.Sort(marked)
	want := []string{"/apply", "/replay", "/trial"}
	if !slices.Equal(marked, want) {
		t.Errorf("got %v, want %v", marked, want)
	}
}

func TestOneAccountCannotHaveAllRequests(t *testing.T) {
	const attributed = maxRequests - maxUnattributedRequests
	a := newTestAdmission()
	var last *request
	count := func(account string) error {
		r := &request{caller: sts.Caller{Bearer: account}}
		if err := a.countRequest(r); err != nil {
			return err
		}
		last = r
		return nil
	}
	for range maxUnattributedRequests + attributed*3/4 {
		NoError(t, count("a"))
	}
	wantOverloaded(t, "a request beyond the account's share", count("a"))
	a.release(last)
	NoError(t, count("a"))

	for range attributed / 4 {
		NoError(t, count("b"))
	}
	wantOverloaded(t, "a request beyond the server's limit", count("b"))
}

func TestOneAccountCannotHaveAllBytes(t *testing.T) {
	a := newTestAdmission()
	first := Must(receive(t, a, "a", maxLargeBytes*3/4))
	_, err := receive(t, a, "a", maxBody)
	wantOverloaded(t, "a body beyond the account's share", err)
	Must(receive(t, a, "b", maxBody))
	a.release(first)
	Must(receive(t, a, "a", maxBody))
}

func TestLargeBodiesInMemoryLeaveRoomForABatch(t *testing.T) {
	a := newTestAdmission()
	Must(receive(t, a, "a", maxLargeBytes/2))
	Must(receive(t, a, "b", maxLargeBytes/2))
	_, err := receive(t, a, "c", maxBody)
	wantOverloaded(t, "a body beyond the server's limit", err)
	startDecoding(t, a, "c", maxMediumBody, notManifest)
}

func TestDecodingEndsWhenTheAnswerBegins(t *testing.T) {
	a := newTestAdmission()
	first := startDecoding(t, a, "a", maxBody, notManifest)
	first.echo.Response().WriteHeader(http.StatusOK)
	startDecoding(t, a, "a", maxBody, notManifest)
	a.release(first) // this must not give its place back a second time
	err := a.waitToDecode(requestFrom(t, "a", 0), maxMediumBody+1, notManifest)
	wantOverloaded(t, "a body beyond the account's share", err)
}

func TestAnRPCCountsAsWhatItExpandsTo(t *testing.T) {
	zipped := func(size int) []byte {
		var out bytes.Buffer
		w := gzip.NewWriter(&out)
		Must(w.Write(make([]byte, size)))
		NoError(t, w.Close())
		return out.Bytes()
	}
	framed := func(message []byte) []byte {
		header := binary.BigEndian.AppendUint32([]byte{1}, uint32(len(message)))
		return append(header, message...)
	}
	twoMessages := append(framed(nil), framed(zipped(9))...)
	for _, c := range []struct {
		name        string
		body        []byte
		contentType string
		want        int
	}{
		{name: "no body", contentType: "application/grpc", want: 0},
		{name: "a frame", body: framed([]byte("abc")), contentType: "application/grpc", want: 3},
		{name: "gzip in a frame", body: framed(zipped(5000)), contentType: "Application/GRPC-web+proto", want: 5000},
		{name: "gzip", body: zipped(5000), contentType: "application/proto", want: 5000},
		{name: "gzip past the limit", body: zipped(2 * maxBody), contentType: "application/json", want: maxBody},
		{name: "two messages", body: twoMessages, contentType: "application/grpc", want: maxBody},
	} {
		if got := expandedSize(c.body, c.contentType); got != c.want {
			t.Errorf("%s: got %d, want %d", c.name, got, c.want)
		}
	}
}
