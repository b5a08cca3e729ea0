package bolt

import (
	"errors"
	"os"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
)

// releasePages gives the file's pages back to the kernel's cache. Otherwise the whole
// database would count as this process's memory, though decisions read none of it.
func releasePages(db *bbolt.DB, size int64) {
	// The map is read-only, and cannot move during a transaction. This is only advice, so it may fail.
	_, _, _ = syscall.Syscall(syscall.SYS_MADVISE, db.Info().Data, uintptr(size), syscall.MADV_DONTNEED)
}

const (
	// Pages are released after this many items were read or written.
	itemsPerRelease = 20_000
	// They are released at this interval while the entire file is being read.
	releaseInterval = 50 * time.Millisecond
)

// countTouched counts items that a transaction has read or written, and releases the pages now and then.
func (s *Store) countTouched(tx *bbolt.Tx, items int) {
	after := s.itemsTouched.Add(int64(items))
	before := after - int64(items)
	if after/itemsPerRelease != before/itemsPerRelease {
		releasePages(s.db, tx.Size())
	}
}

var errTruncated = errors.New("it is cut short")

// viewAll is [bbolt.DB.View] for a function that reads every page. It releases the pages as it goes.
func viewAll(db *bbolt.DB, read func(*bbolt.Tx) error) error {
	return db.View(func(tx *bbolt.Tx) error {
		size := tx.Size()
		info, err := os.Stat(db.Path())
		if err != nil {
			return errors.Join(err, errTruncated)
		}
		if info.Size() < size {
			return errTruncated
		}
		// Sending waits for the goroutine, which must not use the memory map after the transaction.
		done := make(chan struct{})
		defer func() { done <- struct{}{} }()
		go releasePagesUntil(done, db, size)
		return read(tx)
	})
}

func releasePagesUntil(done <-chan struct{}, db *bbolt.DB, size int64) {
	ticks := time.Tick(releaseInterval)
	for {
		select {
		case <-done:
			return
		case <-ticks:
			releasePages(db, size)
		}
	}
}
