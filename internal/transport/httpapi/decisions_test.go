package httpapi

import (
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

func TestAnAnswerHasEveryMemberOfADecision(t *testing.T) {
	full := *Filled[api.Decision]()
	for _, answer := range []any{full, api.Decision{}, api.BatchResponse{Results: []api.Decision{full, {}}}} {
		if got, want := string(Must(appendJSON(nil, answer))), string(Must(strictjson.Marshal(answer))); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}
