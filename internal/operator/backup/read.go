package backup

import (
	"bufio"
	"compress/gzip"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// maxLineBytes bounds the memory that a damaged file can take.
const maxLineBytes = 64 << 20

// A Summary describes an intact backup.
type Summary struct {
	TakenAt time.Time `json:"taken_at"`
	Keys    int       `json:"keys"`
}

// ErrDamaged is wrapped by the error about a file that is not an intact backup.
var ErrDamaged = errors.New("the backup is damaged, or is none")

func damaged(cause string) error {
	return fmt.Errorf("%w: %s", ErrDamaged, cause)
}

// Read calls visit for each key that has not expired, with the TTL that is left at now.
// The checksum comes last, so the keys can be trusted only once Read has returned no error.
func Read(from io.Reader, now time.Time, visit func(store.Op) error) (Summary, error) {
	unzipped, err := gzip.NewReader(from)
	if err != nil {
		return Summary{}, damaged(err.Error())
	}
	r := &reader{now: now, visit: visit, checksum: sha256.New()}
	lines := bufio.NewScanner(unzipped)
	lines.Buffer(nil, maxLineBytes)
	for lines.Scan() {
		if err := r.readLine(lines.Bytes()); err != nil {
			return r.summary, err
		}
		fmt.Fprintf(r.checksum, "%s\n", lines.Bytes())
	}
	if err := lines.Err(); err != nil {
		return r.summary, damaged(err.Error())
	}
	if !r.ended {
		return r.summary, damaged("it is cut short")
	}
	return r.summary, store.CheckFormat(r.storeFormat)
}

// A reader is one call of [Read].
type reader struct {
	now   time.Time
	visit func(store.Op) error

	// checksum covers the lines before the current one.
	checksum    hash.Hash
	summary     Summary
	storeFormat string
	// ended is set after the line with the checksum.
	ended bool
}

func (r *reader) readLine(text []byte) error {
	var l line
	err := strictjson.UnmarshalOwn(text, &l)
	isHeader := l.Version != 0
	lacksHeader := r.summary.TakenAt.IsZero() && !isHeader
	if err != nil || r.ended || lacksHeader {
		return damaged("a line is out of place")
	}
	switch {
	case isHeader:
		return r.readHeader(l)
	case l.Key != "":
		return r.readEntry(l)
	default:
		return r.readChecksum(l)
	}
}

func (r *reader) readHeader(l line) error {
	if l.Version > version {
		return fmt.Errorf("the backup has version %d, and this version of Vouchsafe reads up to %d; run a newer one",
			l.Version, version)
	}
	r.summary.TakenAt = l.TakenAt
	return nil
}

func (r *reader) readEntry(l line) error {
	op := store.Op{Key: l.Key, Value: l.Value}
	if !l.ExpiresAt.IsZero() {
		if !l.ExpiresAt.After(r.now) {
			return nil
		}
		op.TTL = l.ExpiresAt.Sub(r.now)
	}
	if op.Key == store.FormatKey && op.TTL == 0 {
		r.storeFormat = string(op.Value)
	}
	r.summary.Keys++
	return r.visit(op)
}

func (r *reader) readChecksum(l line) error {
	if l.Sum != hex.EncodeToString(r.checksum.Sum(nil)) {
		return damaged("its checksum is wrong")
	}
	r.ended = true
	return nil
}
