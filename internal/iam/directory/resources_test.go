package directory

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// namesOnOnePage returns names that share a page, of which some begin like others.
func namesOnOnePage() []string {
	names := []string{"k"}
	for _, stem := range []string{"k", "k", "j", `k{"project":"a`} {
		for n := len(names) << 24; ; n++ {
			name := fmt.Sprint(stem, n)
			if pageOf(name) == pageOf("k") {
				names = append(names, name)
				break
			}
		}
	}
	return names
}

func drawResource(t *rapid.T) *sts.Resource {
	awkward := rapid.SampledFrom([]string{"\nk {}\n", "a b", "a/b", strings.Repeat("long", 200)})
	text := rapid.OneOf(rapid.String(), awkward)
	values := []any{
		nil, true, "1", int64(-1 << 63), uint64(1<<64 - 1), 0.1, 1e300,
		[]any{}, map[string]any{}, []any{map[string]any{"": nil}},
	}
	return &sts.Resource{
		Project:    text.Draw(t, "project"),
		Tags:       rapid.MapOfN(text, text, 1, 2).Draw(t, "tags"),
		Attributes: map[string]any{"a": rapid.SampledFrom(values).Draw(t, "attribute")},
		Policy:     rapid.SampledFrom([]*policyengine.Policy{nil, nil, {}}).Draw(t, "policy"),
	}
}

func TestTheResourceIndexBehavesAsAMap(t *testing.T) {
	names := namesOnOnePage()
	testkit.Property(t, 300, func(t *rapid.T) {
		index := newResourceIndex()
		want := map[string]*sts.Resource{}
		for range 20 {
			earlier := index.clone()
			name := rapid.SampledFrom(names).Draw(t, "name")
			was := want[name]
			if rapid.Bool().Draw(t, "remove") {
				delete(want, name)
				index.remove(name)
			} else {
				want[name] = drawResource(t)
				index.put(newResourceEntry(name, want[name]))
			}
			for _, name := range append(names, "", "k {}") {
				got := testkit.Must(index.get(name))
				if !reflect.DeepEqual(got, want[name]) || index.len() != len(want) {
					t.Fatalf("%q is %+v among %d, want %+v among %d", name, got, index.len(), want[name], len(want))
				}
				if got != nil && index.project(name) != got.Project {
					t.Fatalf("the project of %q is %q, want %q", name, index.project(name), got.Project)
				}
			}
			if !reflect.DeepEqual(testkit.Must(earlier.get(name)), was) {
				t.Fatal("a change reached a clone")
			}
		}
	})
}

func TestANameCannotReachIntoALine(t *testing.T) {
	_, line := findLine(`k /{"project":"a b"}`+"\n", `k /{"project":"a`)
	if line != "" {
		t.Errorf("a name with a space found the line %q", line)
	}
}

func TestAResourceThatCannotBeUnpackedFailsTheLookup(t *testing.T) {
	d, _ := scripted(t)
	d.view.resources.put(resourceEntry{name: "k", packed: "/{"})
	_, err := d.Lookup(sts.Query{Resource: "k"})
	testkit.WantError(t, err, "the resource k cannot be read")
}
