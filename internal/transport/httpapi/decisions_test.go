package httpapi

import (
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

func TestAnAnswerHasEveryFieldOfADecision(t *testing.T) {
	full := *Filled[api.Decision]()
	for _, answer := range []any{full, api.Decision{}, api.BatchResponse{Results: []api.Decision{full, {}}}} {
		got := string(Must(appendJSON(nil, answer)))
		want := string(Must(strictjson.Marshal(answer)))
		if got != want {
			t.Errorf("the hand-written encoding differs from the library's:\ngot  %s\nwant %s", got, want)
		}
	}
}
