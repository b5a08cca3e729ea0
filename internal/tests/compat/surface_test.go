package compat

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// A surface is what users can rely on, by the name of a command, flag, setting, route or field.
type surface struct {
	// facts must stay true. A later version may add names and facts.
	facts map[string][]string
	// required has what a caller must supply. A later version may require less, and never more.
	required map[string][]string
}

// breaks returns how current breaks a program that was written against released.
func breaks(released, current surface) []string {
	var found, gone []string
	for _, name := range slices.Sorted(maps.Keys(released.facts)) {
		facts, exists := current.facts[name]
		if !exists {
			// One line is enough for a route and all its fields, or a command and all its flags.
			if !slices.ContainsFunc(gone, func(parent string) bool { return isPartOf(name, parent) }) {
				found = append(found, name+" is gone")
				gone = append(gone, name)
			}
			continue
		}
		for _, fact := range released.facts[name] {
			if !slices.Contains(facts, fact) {
				found = append(found, fmt.Sprintf("%s: it is no longer true that it %s", name, fact))
			}
		}
		for _, input := range current.required[name] {
			if !slices.Contains(released.required[name], input) {
				found = append(found, fmt.Sprintf("%s now requires %s", name, input))
			}
		}
	}
	return found
}

func isPartOf(name, parent string) bool {
	rest, found := strings.CutPrefix(name, parent)
	return found && strings.IndexAny(rest, " .[") == 0
}

// A description is what testdata/describe prints.
type description struct {
	Commands      map[string][]string
	Settings      map[string][]string
	RequiredFlags map[string][]string
	OpenAPI       json.RawMessage
}

// movedPackages has the packages that testdata/describe imports, and that some release has elsewhere.
var movedPackages = map[string]string{"internal/transport/httpapi": "internal/httpapi"}

// describe compiles testdata/describe as a part of the tree in dir, since it reads internal packages, and runs it.
func describe(t *testing.T, dir string) description {
	source := string(Must(os.ReadFile(filepath.Join("testdata", "describe", "main.go"))))
	for current, earlier := range movedPackages {
		if _, err := os.Stat(filepath.Join(dir, earlier)); err == nil {
			source = strings.ReplaceAll(source, current, earlier)
		}
	}
	program := filepath.Join(t.TempDir(), "main.go")
	NoError(t, os.WriteFile(program, []byte(source), 0o600))

	inTree := filepath.Join(dir, "internal", "describe", "main.go")
	overlay := filepath.Join(t.TempDir(), "overlay.json")
	replacements := map[string]any{"Replace": map[string]string{inTree: program}}
	NoError(t, os.WriteFile(overlay, Must(json.Marshal(replacements)), 0o600))

	var d description
	NoError(t, json.Unmarshal([]byte(run(t, dir, "go", "run", "-overlay", overlay, inTree)), &d))
	return d
}

func TestCommandsSettingsAndRoutesAreKept(t *testing.T) {
	Slow(t)
	t.Parallel()
	current := describe(t, workingTree(t))

	ForEachRelease(t, func(t *testing.T, release Release) {
		released := describe(t, release.Source(t))
		for _, part := range []struct {
			name string
			of   func(description) surface
			// samples show that the description has not come out empty.
			samples []string
		}{
			{
				name:    "commands",
				of:      func(d description) surface { return surface{facts: d.Commands, required: d.RequiredFlags} },
				samples: []string{"vouchsafe serve", "vouchsafe role create --trust-policy"},
			},
			{
				name:    "settings",
				of:      func(d description) surface { return surface{facts: d.Settings} },
				samples: []string{"issuers[].keys", "attestation.snp.minimum_tcb.*.snp", "VOUCHSAFE_LISTEN"},
			},
			{
				name:    "routes",
				of:      func(d description) surface { return routeSurface(d.OpenAPI) },
				samples: []string{"POST /authz/evaluate-batch 200 application/json .results[].allowed"},
			},
		} {
			t.Run(part.name, func(t *testing.T) {
				promised := part.of(released)
				t.Logf("%s has %d names", release, len(promised.facts))
				for _, sample := range part.samples {
					if _, found := promised.facts[sample]; !found {
						t.Errorf("the description of %s lacks %s", release, sample)
					}
				}
				for _, change := range breaks(promised, part.of(current)) {
					t.Error(change)
				}
			})
		}
	})
}
