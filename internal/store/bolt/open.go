package bolt

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"go.etcd.io/bbolt"
	berrors "go.etcd.io/bbolt/errors"

	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
)

// Open opens the database at path, and makes it if there is none.
func Open(path string, now func() time.Time) (*Store, error) {
	var err error
	if _, err = os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		err = create(path)
	}
	if err == nil {
		err = inspect(path)
	}
	var db *bbolt.DB
	if err == nil {
		db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: lockWait, FreelistType: bbolt.FreelistMapType})
	}
	switch {
	case errors.Is(err, berrors.ErrTimeout):
		return nil, fmt.Errorf("the database %s is %w; stop it, or choose another data folder", path, ErrLocked)
	case err != nil:
		return nil, fmt.Errorf("cannot open the database %s: %w", path, err)
	}
	return &Store{db: db, now: now, closed: make(chan struct{}), writing: make(chan struct{}, 1), watchers: map[*watcher]bool{}}, nil
}

// ErrLocked is wrapped by the error about a database that is in use.
var ErrLocked = errors.New("locked by another process")

const lockWait = 500 * time.Millisecond

// create gives the database its name only once it is whole, so any fault in a file of that name is damage.
func create(path string) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".new-database-*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	db, err := bbolt.Open(f.Name(), 0o600, nil)
	if err := errors.Join(err, f.Close()); err != nil {
		return err
	}
	err = db.Update(func(tx *bbolt.Tx) error {
		for _, name := range [][]byte{itemsBucket, expiryBucket, stateBucket} {
			if _, err := tx.CreateBucket(name); err != nil {
				return err
			}
		}
		return state{}.write(tx)
	})
	if err := errors.Join(err, db.Close()); err != nil {
		return err
	}
	// Unlike a rename, a link does not replace what a second server has just made.
	if err := os.Link(f.Name(), path); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return durable.SyncDir(filepath.Dir(path))
}

// inspect reads all of the file, without the right to write it.
func inspect(path string) (err error) {
	corrupt := func(cause any) error {
		return fmt.Errorf("it is corrupt (%v) and was left as it is; restore it from a backup", cause)
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	// bbolt panics on a damaged page, or follows it out of its memory map.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			err = corrupt(r)
		}
	}()
	if info, err := f.Stat(); err != nil || info.Size() == 0 {
		return errors.Join(err, corrupt("it is empty"))
	}
	db, err := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true, Timeout: lockWait})
	if errors.Is(err, berrors.ErrTimeout) {
		return err
	} else if err != nil {
		return corrupt(err)
	}
	defer db.Close()
	if err := checkPages(f, db.Info().PageSize); err != nil {
		return corrupt(err)
	}
	if err := viewAll(db, checkContent); err != nil {
		return corrupt(err)
	}
	// Only a file whose tree is sound is safe for bbolt's own check, which runs where no panic can be caught.
	withFreelist, err := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true, Timeout: lockWait, PreLoadFreelist: true})
	if err != nil {
		return corrupt(err)
	}
	defer withFreelist.Close()
	return viewAll(withFreelist, func(tx *bbolt.Tx) (err error) {
		for fault := range tx.Check() {
			err = corrupt(fault)
		}
		return err
	})
}

func checkContent(tx *bbolt.Tx) error {
	items, expiries := tx.Bucket(itemsBucket), tx.Bucket(expiryBucket)
	if items == nil || expiries == nil || tx.Bucket(stateBucket) == nil {
		return errors.New("it is not a database of Vouchsafe")
	}
	var found state
	expiring := 0
	err := items.ForEach(func(k, v []byte) error {
		r, err := decode(k, v)
		if found.sum, found.revision = found.sum+uint64(r.checksum), max(found.revision, r.revision); r.expiry != 0 {
			expiring++
		}
		return err
	})
	if recorded := readState(tx); err == nil && (found.sum != recorded.sum || found.revision > recorded.revision) {
		err = errors.New("records are missing")
	}
	if err != nil {
		return err
	}
	// A damaged entry here would make the sweep delete a record that has not expired.
	err = expiries.ForEach(func(k, _ []byte) error {
		r, _ := decode(k[8:], items.Get(k[8:]))
		if expiring--; r.expiry != int64(be.Uint64(k)) {
			return errors.New("the index of expiring records is damaged")
		}
		return nil
	})
	if err == nil && expiring != 0 {
		err = errors.New("the index of expiring records is incomplete")
	}
	return err
}
