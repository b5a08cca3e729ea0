// Package manifest reads and writes policy as files, and runs the test cases that they contain.
//
// It guarantees that what it writes reads back the same, and that an error names its file and line.
package manifest

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Files are what one file, or a folder of them, declares.
type Files struct {
	Manifest apply.Manifest
	Cases    []Case

	// sources says where each object came from, by its reference in the manifest, such as "roles[2]".
	sources map[string]source
}

// A source says where an object was declared.
type source struct {
	// location is the file and, if it is known, the line.
	location string
	// hint says what else in that file may be why the object is refused.
	hint string
}

func newFiles() *Files {
	return &Files{Manifest: apply.Manifest{}, sources: map[string]source{}}
}

// Of returns one object as if the file at path had declared it.
func Of(k *object.Kind, obj json.RawMessage, path string) *Files {
	f := newFiles()
	f.addObject(k.ListName(), obj, source{location: path})
	return f
}

func (f *Files) addObject(listName string, obj json.RawMessage, from source) {
	reference := fmt.Sprintf("%s[%d]", listName, len(f.Manifest[listName]))
	f.sources[reference] = from
	f.Manifest[listName] = append(f.Manifest[listName], obj)
}

// objectReference matches a reference such as "roles[2]" at the start or the end of a message.
var objectReference = regexp.MustCompile(`^[a-z_]+\[\d+\]|[a-z_]+\[\d+\]$`)

// Locate replaces the references in a message about the manifest, such as "roles[2]", with files and lines.
func (f *Files) Locate(message string) string {
	return objectReference.ReplaceAllStringFunc(message, func(reference string) string {
		return cmp.Or(f.sources[reference].location, reference)
	})
}

// LocateAll is [Files.Locate] for a list of messages, which it changes in place.
func (f *Files) LocateAll(messages []string) {
	for i, message := range messages {
		messages[i] = f.Locate(message)
	}
}

// LocateError is [Files.Locate] for an [api.Error], which it changes in place. Other errors are returned as they are.
func (f *Files) LocateError(err error) error {
	refusal, isRefusal := errors.AsType[*api.Error](err)
	if !isRefusal {
		return err
	}
	hint := f.sources[objectReference.FindString(refusal.Message)].hint
	refusal.Message = f.Locate(refusal.Message)
	if hint != "" && refusal.Code == api.InvalidRequest {
		refusal.Message += "; " + hint
	}
	return err
}
