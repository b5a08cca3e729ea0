package httpapi

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/binary"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/labstack/echo/v4"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testkit"
)

func TestBodiesTakeTurnsWithThoseOfTheirSize(t *testing.T) {
	l := newLoad()
	impatient, cancel := context.WithCancel(t.Context())
	cancel()
	first := Must(l.admit(t.Context(), maxBody))
	if l.large.TryAcquire(1) {
		t.Error("there is room beside the largest body")
	}
	if _, err := l.admit(impatient, smallBody+1); !errors.Is(err, errOverloaded) {
		t.Errorf("a second got %v", err)
	}
	for range mostDecoded / smallBody {
		Must(l.admit(t.Context(), smallBody))
	}
	Must(l.admit(impatient, weigh([]byte(`{"attestation_token":"`+strings.Repeat("A", 100<<10)+`"}`))))
	if dense := bytes.Repeat([]byte(`{"":1},`), 10_000); weigh(dense) != len(dense) {
		t.Errorf("%d bytes of objects weigh %d", len(dense), weigh(dense))
	}
	time.AfterFunc(10*time.Millisecond, first)
	Must(l.admit(t.Context(), maxBody))
}

func TestATurnEndsWhenTheAnswerBegins(t *testing.T) {
	l, response := newLoad(), echo.NewResponse(httptest.NewRecorder(), nil)
	done := Must(l.takeTurn(t.Context(), response, maxBody))
	if response.WriteHeader(http.StatusOK); !l.large.TryAcquire(maxBody) {
		t.Error("it is still taken")
	}
	if done(); l.large.TryAcquire(1) {
		t.Error("it was given back twice")
	}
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
