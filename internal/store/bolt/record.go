package bolt

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"time"

	"go.etcd.io/bbolt"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

var (
	// itemsBucket maps each of the store's keys to a [record].
	itemsBucket = []byte("items")
	// expiryBucket is the index of expiring records. Its keys are from [record.expiryKey], and its values are empty.
	expiryBucket = []byte("expiry")
	// stateBucket has one [state], under stateKey.
	stateBucket = []byte("state")
	stateKey    = []byte("state")

	bigEndian  = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// A record is stored as its checksum, revision, expiry and value. It has a checksum because
// bbolt keeps none for data, and a flipped bit in a policy could turn a denial into an allow.
type record struct {
	checksum uint32
	revision int64 // zero if there is no record
	expiry   int64 // in Unix nanoseconds, or zero
	value    []byte
}

// The layout of a stored record.
const (
	checksumSize = 4
	revisionSize = 8
	expirySize   = 8

	revisionOffset = checksumSize
	expiryOffset   = revisionOffset + revisionSize
	valueOffset    = expiryOffset + expirySize
)

// checksum covers a record's key, and all of its stored form after the checksum itself.
func checksum(key, data []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, data[checksumSize:])
}

// encode returns the stored form, and sets r.checksum.
func (r *record) encode(key []byte) []byte {
	data := make([]byte, valueOffset+len(r.value))
	bigEndian.PutUint64(data[revisionOffset:], uint64(r.revision))
	bigEndian.PutUint64(data[expiryOffset:], uint64(r.expiry))
	copy(data[valueOffset:], r.value)
	r.checksum = checksum(key, data)
	bigEndian.PutUint32(data, r.checksum)
	return data
}

// decodeRecord returns the zero record if data is nil. The record's value points into data.
func decodeRecord(key, data []byte) (record, error) {
	if data == nil {
		return record{}, nil
	}
	if len(data) < valueOffset || bigEndian.Uint32(data) != checksum(key, data) {
		return record{}, fmt.Errorf("the record %.100q fails its checksum", key)
	}
	return record{
		checksum: bigEndian.Uint32(data),
		revision: int64(bigEndian.Uint64(data[revisionOffset:])),
		expiry:   int64(bigEndian.Uint64(data[expiryOffset:])),
		value:    data[valueOffset:],
	}, nil
}

func readRecord(tx *bbolt.Tx, key string) (record, error) {
	return decodeRecord([]byte(key), tx.Bucket(itemsBucket).Get([]byte(key)))
}

func (r record) isExpired(now time.Time) bool {
	return r.expiry != 0 && r.expiry <= now.UnixNano()
}

// item copies the record out of the transaction. One that has expired is absent.
func (r record) item(key string, now time.Time) store.Item {
	if r.revision == 0 || r.isExpired(now) {
		return store.Item{Key: key}
	}
	return store.Item{Key: key, Value: bytes.Clone(r.value), Revision: r.revision}
}

// expiryKey is the record's expiry followed by its key, so that the index is in the order of expiry.
func (r record) expiryKey(key []byte) []byte {
	return append(bigEndian.AppendUint64(nil, uint64(r.expiry)), key...)
}

var errExpiryIndexDamaged = errors.New("the index of expiring records is damaged")

// parseExpiryKey is the reverse of [record.expiryKey].
func parseExpiryKey(indexKey []byte) (expiry int64, key []byte, err error) {
	if len(indexKey) < expirySize {
		return 0, nil, errExpiryIndexDamaged
	}
	return int64(bigEndian.Uint64(indexKey)), indexKey[expirySize:], nil
}

// A state is the latest revision, and the sum of all records' checksums, which shows if a record is lost.
type state struct {
	revision int64
	sum      uint64
}

const stateSize = revisionSize + 8

func readState(tx *bbolt.Tx) state {
	data := tx.Bucket(stateBucket).Get(stateKey)
	if len(data) != stateSize {
		return state{}
	}
	return state{revision: int64(bigEndian.Uint64(data)), sum: bigEndian.Uint64(data[revisionSize:])}
}

func (s state) write(tx *bbolt.Tx) error {
	data := make([]byte, stateSize)
	bigEndian.PutUint64(data, uint64(s.revision))
	bigEndian.PutUint64(data[revisionSize:], s.sum)
	return tx.Bucket(stateBucket).Put(stateKey, data)
}
