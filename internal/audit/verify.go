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

// A Verification says what to check a data folder's log against.
type Verification struct {
	DataDir string
	// Store may be nil.
	Store store.Store
	// Shared is as in [Options].
	Shared bool
	// Key, if set, is trusted in place of the one in the store or the folder.
	Key string
	// Checkpoints were kept elsewhere. Those of other servers' logs are ignored.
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

// A logChecker rebuilds the tree from the lines, and compares it with everything that was signed.
type logChecker struct {
	Report
	verifier note.Verifier
	// last is the latest signed state.
	last *state
	// pending are the checkpoints whose size the tree has not reached yet, the smallest first.
	pending []treeHead
	tree    tree
	// treeUnknown is set from a fault up to the next header, so that one fault is not reported for every later line.
	treeUnknown bool
}

const maxFaults = 100

func (c *logChecker) fault(format string, args ...any) {
	c.treeUnknown = true
	if len(c.Faults) < maxFaults {
		c.Faults = append(c.Faults, fmt.Sprintf(format, args...))
	}
}

// Verify reads an entire log, in constant memory, and changes nothing.
// Tampering is reported as a fault. An error means that the log could not be examined.
func Verify(ctx context.Context, given Verification) (*Report, error) {
	c := new(logChecker)
	if err := c.loadKey(ctx, given); err != nil {
		return &c.Report, err
	}
	if !c.loadState(ctx, given) {
		return &c.Report, nil
	}
	c.loadCheckpoints(given.Checkpoints)
	if err := c.checkSegments(ctx, given); err != nil {
		return nil, err
	}
	c.checkEnd()
	return &c.Report, nil
}

func (c *logChecker) loadKey(ctx context.Context, given Verification) (err error) {
	c.Key, err = findPublicKey(ctx, given)
	if err != nil {
		return err
	}
	c.verifier, err = note.NewVerifier(c.Key)
	if err != nil {
		return errKeyForm
	}
	return nil
}

// findPublicKey prefers the key that was given, then the one in the store, then the one in the data folder.
func findPublicKey(ctx context.Context, given Verification) (string, error) {
	if given.Key != "" {
		return given.Key, nil
	}
	if given.Store != nil {
		item, err := given.Store.Get(ctx, publicKeyKey)
		if err != nil {
			return "", err
		}
		if len(item.Value) > 0 {
			return string(item.Value), nil
		}
	}
	text, err := os.ReadFile(filepath.Join(given.DataDir, stateDir, publicKeyFile))
	if err != nil {
		return "", fmt.Errorf("there is no audit key in %s; is it a server's data folder? %w", given.DataDir, err)
	}
	return strings.TrimSpace(string(text)), nil
}

// loadState reports whether there is a signed state. Having none is a fault.
func (c *logChecker) loadState(ctx context.Context, given Verification) bool {
	last, err := findState(ctx, given.DataDir, given.Store, given.Shared, c.verifier)
	switch {
	case last != nil:
		c.last = last
		return true
	case err != nil:
		c.fault("there is no checkpoint that the key has signed: %v", err)
	default:
		c.fault("there is no checkpoint that the key has signed")
	}
	return false
}

// loadCheckpoints collects the checkpoints that the log must agree with: its own last one, and the given ones.
func (c *logChecker) loadCheckpoints(given []string) {
	for _, signed := range append([]string{c.last.Checkpoint}, given...) {
		head, err := openCheckpoint(signed, c.verifier)
		if err != nil {
			c.fault("a checkpoint that was given: %v", err)
			continue
		}
		if head.log == c.last.Log {
			c.pending = append(c.pending, head)
		}
	}
	// Otherwise replacing the log with another would pass, since none of the given ones would apply.
	if given != nil && len(c.pending) == 1 {
		c.fault("no checkpoint that was given is of this log, %s", origin(c.last.Log))
	}
	slices.SortFunc(c.pending, func(a, b treeHead) int { return cmp.Compare(a.size, b.size) })
}

// checkSegments checks each segment that the retention has kept, and that none of them is missing.
func (c *logChecker) checkSegments(ctx context.Context, given Verification) error {
	numbers, err := listSegments(given.DataDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	numbers = slices.DeleteFunc(numbers, func(n uint32) bool { return n < c.last.KeptFrom })
	expected := c.last.KeptFrom
	for i, number := range numbers {
		if number != expected {
			c.fault("%s is missing", segmentName(expected))
		}
		expected = number + 1
		if given.Progress != nil {
			given.Progress(i, len(numbers))
		}
		isFirst := i == 0
		isLast := i == len(numbers)-1
		if err := c.checkSegment(segmentPath(given.DataDir, number), isFirst, isLast); err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	if expected <= c.last.Segment {
		c.fault("%s is missing", segmentName(expected))
	}
	return nil
}

// checkEnd finds records that were removed from the end of the log, or added after a clean stop.
func (c *logChecker) checkEnd() {
	c.Unsigned = max(c.tree.Size-c.last.Tree.Size, 0)
	if c.treeUnknown {
		return
	}
	if len(c.pending) > 0 {
		largest := c.pending[len(c.pending)-1]
		c.fault("the tail is cut: the log ends after %d records, and a checkpoint has signed %d",
			c.tree.Size, largest.size)
		return
	}
	if c.Unsigned > 0 && c.last.Closed {
		c.fault("%d record(s) were added after the server had stopped", c.Unsigned)
	}
}

func (c *logChecker) checkSegment(path string, isFirst, isLast bool) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	name := filepath.Base(path)
	lineNumber := 0
	var end int64
	for raw, err := range linesForward(file, 0, info.Size()) {
		if err != nil {
			c.fault("%s cannot be read after line %d: %v", name, lineNumber, err)
			return nil
		}
		lineNumber++
		end = raw.end()
		c.Records++
		if lineNumber == 1 {
			c.checkHeader(name, raw.text, isFirst)
		}
		if !c.treeUnknown {
			c.checkLine(name, lineNumber, raw.text)
		}
	}
	isTorn := end < info.Size()
	mayBeTorn := isLast && !c.last.Closed
	switch {
	case lineNumber == 0:
		c.fault("%s has no record", name)
	case isTorn && !mayBeTorn:
		c.fault("%s ends in the middle of line %d", name, lineNumber+1)
	case isTorn:
		c.Notes = append(c.Notes, "the last line is torn, by a crash or a write under way; its request got no answer")
	}
	return nil
}

// checkHeader compares the tree so far with the one that a header has signed, and continues from the signed one.
func (c *logChecker) checkHeader(name string, text []byte, isFirst bool) {
	h, id, err := parseHeader(text, c.verifier)
	if err != nil {
		c.fault("%s, line 1: %v", name, err)
		return
	}
	if id != c.last.Log {
		c.fault("%s is from another server's log", name)
		return
	}
	switch {
	case c.treeUnknown:
		// A fault has been reported, and there is nothing to compare.
	case isFirst && c.last.KeptFrom > 1:
		c.Expired = h.Tree.Size
	case h.Tree.Size > c.tree.Size:
		c.fault("%d record(s) before %s were removed", h.Tree.Size-c.tree.Size, name)
	case h.Tree.Size < c.tree.Size || h.Tree.root() != c.tree.root():
		c.fault("the records before %s are not those that its header has signed", name)
	}
	c.tree = h.Tree
	c.treeUnknown = false
	c.pending = slices.DeleteFunc(c.pending, func(head treeHead) bool { return head.size <= c.tree.Size })
}

// checkLine adds a line to the tree, and compares the tree with each checkpoint that ends there.
// The line's link only says where a fault is. It is the checkpoints that cannot be forged.
func (c *logChecker) checkLine(name string, number int, text []byte) {
	seq, prev, ok := linkOf(text)
	switch {
	case !ok:
		c.fault("%s, line %d is not a record", name, number)
	case seq != c.tree.Size:
		c.fault("%s, line %d is record %d, where %d belongs: records were removed, added or reordered",
			name, number, seq, c.tree.Size)
	case !c.tree.endsWith(prev):
		c.fault("%s, line %d was edited, or the link to it in line %d", name, number-1, number)
	}
	c.tree.add(tlog.RecordHash(text))
	for !c.treeUnknown && len(c.pending) > 0 && c.pending[0].size == c.tree.Size {
		if !c.pending[0].describes(&c.tree) {
			c.fault("%s, line %d or one before it was edited: "+
				"the records up to there are not those that a checkpoint has signed", name, number)
		}
		c.pending = c.pending[1:]
	}
}
