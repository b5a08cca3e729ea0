package bolt

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"time"

	"go.etcd.io/bbolt"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

var (
	itemsBucket  = []byte("items")  // key: a record
	expiryBucket = []byte("expiry") // expiry and key: nothing
	stateBucket  = []byte("state")  // stateKey: a state
	stateKey     = []byte("state")

	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// A record is stored as its checksum, revision, expiry and value. bbolt checks
// no data of its own accord, and a flipped bit in a policy could be an allow.
type record struct {
	checksum uint32
	revision int64 // zero if there is no record
	expiry   int64 // in Unix nanoseconds, or zero
	value    []byte
}

const recordHeader = 4 + 8 + 8

func checksum(key, rest []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, rest)
}

func (r *record) encode(key []byte) []byte {
	data := append(be.AppendUint64(be.AppendUint64(make([]byte, 4, recordHeader+len(r.value)), uint64(r.revision)), uint64(r.expiry)), r.value...)
	r.checksum = checksum(key, data[4:])
	be.PutUint32(data, r.checksum)
	return data
}

func decode(key, data []byte) (record, error) {
	if data == nil {
		return record{}, nil
	}
	if len(data) < recordHeader || be.Uint32(data) != checksum(key, data[4:]) {
		return record{}, fmt.Errorf("the record %.100q fails its checksum", key)
	}
	return record{be.Uint32(data), int64(be.Uint64(data[4:])), int64(be.Uint64(data[12:])), data[recordHeader:]}, nil
}

// item copies the record out of the transaction. One that has expired is absent.
func (r record) item(key string, now time.Time) store.Item {
	if r.revision == 0 || (r.expiry != 0 && r.expiry <= now.UnixNano()) {
		return store.Item{Key: key}
	}
	return store.Item{Key: key, Value: bytes.Clone(r.value), Revision: r.revision}
}

func (r record) expiryKey(key []byte) []byte {
	return append(be.AppendUint64(nil, uint64(r.expiry)), key...)
}

// A state is the latest revision, and the sum of all records' checksums, which shows a lost one.
type state struct {
	revision int64
	sum      uint64
}

func readState(tx *bbolt.Tx) state {
	data := tx.Bucket(stateBucket).Get(stateKey)
	if len(data) != 16 {
		return state{}
	}
	return state{int64(be.Uint64(data)), be.Uint64(data[8:])}
}

func (s state) write(tx *bbolt.Tx) error {
	return tx.Bucket(stateBucket).Put(stateKey, be.AppendUint64(be.AppendUint64(nil, uint64(s.revision)), s.sum))
}
