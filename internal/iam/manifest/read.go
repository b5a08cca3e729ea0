package manifest

import (
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
)

// casesList is the name of the list that has test cases instead of objects.
const casesList = "tests"

var manifestExtensions = []string{".yaml", ".yml", ".json"}

// Read reads a file, or all YAML and JSON below a folder except what is hidden. The path "-" is stdin.
func Read(path string, stdin io.Reader) (*Files, error) {
	paths, err := listFiles(path)
	if err != nil {
		return nil, err
	}
	f := newFiles()
	fileErrors := map[string]error{}
	for _, file := range paths {
		fileErrors[file] = f.readFile(file, stdin)
	}
	// A case's evidence may be a JSON file in the folder, which need not be a manifest.
	for _, c := range f.Cases {
		delete(fileErrors, c.Evidence)
	}
	for _, file := range paths {
		if err := fileErrors[file]; err != nil {
			return nil, err
		}
	}
	if len(f.Manifest) == 0 && len(f.Cases) == 0 {
		return nil, fmt.Errorf("%s declares nothing; a manifest is YAML or JSON with lists such as \"roles\"", path)
	}
	return f, nil
}

func listFiles(root string) ([]string, error) {
	info, err := os.Stat(root)
	isFile := err == nil && !info.IsDir()
	if root == "-" || isFile {
		return []string{root}, nil
	}
	var paths []string
	// With a separator at its end, a root that is a symbolic link is followed.
	err = filepath.WalkDir(root+string(filepath.Separator), func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		path = filepath.Clean(path)
		isHidden := strings.HasPrefix(entry.Name(), ".") && path != filepath.Clean(root)
		if isHidden && entry.IsDir() {
			return filepath.SkipDir
		}
		if !isHidden && !entry.IsDir() && HasExtension(path) {
			paths = append(paths, path)
		}
		return nil
	})
	return paths, err
}

// HasExtension reports whether a file's name says that it is YAML or JSON.
func HasExtension(path string) bool {
	return slices.Contains(manifestExtensions, strings.ToLower(filepath.Ext(path)))
}

// A document is one YAML or JSON document of a file.
type document struct {
	textfile.Document
	path string
	// hint is the [source.hint] of its objects.
	hint string
}

// wholeList is the index that stands for a list itself, rather than one of its elements.
const wholeList = -1

// location returns the file and, if it is known, the line of a list's element.
func (d document) location(listName string, index int) string {
	line := d.Line(listName, index)
	if line == 0 {
		return d.path
	}
	return fmt.Sprintf("%s, line %d", d.path, line)
}

func (f *Files) readFile(path string, stdin io.Reader) error {
	text, err := textfile.Read(path, stdin)
	if err != nil {
		return err
	}
	documents, err := textfile.Documents(text)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	hint := textfile.SpaceHint(text)
	for _, parsed := range documents {
		err := f.addDocument(document{Document: parsed, path: path, hint: hint})
		if err != nil && hint != "" {
			return fmt.Errorf("%w; %s", err, hint)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (f *Files) addDocument(d document) error {
	var lists map[string]json.RawMessage
	if err := strictjson.Unmarshal(d.JSON, &lists); err != nil {
		return fmt.Errorf("%s: it must hold lists such as \"roles\": %w", d.path, err)
	}
	for _, name := range slices.Sorted(maps.Keys(lists)) {
		if err := f.addList(d, name, lists[name]); err != nil {
			return err
		}
	}
	return nil
}

func (f *Files) addList(d document, name string, list json.RawMessage) error {
	if name != casesList {
		if err := apply.CheckListName(name); err != nil {
			return fmt.Errorf("%s: %w", d.location(name, wholeList), err)
		}
	}
	var objects []json.RawMessage
	if err := strictjson.UnmarshalOwn(list, &objects); err != nil {
		return fmt.Errorf("%s: %s must be a list", d.location(name, wholeList), name)
	}
	if name == casesList {
		return f.addCases(d, objects)
	}
	// An empty list is kept, because pruning applies only to the lists that the files have.
	if f.Manifest[name] == nil {
		f.Manifest[name] = []json.RawMessage{}
	}
	for i, object := range objects {
		f.addObject(name, object, source{location: d.location(name, i), hint: d.hint})
	}
	return nil
}

func (f *Files) addCases(d document, objects []json.RawMessage) error {
	for i, object := range objects {
		location := d.location(casesList, i)
		c, err := parseCase(object, filepath.Dir(d.path), location)
		if err != nil {
			return fmt.Errorf("%s: %w", location, err)
		}
		f.Cases = append(f.Cases, c)
	}
	return nil
}
