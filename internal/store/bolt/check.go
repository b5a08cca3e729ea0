package bolt

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"

	"go.etcd.io/bbolt"
	berrors "go.etcd.io/bbolt/errors"
)

func corruptError(cause any) error {
	return fmt.Errorf("it is corrupt (%v) and was left as it is; restore it from a backup", cause)
}

// checkFile reads all of a database, and returns an error if it is damaged. It opens the file only for reading.
func checkFile(path string) (err error) {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()

	// bbolt panics on a damaged page, or follows it out of its memory map. Both become an error here.
	oldSetting := debug.SetPanicOnFault(true)
	defer debug.SetPanicOnFault(oldSetting)
	defer func() {
		if cause := recover(); cause != nil {
			err = corruptError(cause)
		}
	}()

	info, err := f.Stat()
	if err != nil || info.Size() == 0 {
		return errors.Join(err, corruptError("it is empty"))
	}
	db, err := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true, Timeout: lockTimeout})
	if errors.Is(err, berrors.ErrTimeout) {
		return err
	}
	if err != nil {
		return corruptError(err)
	}
	defer db.Close()
	if err := checkPages(f, db.Info().PageSize); err != nil {
		return corruptError(err)
	}
	if err := viewAll(db, checkContent); err != nil {
		return corruptError(err)
	}
	// This comes last, because it runs in a goroutine of bbolt's, where a panic on a damaged tree cannot be caught.
	return runBboltCheck(path)
}

// runBboltCheck runs bbolt's own check, which also compares the tree with the list of free pages.
func runBboltCheck(path string) error {
	db, err := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true, Timeout: lockTimeout, PreLoadFreelist: true})
	if err != nil {
		return corruptError(err)
	}
	defer db.Close()
	return viewAll(db, func(tx *bbolt.Tx) (err error) {
		// The channel is read to its end, so that the check is over before the transaction is.
		for fault := range tx.Check() {
			err = corruptError(fault)
		}
		return err
	})
}

// checkContent checks what this package has stored in the buckets.
func checkContent(tx *bbolt.Tx) error {
	for _, name := range [][]byte{itemsBucket, expiryBucket, stateBucket} {
		if tx.Bucket(name) == nil {
			return errors.New("it is not a database of Vouchsafe")
		}
	}
	expiring, err := checkRecords(tx)
	if err != nil {
		return err
	}
	return checkExpiryIndex(tx, expiring)
}

// checkRecords checks that no record is damaged or lost, and returns how many of them expire.
func checkRecords(tx *bbolt.Tx) (expiring int, err error) {
	var found state
	err = tx.Bucket(itemsBucket).ForEach(func(k, v []byte) error {
		r, err := decodeRecord(k, v)
		if err != nil {
			return err
		}
		found.sum += uint64(r.checksum)
		found.revision = max(found.revision, r.revision)
		if r.expiry != 0 {
			expiring++
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	recorded := readState(tx)
	if found.sum != recorded.sum || found.revision > recorded.revision {
		return 0, errors.New("records are missing")
	}
	return expiring, nil
}

// checkExpiryIndex keeps a damaged entry from having a record deleted that has not expired.
func checkExpiryIndex(tx *bbolt.Tx, expiring int) error {
	items := tx.Bucket(itemsBucket)
	entries := 0
	err := tx.Bucket(expiryBucket).ForEach(func(k, _ []byte) error {
		entries++
		expiry, key, err := parseExpiryKey(k)
		if err != nil {
			return err
		}
		r, _ := decodeRecord(key, items.Get(key)) // checkRecords has decoded them all
		if r.expiry != expiry {
			return errExpiryIndexDamaged
		}
		return nil
	})
	if err != nil {
		return err
	}
	if entries != expiring {
		return errors.New("the index of expiring records is incomplete")
	}
	return nil
}
