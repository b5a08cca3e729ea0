package bolt

import (
	"syscall"

	"go.etcd.io/bbolt"
)

// touched counts items that a transaction has read or written. After many, it gives the file's pages back to the
// kernel's cache. Otherwise the whole database would count as this process's memory, though decisions read none of it.
func (s *Store) touched(tx *bbolt.Tx, items int) {
	const many = 20_000
	if count := s.touches.Add(int64(items)); count/many != (count-int64(items))/many {
		// The map is read-only, and cannot move during a transaction. This is only advice, so it may fail.
		_, _, _ = syscall.Syscall(syscall.SYS_MADVISE, s.db.Info().Data, uintptr(tx.Size()), syscall.MADV_DONTNEED)
	}
}
