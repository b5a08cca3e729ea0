package audit

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/mod/sumdb/note"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// StatePrefix begins the store's key of each log's state. The log's id follows.
const StatePrefix = "audit/log/"

const stateFile = "checkpoint"

func statePath(dataDir string) string { return filepath.Join(dataDir, stateDir, stateFile) }

// A state is a checkpoint, with what else must not be forged. It is signed as a whole, and kept
// in the store, and in the data folder for when the store is in use or out of reach.
type state struct {
	Log LogID `json:"log"`
	// Serial is higher in the later of two states.
	Serial     int64  `json:"serial"`
	Checkpoint string `json:"checkpoint"`
	Tree       tree   `json:"tree"`
	// Segment and Offset are where the tree's last record ends.
	Segment uint32 `json:"segment"`
	Offset  int64  `json:"offset"`
	// KeptFrom is the first segment that no retention has removed.
	KeptFrom uint32 `json:"kept_from"`
	// Closed is set at a clean stop, after which no record may follow.
	Closed bool `json:"closed"`
}

// signState sets s.Checkpoint, and returns all of s as a signed note.
func (k *keys) signState(s *state) ([]byte, error) {
	checkpoint, err := k.signTree(s.Log, &s.Tree)
	if err != nil {
		return nil, err
	}
	s.Checkpoint = checkpoint
	text, err := strictjson.Marshal(s)
	if err != nil {
		return nil, err
	}
	signed, err := k.sign(string(text) + "\n")
	return []byte(signed), err
}

// openState verifies and decodes what signState returned.
func openState(signed []byte, verifier note.Verifier) (*state, error) {
	text, err := openNote(string(signed), verifier)
	if err != nil {
		return nil, err
	}
	s := new(state)
	if err := strictjson.UnmarshalOwn([]byte(text), s); err != nil {
		return nil, errors.New("it is not the state of a log")
	}
	return s, nil
}

// later returns the later of two states, or a if they are equally late. Either may be nil.
func later(a, b *state) *state {
	if a == nil {
		return b
	}
	if b != nil && b.Serial > a.Serial {
		return b
	}
	return a
}

// findState returns the later of the states in the data folder and in the store, or nil if neither has one.
// The store may be nil.
func findState(
	ctx context.Context, dataDir string, s store.Store, shared bool, verifier note.Verifier,
) (*state, error) {
	// Without a valid file, the store decides.
	signed, _ := os.ReadFile(statePath(dataDir))
	inFile, _ := openState(signed, verifier)
	if s == nil {
		return inFile, nil
	}
	name := logName(dataDir, inFile, verifier)
	if name == "" && shared {
		// Any state in the store may be another server's.
		return inFile, nil
	}
	items, err := s.Scan(ctx, StatePrefix+name, "", 1)
	if err != nil || items == nil {
		return inFile, err
	}
	inStore, err := openState(items[0].Value, verifier)
	if err != nil {
		return nil, fmt.Errorf("the checkpoint in the store: %w", err)
	}
	return later(inFile, inStore), nil
}

// logName returns the id of a data folder's log, from its state or else its newest segment, or "" if neither has it.
func logName(dataDir string, inFile *state, verifier note.Verifier) string {
	if inFile != nil {
		return inFile.Log.String()
	}
	numbers, _ := listSegments(dataDir)
	if numbers == nil {
		return ""
	}
	text, _ := firstLine(segmentPath(dataDir, newestSegment(numbers)))
	_, id, err := parseHeader(text, verifier)
	if err != nil {
		return ""
	}
	return id.String()
}
