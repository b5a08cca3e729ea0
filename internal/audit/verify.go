package audit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// A Verification says what to hold a data folder's log against.
type Verification struct {
	DataDir string
	// Store may be nil.
	Store  store.Store
	Shared bool
	// Key, if set, is trusted in place of the one in the store or the folder.
	Key string
	// Checkpoints were kept elsewhere. Those of other servers' logs are passed over.
	Checkpoints []string
	// Progress, if set, is told now and then how many segments are done.
	Progress func(done, of int)
}

// A Report is what verification found.
type Report struct {
	// Records counts those that are there, and Unsigned the last of them that no checkpoint covers yet.
	Records  int64 `json:"records"`
	Unsigned int64 `json:"unsigned"`
	// Expired counts the records before them, which a retention has removed.
	Expired int64    `json:"expired"`
	Key     string   `json:"key"`
	Faults  []string `json:"faults"`
	Notes   []string `json:"notes"`
}

type verification struct {
	Report
	verifier note.Verifier
	last     *state
	heads    []head // still to be met
	tree     tree
	lost     bool // a fault has made the tree unknown, up to the next header
}

const mostFaults = 100

func (v *verification) fault(format string, args ...any) {
	if v.lost = true; len(v.Faults) < mostFaults {
		v.Faults = append(v.Faults, fmt.Sprintf(format, args...))
	}
}

// Verify reads a whole log, in constant memory, and changes nothing. Its error is for a log that cannot be looked at.
func Verify(ctx context.Context, given Verification) (*Report, error) {
	v := new(verification)
	if err := v.anchor(ctx, given); err != nil || v.last == nil {
		return &v.Report, err
	}
	numbers, err := segments(given.DataDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	numbers = slices.DeleteFunc(numbers, func(n uint32) bool { return n < v.last.KeptFrom })
	next := v.last.KeptFrom
	for i, number := range numbers {
		if number != next {
			v.fault("%s is missing", segmentName(next))
		}
		if next = number + 1; given.Progress != nil {
			given.Progress(i, len(numbers))
		}
		if err := cmp.Or(v.segment(filepath.Join(given.DataDir, RecordsDir, segmentName(number)), i == 0, i == len(numbers)-1), ctx.Err()); err != nil {
			return nil, err
		}
	}
	if next <= v.last.Segment {
		v.fault("%s is missing", segmentName(next))
	}
	v.Unsigned = max(v.tree.Size-v.last.Tree.Size, 0)
	switch {
	case v.lost:
	case len(v.heads) > 0:
		v.fault("the tail is cut: the log ends after %d records, and a checkpoint has signed %d", v.tree.Size, v.heads[len(v.heads)-1].size)
	case v.Unsigned > 0 && v.last.Closed:
		v.fault("%d record(s) were added after the server had stopped", v.Unsigned)
	}
	return &v.Report, nil
}

// anchor finds the key, and the checkpoints that the log must agree with.
func (v *verification) anchor(ctx context.Context, given Verification) (err error) {
	if v.Key = given.Key; v.Key == "" && given.Store != nil {
		item, err := given.Store.Get(ctx, publicKeyKey)
		if v.Key = string(item.Value); err != nil {
			return err
		}
	}
	if v.Key == "" {
		text, err := os.ReadFile(filepath.Join(given.DataDir, stateDir, publicKeyFile))
		if v.Key = strings.TrimSpace(string(text)); err != nil {
			return fmt.Errorf("there is no audit key in %s; is it a server's data folder? %w", given.DataDir, err)
		}
	}
	if v.verifier, err = note.NewVerifier(v.Key); err != nil {
		return errKeyForm
	}
	if v.last, err = findState(ctx, given.DataDir, given.Store, given.Shared, v.verifier); v.last == nil {
		v.fault("there is no checkpoint that the key has signed%s", strings.TrimSuffix(fmt.Sprint(": ", err), ": <nil>"))
		return nil
	}
	for _, signed := range append([]string{v.last.Checkpoint}, given.Checkpoints...) {
		if h, err := openCheckpoint(signed, v.verifier); err != nil {
			v.fault("a checkpoint that was given: %v", err)
		} else if h.log == v.last.Log {
			v.heads = append(v.heads, h)
		}
	}
	if given.Checkpoints != nil && len(v.heads) == 1 {
		v.fault("no checkpoint that was given is of this log, %s", origin(v.last.Log))
	}
	slices.SortFunc(v.heads, func(a, b head) int { return cmp.Compare(a.size, b.size) })
	return nil
}

func (v *verification) segment(path string, isFirst, isLast bool) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	name, number, end := filepath.Base(path), 0, int64(0)
	for p, err := range forward(file, 0, info.Size()) {
		if err != nil {
			v.fault("%s cannot be read after line %d: %v", name, number, err)
			return nil
		}
		if number, end = number+1, p.end(); number == 1 {
			v.header(name, p.text, isFirst)
		}
		if v.Records++; !v.lost {
			v.line(name, number, p.text)
		}
	}
	switch {
	case number == 0:
		v.fault("%s has no record", name)
	case end < info.Size() && (!isLast || v.last.Closed):
		v.fault("%s ends in the middle of line %d", name, number+1)
	case end < info.Size():
		v.Notes = append(v.Notes, "the last line is torn, by a crash or a write under way; its request got no answer")
	}
	return nil
}

func (v *verification) header(name string, text []byte, isFirst bool) {
	h, id, err := parseHeader(text, v.verifier)
	switch {
	case err != nil:
		v.fault("%s, line 1: %v", name, err)
		return
	case id != v.last.Log:
		v.fault("%s is from another server's log", name)
		return
	case isFirst && v.last.KeptFrom > 1 && !v.lost:
		v.Expired = h.Tree.Size
	case v.lost:
	case h.Tree.Size > v.tree.Size:
		v.fault("%d record(s) before %s were removed", h.Tree.Size-v.tree.Size, name)
	case h.Tree.Size < v.tree.Size || h.Tree.root() != v.tree.root():
		v.fault("the records before %s are not those that its header has signed", name)
	}
	v.tree, v.lost = h.Tree, false
	v.heads = slices.DeleteFunc(v.heads, func(h head) bool { return h.size <= v.tree.Size })
}

func (v *verification) line(name string, number int, text []byte) {
	switch seq, prev, ok := linkOf(text); {
	case !ok:
		v.fault("%s, line %d is not a record", name, number)
	case seq != v.tree.Size:
		v.fault("%s, line %d is record %d, where %d belongs: records were removed, added or reordered", name, number, seq, v.tree.Size)
	case string(prev) != string(v.tree.Last[:prevBytes]):
		v.fault("%s, line %d was edited, or the link to it in line %d", name, number-1, number)
	}
	v.tree.add(tlog.RecordHash(text))
	for !v.lost && len(v.heads) > 0 && v.heads[0].size == v.tree.Size {
		if !v.heads[0].describes(&v.tree) {
			v.fault("%s, line %d or one before it was edited: the records up to there are not those that a checkpoint has signed", name, number)
		}
		v.heads = v.heads[1:]
	}
}
