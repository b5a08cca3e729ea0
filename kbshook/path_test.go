package kbshook_test

import (
	"net/url"
	"path"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/kbshook"
)

// A path that is accepted is the only one of its ARN, and no server would clean or decode it.
func FuzzResourcePath(f *testing.F) {
	seeds := []string{"acme/key/model", "acme/key/../key/model", "acme/key/a%2Fb", "acme//key/m\n", "a.b/c-d/e_f?x"}
	for _, seed := range seeds {
		f.Add(resourceRoot + seed)
	}
	f.Fuzz(func(t *testing.T, given string) {
		resource, err := kbshook.ResourceARN(given)
		if err != nil {
			return
		}
		parsed, err := url.ParseRequestURI(given)
		if err != nil || parsed.Path != given {
			t.Errorf("a path that a server would decode or refuse is accepted, as %v", resource)
		}
		if path.Clean(given) != given {
			t.Errorf("a path that a server would clean is accepted, as %v", resource)
		}
		if strings.Count(resource.Type, "/") != 1 {
			t.Errorf("the type of %v is not kbs/<type>", resource)
		}
		if Must(arn.Parse(resource.String())) != resource {
			t.Errorf("%v parses to another ARN", resource)
		}
		if given != resourceRoot+resource.Account+strings.TrimPrefix(resource.Type, "kbs")+"/"+resource.Name {
			t.Errorf("%v has a second path", resource)
		}
	})
}
