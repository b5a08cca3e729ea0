package bolt

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"go.etcd.io/bbolt"
	berrors "go.etcd.io/bbolt/errors"

	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
)

// ErrLocked is wrapped by the error about a database that is in use.
var ErrLocked = errors.New("locked by another process")

// lockTimeout is how long opening waits for another process to release the file.
const lockTimeout = 500 * time.Millisecond

// Open opens the database at path, and creates it if there is none.
func Open(path string, now func() time.Time) (*Store, error) {
	db, err := openDatabase(path)
	if errors.Is(err, berrors.ErrTimeout) {
		return nil, fmt.Errorf("the database %s is %w; stop it, or choose another data folder", path, ErrLocked)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open the database %s: %w", path, err)
	}
	return &Store{
		db:        db,
		now:       now,
		closed:    make(chan struct{}),
		writeLock: make(chan struct{}, 1),
		watchers:  map[*watcher]bool{},
	}, nil
}

func openDatabase(path string) (*bbolt.DB, error) {
	_, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		err = create(path)
	}
	if err != nil {
		return nil, err
	}
	if err := checkFile(path); err != nil {
		return nil, err
	}
	return bbolt.Open(path, 0o600, &bbolt.Options{Timeout: lockTimeout, FreelistType: bbolt.FreelistMapType})
}

// create gives the database its name only once it is complete, so any fault in a file of that name is damage.
func create(path string) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".new-database-*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if err := f.Close(); err != nil {
		return err
	}
	db, err := bbolt.Open(f.Name(), 0o600, nil)
	if err != nil {
		return err
	}
	err = db.Update(createBuckets)
	if err := errors.Join(err, db.Close()); err != nil {
		return err
	}
	// Unlike a rename, a link does not replace what a second server has just made.
	if err := os.Link(f.Name(), path); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return durable.SyncDir(filepath.Dir(path))
}

func createBuckets(tx *bbolt.Tx) error {
	for _, name := range [][]byte{itemsBucket, expiryBucket, stateBucket} {
		if _, err := tx.CreateBucket(name); err != nil {
			return err
		}
	}
	return state{}.write(tx)
}
