package iam

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

func TestAShelfIsAMap(t *testing.T) {
	// These share one page, and some begin like others.
	names := []string{"k"}
	for _, stem := range []string{"k", "k", "j", `k{"project":"a`} {
		for n := len(names) << 24; ; n++ {
			if name := fmt.Sprint(stem, n); pageOf(name) == pageOf("k") {
				names = append(names, name)
				break
			}
		}
	}
	text := rapid.OneOf(rapid.String(), rapid.SampledFrom([]string{"\nk {}\n", "a b", strings.Repeat("long", 200)}))
	values := []any{nil, true, "1", int64(-1 << 63), uint64(1<<64 - 1), 0.1, 1e300, []any{}, map[string]any{}, []any{map[string]any{"": nil}}}
	Property(t, 300, func(t *rapid.T) {
		s, want := newShelf(), map[string]*sts.Resource{}
		for range 20 {
			earlier, name := s.clone(), rapid.SampledFrom(names).Draw(t, "name")
			was := want[name]
			if delete(want, name); rapid.Bool().Draw(t, "remove") {
				s.remove(name)
			} else {
				want[name] = &sts.Resource{
					Project: text.Draw(t, "project"), Tags: rapid.MapOfN(text, text, 1, 2).Draw(t, "tags"),
					Attributes: map[string]any{"a": rapid.SampledFrom(values).Draw(t, "attribute")},
					Policy:     rapid.SampledFrom([]*policyengine.Policy{nil, nil, {}}).Draw(t, "policy"),
				}
				s.put(name, want[name], pack(want[name]))
			}
			for _, name := range append(names, "", "k {}") {
				if got := s.get(name); !reflect.DeepEqual(got, want[name]) || s.count != len(want) {
					t.Fatalf("%q is %+v among %d, want %+v among %d", name, got, s.count, want[name], len(want))
				}
			}
			if !reflect.DeepEqual(earlier.get(name), was) {
				t.Fatal("a change reached a clone")
			}
		}
	})
}

func TestANameCannotReachIntoALine(t *testing.T) {
	if _, line := findLine(`k {"project":"a b"}`+"\n", `k {"project":"a`); line != "" {
		t.Errorf("found %q", line)
	}
}
