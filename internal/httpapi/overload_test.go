package httpapi

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"testing"
	"time"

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
