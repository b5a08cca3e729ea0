package audit

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/mod/sumdb/note"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// StatePrefix begins the store's key of each log's state. The public key stands beside them.
const StatePrefix, publicKeyKey = "audit/log/", "audit/key"

const stateFile, publicKeyFile = "checkpoint", "key.pub"

// A state is a checkpoint, with what else must not be forged. It is signed as a whole, and kept
// in the store, and in the data folder for when the store is in use or out of reach.
type state struct {
	Log LogID `json:"log"`
	// Serial tells the later of two states.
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

func later(a, b *state) *state {
	if a == nil || b != nil && b.Serial > a.Serial {
		return b
	}
	return a
}

var errNotStored = errors.New("the store did not take the checkpoint")

// checkpoint signs and saves the log as it is now, if that or edit changes anything.
func (l *Log) checkpoint(ctx context.Context, edit func(*state)) (state, error) {
	l.saving.Lock()
	defer l.saving.Unlock()
	next := l.saved
	at, current := l.end()
	if current.Size == next.Tree.Size && edit == nil && l.stored {
		return next, nil
	}
	if edit != nil {
		edit(&next)
	}
	err := l.sync(current.Size)
	next.Log, next.Serial, next.Tree, next.Segment, next.Offset = l.id, next.Serial+1, current, at.segment, at.offset
	if err == nil {
		next.Checkpoint, err = l.keys.signTree(l.id, &current)
	}
	text, errEncode := strictjson.Marshal(next)
	signed, errSign := l.keys.sign(string(text) + "\n")
	if err := errors.Join(err, errEncode, errSign); err != nil {
		return l.saved, err
	}
	errFile := durable.WriteFile(filepath.Join(l.options.DataDir, stateDir, stateFile), []byte(signed))
	const patience = 2 * time.Second
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	_, errStore := l.options.Store.Commit(ctx, store.Txn{Then: []store.Op{{Key: StatePrefix + l.id.String(), Value: []byte(signed)}}})
	if l.stored = errStore == nil; errFile != nil && errStore != nil {
		return l.saved, errors.Join(errFile, errStore)
	}
	if l.saved = next; errStore != nil {
		return next, fmt.Errorf("%w: %w", errNotStored, errStore)
	}
	return next, nil
}

// NoteRestore records that the store was restored under this server, and so has a new checkpoint replace the
// older one that came back with it.
func (l *Log) NoteRestore(ctx context.Context) error {
	if err := l.Write(l.note("the store was restored, which may have undone earlier changes")); err != nil {
		return err
	}
	_, err := l.checkpoint(ctx, nil)
	return err
}

// publishKey puts the public key where verification finds it without the master key.
func (l *Log) publishKey(ctx context.Context) error {
	public, path := l.keys.public+"\n", filepath.Join(l.options.DataDir, stateDir, publicKeyFile)
	if old, _ := os.ReadFile(path); string(old) != public { // a missing file is written
		if err := durable.WriteFile(path, []byte(public)); err != nil {
			return err
		}
	}
	return store.Change(ctx, l.options.Store, publicKeyKey, func([]byte) (store.Op, error) { return store.Op{Value: []byte(l.keys.public)}, nil })
}

// Checkpoints are the latest of each server's log, and the key that verifies them.
type Checkpoints struct {
	Key         string   `json:"key"`
	Checkpoints []string `json:"checkpoints"`
}

// Checkpoints returns those in the store.
func (l *Log) Checkpoints(ctx context.Context) (Checkpoints, error) {
	all := Checkpoints{Key: l.keys.public}
	for item, err := range store.All(ctx, l.options.Store, StatePrefix) {
		var s *state
		if err == nil {
			s, err = openState(item.Value, l.keys.verifier)
		}
		if err != nil {
			return all, err
		}
		all.Checkpoints = append(all.Checkpoints, s.Checkpoint)
	}
	return all, nil
}
