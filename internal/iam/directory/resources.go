package directory

import (
	"fmt"
	"hash/maphash"
	"maps"
	"strings"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A resourceIndex is a map from ARNs to resources.
//
// Most resources have only a few tags. Those are packed as lines of text, many to a string, because as structs with
// maps they take several times the memory and keep the garbage collector busy.
//
// In BenchmarkHeapOfResources, 100,000 resources take 13 MB this way, and 51 MB as structs.
type resourceIndex struct {
	// pages has the packed resources, by a hash of the ARN. Each is a line "<ARN> <project>/<JSON of the rest>".
	pages map[uint16]string
	// unpacked has the others, by ARN.
	unpacked map[string]*sts.Resource
	count    int
}

func newResourceIndex() resourceIndex {
	return resourceIndex{pages: map[uint16]string{}, unpacked: map[string]*sts.Resource{}}
}

func (x *resourceIndex) clone() resourceIndex {
	return resourceIndex{pages: maps.Clone(x.pages), unpacked: maps.Clone(x.unpacked), count: x.count}
}

func (x *resourceIndex) len() int { return x.count }

// A resourceEntry is ready for [resourceIndex.put], so that the slow part is done without the directory's lock.
type resourceEntry struct {
	name     string
	resource *sts.Resource
	// packed is empty if the resource is kept as it is.
	packed string
}

func newResourceEntry(name string, r *sts.Resource) resourceEntry {
	return resourceEntry{name: name, resource: r, packed: pack(r)}
}

func (x *resourceIndex) put(entry resourceEntry) {
	x.remove(entry.name)
	x.count++
	if entry.packed == "" {
		x.unpacked[entry.name] = entry.resource
		return
	}
	x.pages[pageOf(entry.name)] += entry.name + " " + entry.packed + "\n"
}

func (x *resourceIndex) remove(name string) {
	page := x.pages[pageOf(name)]
	offset, line := findLine(page, name)
	if line != "" {
		x.pages[pageOf(name)] = page[:offset] + page[offset+len(line):]
		x.count--
	} else if x.unpacked[name] != nil {
		delete(x.unpacked, name)
		x.count--
	}
}

// get returns nil for a name that is not registered. With an error it returns a resource whose policy
// allows nothing, since taking the name for unregistered might allow.
func (x *resourceIndex) get(name string) (*sts.Resource, error) {
	packed := x.findPacked(name)
	if packed == "" {
		return x.unpacked[name], nil
	}
	r, err := unpack(packed)
	if err != nil {
		unreadable := &sts.Resource{Policy: new(policyengine.Policy)}
		return unreadable, fmt.Errorf("the resource %s cannot be read: %w", name, err)
	}
	return r, nil
}

// project returns a resource's project, or "". It decodes nothing, and so cannot fail.
func (x *resourceIndex) project(name string) string {
	if r := x.unpacked[name]; r != nil {
		return r.Project
	}
	project, _, _ := strings.Cut(x.findPacked(name), "/")
	return project
}

// findPacked returns what follows the name in its line, or "".
func (x *resourceIndex) findPacked(name string) string {
	_, line := findLine(x.pages[pageOf(name)], name)
	if line == "" {
		return ""
	}
	return line[len(name)+len(" "):]
}

var pageSeed = maphash.MakeSeed()

func pageOf(name string) uint16 { return uint16(maphash.String(pageSeed, name)) }

// findLine returns the line of a page that is about a name, or "".
func findLine(page, name string) (offset int, line string) {
	for line := range strings.Lines(page) {
		rest, hasName := strings.CutPrefix(line, name)
		// No ARN has a space. A name with one could match on into the rest of another resource's line.
		if hasName && strings.HasPrefix(rest, " ") && !strings.Contains(name, " ") {
			return offset, line
		}
		offset += len(line)
	}
	return 0, ""
}

const (
	// maxPackedBytes keeps unpacking cheap for a decision.
	maxPackedBytes     = 512
	maxCachedResources = 16 << 10
)

// pack returns a resource as text, or "" if it must be kept as it is.
func pack(r *sts.Resource) string {
	hasSeparator := strings.ContainsAny(r.Project, "/\n")
	if r.Policy != nil || len(r.AcceptRisks) > 0 || hasSeparator {
		return ""
	}
	rest := *r
	rest.Project = ""
	text, err := strictjson.Marshal(&rest)
	if err != nil || len(r.Project)+len(text) > maxPackedBytes {
		return ""
	}
	return r.Project + "/" + string(text)
}

// resourceCache is keyed by the packed text, so it cannot be stale.
var resourceCache, _ = lru.New[string, *sts.Resource](maxCachedResources) // fails only on a size below 1

func unpack(packed string) (*sts.Resource, error) {
	if r, cached := resourceCache.Get(packed); cached {
		return r, nil
	}
	packed = strings.Clone(packed) // or the cache would keep the whole page in memory
	project, text, _ := strings.Cut(packed, "/")
	r := new(sts.Resource)
	if err := strictjson.UnmarshalOwn([]byte(text), r); err != nil {
		return nil, err
	}
	r.Project = project
	resourceCache.Add(packed, r)
	return r, nil
}
