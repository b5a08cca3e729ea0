package iam

import (
	"hash/maphash"
	"maps"
	"strings"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A shelf holds the resources of a view. Most have only a few tags, and are kept as lines of text, many to
// a string. As maps they would take several times the memory, and keep the garbage collector busy.
type shelf struct {
	pages map[uint16]string // by a hash of the ARN; a line is an ARN, a space and JSON
	whole map[string]*sts.Resource
	count int
}

func newShelf() shelf { return shelf{pages: map[uint16]string{}, whole: map[string]*sts.Resource{}} }

func (s *shelf) clone() shelf { return shelf{maps.Clone(s.pages), maps.Clone(s.whole), s.count} }

var pageSeed = maphash.MakeSeed()

func pageOf(name string) uint16 { return uint16(maphash.String(pageSeed, name)) }

// pack returns a resource as text, or "" if it must be kept whole.
func pack(r *sts.Resource) string {
	const longest = 512 // so that unpacking costs a decision little
	if r.Policy != nil || len(r.AcceptRisks) > 0 {
		return ""
	}
	text, err := strictjson.Marshal(r)
	if err != nil || len(text) > longest {
		return ""
	}
	return string(text)
}

// put takes a resource, and what [pack] has made of it.
func (s *shelf) put(name string, r *sts.Resource, packed string) {
	s.remove(name)
	if s.count++; packed == "" {
		s.whole[name] = r
	} else {
		s.pages[pageOf(name)] += name + " " + packed + "\n"
	}
}

func (s *shelf) remove(name string) {
	page := s.pages[pageOf(name)]
	if at, line := findLine(page, name); line != "" {
		s.pages[pageOf(name)] = page[:at] + page[at+len(line):]
		s.count--
	} else if s.whole[name] != nil {
		delete(s.whole, name)
		s.count--
	}
}

func findLine(page, name string) (at int, line string) {
	for line := range strings.Lines(page) {
		if len(line) > len(name) && line[len(name)] == ' ' && line[:len(name)] == name && !strings.Contains(name, " ") {
			return at, line
		}
		at += len(line)
	}
	return 0, ""
}

// unpacked is keyed by content, so it cannot be stale.
var unpacked, _ = lru.New[string, *sts.Resource](16 << 10) // fails only on a size below 1

// get returns nil for a name that is not registered.
func (s *shelf) get(name string) *sts.Resource {
	_, line := findLine(s.pages[pageOf(name)], name)
	if line == "" {
		return s.whole[name]
	}
	packed := line[len(name):]
	r, known := unpacked.Get(packed)
	if !known {
		r = new(sts.Resource)
		if err := strictjson.UnmarshalOwn([]byte(packed), r); err != nil {
			panic(err) // it was read from JSON before, and taking it for unregistered might allow
		}
		unpacked.Add(strings.Clone(packed), r)
	}
	return r
}
