package e2e

import (
	"fmt"
	"math"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file records what the clients of a fleet saw, and checks that it is linearizable.

// An event is about one key: an object's description, a nonce, or a token on one node. All values begin as "".
type event struct {
	key, verb, value string
}

// A register is the value of one key, and the value that the last snapshot has.
type register struct{ value, saved string }

// registerModel says which histories of one key the cluster may show.
var registerModel = porcupine.Model{
	Init: func() any { return register{} },
	Step: func(state, input, _ any) (bool, any) {
		r := state.(register)
		e := input.(event)
		switch e.verb {
		case "write":
			return true, register{value: e.value, saved: r.saved}
		case "redeem":
			return r.value == "", register{value: "spent"}
		case "snapshot":
			return true, register{value: r.value, saved: r.value}
		case "restore":
			return true, register{value: r.saved, saved: r.saved}
		default: // a read
			return r.value == e.value, r
		}
	},
}

// A span is a time interval, in nanoseconds since the history began.
type span struct{ from, until int64 }

func (s span) overlaps(other span) bool { return s.from <= other.until && other.from <= s.until }

// forever ends a write that got no answer, which may take effect at any later time.
const forever = math.MaxInt64

type history struct {
	began time.Time

	mu    sync.Mutex
	byKey map[string][]porcupine.Operation
	// count has the number of events of each kind.
	count map[string]int
	// undone are the times from each snapshot until etcd was killed to restore it.
	undone []span
	// revoked has, by key, the time from a revocation's request until its acknowledgement.
	revoked map[string]span
	// redeemed are the requests that have spent a nonce.
	redeemed []api.AssumeRoleRequest
}

func newHistory() *history {
	return &history{
		began:   time.Now(),
		byKey:   map[string][]porcupine.Operation{},
		count:   map[string]int{},
		revoked: map[string]span{},
	}
}

func (h *history) locked(do func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	do()
}

func (h *history) now() int64 { return int64(time.Since(h.began)) }

// record adds an event that took effect between from and until.
func (h *history) record(kind string, e event, from, until int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.byKey[e.key] = append(h.byKey[e.key], porcupine.Operation{Input: e, Call: from, Return: until})
	h.count[kind]++
}

// takeRedeemed returns the last requests that have spent a nonce, and forgets them all.
func (h *history) takeRedeemed(limit int) []api.AssumeRoleRequest {
	h.mu.Lock()
	defer h.mu.Unlock()
	last := h.redeemed[max(0, len(h.redeemed)-limit):]
	h.redeemed = nil
	return last
}

func (h *history) check(t *testing.T) {
	t.Log(h.count)
	for _, kind := range []string{"reads", "writes", "nonces", "revocations", "refusals"} {
		if h.count[kind] < 5 {
			t.Errorf("there were too few %s to show anything", kind)
		}
	}
	for key, operations := range h.byKey {
		revocation, revoked := h.revoked[key]
		if revoked && slices.ContainsFunc(h.undone, revocation.overlaps) {
			continue // the restored snapshot may lack this revocation
		}
		operations = withoutUnseenWrites(operations)
		result := porcupine.CheckOperationsTimeout(registerModel, operations, time.Minute)
		if result != porcupine.Ok {
			t.Errorf("the history of %.40s is %s: %.2000s", key, result, fmt.Sprint(operations))
		}
	}
}

// withoutUnseenWrites drops each write that got no answer and that nobody read.
// Such a write may be taken never to have happened, which shortens the search.
func withoutUnseenWrites(operations []porcupine.Operation) []porcupine.Operation {
	wasRead := map[string]bool{}
	for _, op := range operations {
		if e := op.Input.(event); e.verb == "read" {
			wasRead[e.value] = true
		}
	}
	return slices.DeleteFunc(operations, func(op porcupine.Operation) bool {
		return op.Return == forever && !wasRead[op.Input.(event).value]
	})
}
