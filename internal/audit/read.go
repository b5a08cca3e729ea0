package audit

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// maxCachedLines bounds a reader's memory.
const maxCachedLines = 8 << 10

// A reader turns one segment's lines into complete records.
type reader struct {
	*os.File
	keys *keys
	// referenced caches, by id, the lines that others refer to.
	referenced map[string]*line
}

func (l *Log) openReader(segment uint32) (*reader, error) {
	file, err := os.Open(l.segmentPath(segment))
	if err != nil {
		return nil, err
	}
	return &reader{File: file, keys: l.keys, referenced: map[string]*line{}}, nil
}

// find returns nil if the line is not where its id says.
func (r *reader) find(id string) (*line, error) {
	_, at, _ := r.keys.locate(id)
	text, err := lineAt(r.File, max(at.offset, 0))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	found := new(line)
	isLine := strictjson.UnmarshalOwn(text, found) == nil
	if !isLine || found.ID != id {
		return nil, nil
	}
	return found, nil
}

// lineContains reports whether the line with an id is there, and contains some text.
func (r *reader) lineContains(id string, part []byte) bool {
	_, at, ok := r.keys.locate(id)
	if !ok {
		return false
	}
	text, err := lineAt(r.File, at.offset)
	return err == nil && bytes.Contains(text, part)
}

// findReferenced is find with a cache. It returns an empty line for one that is not there.
func (r *reader) findReferenced(id string) (*line, error) {
	if cached := r.referenced[id]; cached != nil {
		return cached, nil
	}
	found, err := r.find(id)
	if err != nil {
		return nil, err
	}
	if found == nil {
		found = new(line)
	}
	if len(r.referenced) >= maxCachedLines {
		clear(r.referenced)
	}
	r.referenced[id] = found
	return found, nil
}

// complete fills in the fields for which a line refers to earlier ones, as far as those are there.
func (r *reader) complete(l *line) (*sts.Record, error) {
	if l.SessionIn != "" {
		earlier, err := r.findReferenced(l.SessionIn)
		if err != nil {
			return nil, err
		}
		l.Session = earlier.Session
		l.Env = earlier.Env
	}
	if l.ShownIn != "" {
		earlier, err := r.findReferenced(l.ShownIn)
		if err != nil {
			return nil, err
		}
		l.Shown = earlier.Shown
	}
	if l.ContextIn != "" {
		earlier, err := r.findReferenced(l.ContextIn)
		if err != nil {
			return nil, err
		}
		l.Context = earlier.Context
	}
	return &l.Record, nil
}

// ErrNoRecord is the answer about a record that does not exist, and also about one that
// the caller may not see, so that the caller cannot tell the two apart.
var ErrNoRecord = api.Errorf(api.NotFound, "there is no such record that you may see; a retention may have removed it")

// Find implements [Source].
func (l *Log) Find(_ context.Context, id string) (*sts.Record, error) {
	log, at, ok := l.keys.locate(id)
	if !ok || log != l.id {
		return nil, ErrNoRecord
	}
	r, err := l.openReader(at.segment)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ErrNoRecord
	}
	if err != nil {
		return nil, err
	}
	defer r.Close()
	found, err := r.find(id)
	if err != nil {
		return nil, err
	}
	if found == nil || found.Kind == kindSegment {
		return nil, ErrNoRecord
	}
	return r.complete(found)
}
