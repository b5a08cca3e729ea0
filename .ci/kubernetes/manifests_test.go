// Package kubernetes checks deploy/kubernetes.yaml against Kubernetes' own types.
// It is a module of its own because those are large.
package kubernetes

import (
	"os"
	"strings"
	"testing"

	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	policy "k8s.io/api/policy/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/yaml"
)

// emptyObject returns a value to decode a manifest into, or nil for a kind that is not expected.
func emptyObject(head meta.TypeMeta) any {
	switch head.APIVersion + " " + head.Kind {
	case "v1 ConfigMap":
		return new(core.ConfigMap)
	case "v1 Service":
		return new(core.Service)
	case "apps/v1 StatefulSet":
		return new(apps.StatefulSet)
	case "policy/v1 PodDisruptionBudget":
		return new(policy.PodDisruptionBudget)
	default:
		return nil
	}
}

func TestManifestsHaveOnlyKnownFields(t *testing.T) {
	text, err := os.ReadFile("../../deploy/kubernetes.yaml")
	if err != nil {
		t.Fatal(err)
	}
	for document := range strings.SplitSeq(string(text), "\n---\n") {
		var head meta.TypeMeta
		if err := yaml.Unmarshal([]byte(document), &head); err != nil {
			t.Fatal(err)
		}
		object := emptyObject(head)
		if object == nil {
			t.Errorf("%s %s is not an expected kind", head.APIVersion, head.Kind)
			continue
		}
		if err := yaml.UnmarshalStrict([]byte(document), object); err != nil {
			t.Errorf("%s: %v", head.Kind, err)
		}
	}
}
