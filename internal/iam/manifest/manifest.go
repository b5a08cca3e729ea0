// Package manifest reads and writes policy as files, and runs the test cases that stand in them.
//
// It guarantees that what it writes reads back the same, and that an error names its file and line.
package manifest

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Files are what one file, or a folder of them, declares.
type Files struct {
	Manifest iam.Manifest
	Cases    []Case

	places map[string]string // from "roles[2]" to its file and line
	// hints has, by the same places, what else in that file may be why the object is refused.
	hints map[string]string
}

// Read reads a file, or all YAML and JSON below a folder but what is hidden. The path "-" is stdin.
func Read(path string, stdin io.Reader) (*Files, error) {
	paths, err := list(path)
	if err != nil {
		return nil, err
	}
	f := &Files{Manifest: iam.Manifest{}, places: map[string]string{}, hints: map[string]string{}}
	faults := map[string]error{}
	for _, file := range paths {
		faults[file] = f.read(file, stdin)
	}
	for _, c := range f.Cases {
		delete(faults, c.Evidence) // which may be JSON too
	}
	for _, file := range paths {
		if faults[file] != nil {
			return nil, faults[file]
		}
	}
	if len(f.Manifest)+len(f.Cases) == 0 {
		return nil, fmt.Errorf("%s declares nothing; a manifest is YAML or JSON with lists such as \"roles\"", path)
	}
	return f, nil
}

func list(root string) (paths []string, err error) {
	if info, err := os.Stat(root); root == "-" || err == nil && !info.IsDir() {
		return []string{root}, nil
	}
	err = filepath.WalkDir(root+string(filepath.Separator), func(path string, entry fs.DirEntry, err error) error {
		hidden := err == nil && strings.HasPrefix(entry.Name(), ".") && filepath.Clean(path) != filepath.Clean(root)
		switch {
		case hidden && entry.IsDir():
			return filepath.SkipDir
		case err == nil && !hidden && !entry.IsDir() && slices.Contains([]string{".yaml", ".yml", ".json"}, strings.ToLower(filepath.Ext(path))):
			paths = append(paths, filepath.Clean(path))
		}
		return err
	})
	return paths, err
}

const casesList = "tests"

func (f *Files) read(path string, stdin io.Reader) error {
	text, err := textfile.Read(path, stdin)
	if err != nil {
		return err
	}
	documents, err := textfile.Documents(text)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	hint := textfile.SpaceHint(text)
	err = f.takeDocuments(path, documents, hint)
	if err != nil && hint != "" {
		return fmt.Errorf("%w; %s", err, hint)
	}
	return err
}

func (f *Files) takeDocuments(path string, documents []textfile.Document, hint string) error {
	for _, document := range documents {
		var lists map[string]json.RawMessage
		if err := strictjson.Unmarshal(document.JSON, &lists); err != nil {
			return fmt.Errorf("%s: it must hold lists such as \"roles\": %w", path, err)
		}
		for _, name := range slices.Sorted(maps.Keys(lists)) {
			place := func(i int) string {
				return strings.TrimSuffix(fmt.Sprintf("%s, line %d", path, document.Line(name, i)), ", line 0")
			}
			if err := f.take(name, lists[name], filepath.Dir(path), hint, place); err != nil {
				return err
			}
		}
	}
	return nil
}

func (f *Files) take(name string, list json.RawMessage, dir, hint string, place func(int) string) error {
	var objects []json.RawMessage
	if err := iam.CheckListName(name); err != nil && name != casesList {
		return fmt.Errorf("%s: %w", place(-1), err)
	} else if strictjson.UnmarshalOwn(list, &objects) != nil {
		return fmt.Errorf("%s: %s must be a list", place(-1), name)
	}
	if name != casesList && f.Manifest[name] == nil {
		f.Manifest[name] = []json.RawMessage{}
	}
	for i, object := range objects {
		if name != casesList {
			inManifest := fmt.Sprintf("%s[%d]", name, len(f.Manifest[name]))
			f.places[inManifest] = place(i)
			f.hints[inManifest] = hint
			f.Manifest[name] = append(f.Manifest[name], object)
		} else if c, err := readCase(object, dir, place(i)); err != nil {
			return fmt.Errorf("%s: %w", place(i), err)
		} else {
			f.Cases = append(f.Cases, c)
		}
	}
	return nil
}

var placeInManifest = regexp.MustCompile(`^[a-z_]+\[\d+\]|[a-z_]+\[\d+\]$`)

// Locate puts files and lines in a sentence about the manifest.
func (f *Files) Locate(sentence string) string {
	return placeInManifest.ReplaceAllStringFunc(sentence, func(place string) string { return cmp.Or(f.places[place], place) })
}

// LocateError is [Files.Locate] for a refusal, which it changes.
func (f *Files) LocateError(err error) error {
	refusal, refused := errors.AsType[*api.Error](err)
	if !refused {
		return err
	}
	hint := f.hints[placeInManifest.FindString(refusal.Message)]
	refusal.Message = f.Locate(refusal.Message)
	if hint != "" && refusal.Code == api.InvalidRequest {
		refusal.Message += "; " + hint
	}
	return err
}

// Of returns one object as if a file had declared it.
func Of(k *iam.Kind, object json.RawMessage, path string) *Files {
	return &Files{Manifest: iam.Manifest{k.ListName(): {object}}, places: map[string]string{k.ListName() + "[0]": path}}
}
