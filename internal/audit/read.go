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

// A reader makes whole records of one segment's lines.
type reader struct {
	*os.File
	keys     *keys
	referred map[string]*line
}

func (l *Log) read(segment uint32) (*reader, error) {
	file, err := os.Open(l.segmentPath(segment))
	return &reader{file, l.keys, map[string]*line{}}, err
}

// find returns nil if the line is not where its id says.
func (r *reader) find(id string) (*line, error) {
	_, at, _ := r.keys.locate(id)
	text, err := lineAt(r.File, max(at.offset, 0))
	found := new(line)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	} else if strictjson.UnmarshalOwn(text, found) == nil && found.ID == id {
		return found, nil
	}
	return nil, nil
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

// complete fills in what the line leaves to earlier ones, as far as they are there.
func (r *reader) complete(l *line) (_ *sts.Record, err error) {
	const most = 8 << 10
	earlier := func(id string) *line {
		if r.referred[id] == nil {
			if len(r.referred) >= most {
				clear(r.referred)
			}
			found, errFind := r.find(id)
			if err = errors.Join(err, errFind); found == nil {
				found = new(line)
			}
			r.referred[id] = found
		}
		return r.referred[id]
	}
	if l.SessionIn != "" {
		first := earlier(l.SessionIn)
		l.Session, l.Env = first.Session, first.Env
	}
	if l.ShownIn != "" {
		l.Shown = earlier(l.ShownIn).Shown
	}
	if l.ContextIn != "" {
		l.Context = earlier(l.ContextIn).Context
	}
	return &l.Record, err
}

// ErrNoRecord is also the answer about a record that is not the caller's to see.
var ErrNoRecord = api.Errorf(api.NotFound, "there is no such record that you may see; a retention may have removed it")

// Find implements [Source].
func (l *Log) Find(_ context.Context, id string) (*sts.Record, error) {
	log, at, ok := l.keys.locate(id)
	if !ok || log != l.id {
		return nil, ErrNoRecord
	}
	r, err := l.read(at.segment)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ErrNoRecord
	} else if err != nil {
		return nil, err
	}
	defer r.Close()
	switch found, err := r.find(id); {
	case err != nil:
		return nil, err
	case found == nil || found.Kind == kindSegment:
		return nil, ErrNoRecord
	default:
		return r.complete(found)
	}
}
