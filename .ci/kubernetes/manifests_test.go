// Package kubernetes holds deploy/kubernetes.yaml against Kubernetes' own types, in a module of its own because they are large.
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
		into := map[string]any{
			"v1 ConfigMap": new(core.ConfigMap), "v1 Service": new(core.Service), "apps/v1 StatefulSet": new(apps.StatefulSet), "policy/v1 PodDisruptionBudget": new(policy.PodDisruptionBudget),
		}[head.APIVersion+" "+head.Kind]
		if err := yaml.UnmarshalStrict([]byte(document), into); err != nil || into == nil {
			t.Errorf("%s: %v", head.Kind, err)
		}
	}
}
