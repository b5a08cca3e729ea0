package audit

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
)

// The public key is under publicKeyKey in the store, and in publicKeyFile in the state's folder.
const (
	publicKeyKey  = "audit/key"
	publicKeyFile = "key.pub"
)

// storeTimeout bounds the wait for the store to take a checkpoint.
const storeTimeout = 2 * time.Second

var errNotStored = errors.New("the store did not take the checkpoint")

// checkpoint signs and saves the log as it is now, unless that is saved already. edit, if not nil, changes
// the state first. With [errNotStored], the returned state is signed, and saved only in the data folder.
func (l *Log) checkpoint(ctx context.Context, edit func(*state)) (state, error) {
	l.checkpointMu.Lock()
	defer l.checkpointMu.Unlock()
	at, current := l.tip()
	if current.Size == l.saved.Tree.Size && edit == nil && l.savedInStore {
		return l.saved, nil
	}
	// If records were signed and then lost in a crash, the next checkpoint would contradict this one.
	if err := l.sync(current.Size); err != nil {
		return l.saved, err
	}
	next := l.saved
	if edit != nil {
		edit(&next)
	}
	next.Log = l.id
	next.Serial++
	next.Tree = current
	next.Segment = at.segment
	next.Offset = at.offset
	signed, err := l.keys.signState(&next)
	if err != nil {
		return l.saved, err
	}

	// Either copy is enough for the next start.
	errFile := durable.WriteFile(statePath(l.options.DataDir), signed)
	errStore := l.storeState(ctx, signed)
	l.savedInStore = errStore == nil
	if errFile != nil && errStore != nil {
		return l.saved, errors.Join(errFile, errStore)
	}
	l.saved = next
	if errStore != nil {
		return next, fmt.Errorf("%w: %w", errNotStored, errStore)
	}
	return next, nil
}

func (l *Log) storeState(ctx context.Context, signed []byte) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	put := store.Op{Key: StatePrefix + l.id.String(), Value: signed}
	_, err := l.options.Store.Commit(ctx, store.Txn{Then: []store.Op{put}})
	return err
}

// NoteRestore records that the store was restored under this server, and so has a new checkpoint replace the
// older one that came back with it.
func (l *Log) NoteRestore(ctx context.Context) error {
	record := l.newLogRecord("the store was restored, which may have undone earlier changes")
	if err := l.Write(record); err != nil {
		return err
	}
	_, err := l.checkpoint(ctx, nil)
	return err
}

// publishKey puts the public key where verification finds it without the master key.
func (l *Log) publishKey(ctx context.Context) error {
	content := l.keys.public + "\n"
	path := filepath.Join(l.options.DataDir, stateDir, publicKeyFile)
	old, _ := os.ReadFile(path) // a file that cannot be read is written
	if string(old) != content {
		if err := durable.WriteFile(path, []byte(content)); err != nil {
			return err
		}
	}
	return store.Change(ctx, l.options.Store, publicKeyKey, func([]byte) (store.Op, error) {
		return store.Op{Value: []byte(l.keys.public)}, nil
	})
}

// Checkpoints are the latest of each server's log, and the key that verifies them.
type Checkpoints struct {
	Key         string   `json:"key"`
	Checkpoints []string `json:"checkpoints"`
}

// Checkpoints returns the checkpoints that are in the store.
func (l *Log) Checkpoints(ctx context.Context) (Checkpoints, error) {
	all := Checkpoints{Key: l.keys.public}
	for item, err := range store.All(ctx, l.options.Store, StatePrefix) {
		if err != nil {
			return all, err
		}
		s, err := openState(item.Value, l.keys.verifier)
		if err != nil {
			return all, err
		}
		all.Checkpoints = append(all.Checkpoints, s.Checkpoint)
	}
	return all, nil
}
