package bolt

import (
	"errors"
	"os"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
)

// shed gives the file's pages back to the kernel's cache. Otherwise the whole
// database would count as this process's memory, though decisions read none of it.
func shed(db *bbolt.DB, size int64) {
	// The map is read-only, and cannot move during a transaction. This is only advice, so it may fail.
	_, _, _ = syscall.Syscall(syscall.SYS_MADVISE, db.Info().Data, uintptr(size), syscall.MADV_DONTNEED)
}

// touched counts items that a transaction has read or written, and sheds after many.
func (s *Store) touched(tx *bbolt.Tx, items int) {
	const many = 20_000
	if count := s.touches.Add(int64(items)); count/many != (count-int64(items))/many {
		shed(s.db, tx.Size())
	}
}

// viewAll is View for a look at every page, and sheds as it goes.
func viewAll(db *bbolt.DB, look func(*bbolt.Tx) error) error {
	return db.View(func(tx *bbolt.Tx) error {
		if info, err := os.Stat(db.Path()); err != nil || info.Size() < tx.Size() {
			return errors.Join(err, errors.New("it is cut short"))
		}
		size, done := tx.Size(), make(chan struct{})
		defer func() { done <- struct{}{} }()
		go func() {
			for ticks := time.Tick(50 * time.Millisecond); ; shed(db, size) {
				select {
				case <-done:
					return
				case <-ticks:
				}
			}
		}()
		return look(tx)
	})
}
