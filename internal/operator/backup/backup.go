// Package backup copies a store to a file, and a file into an empty store of either kind.
//
// It guarantees that a backup is the store at one moment; that a damaged one is refused before
// anything is written; and that no server starts on a restore that did not finish.
package backup

import (
	"bufio"
	"compress/gzip"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/cluster"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

const version = 1

// A line is one of a backup's, which is JSON lines in gzip: first a Version, then each Key, and last a Sum of all before.
type line struct {
	Version   int       `json:"vouchsafe_backup,omitzero"`
	TakenAt   time.Time `json:"taken_at,omitzero"`
	Key       string    `json:"key,omitzero"`
	Value     []byte    `json:"value,omitzero"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	Sum       string    `json:"sha256,omitzero"`
}

// Write leaves out what describes running nodes and their audit logs, which belong with their data folders.
func Write(ctx context.Context, s store.Store, to io.Writer, now time.Time) error {
	zipped, sum := gzip.NewWriter(to), sha256.New()
	write := func(l line) error {
		text, err := strictjson.Marshal(l)
		if err == nil {
			_, err = io.MultiWriter(zipped, sum).Write(append(text, '\n'))
		}
		return err
	}
	if err := write(line{Version: version, TakenAt: now.UTC()}); err != nil {
		return err
	}
	hasFormat := false
	err := s.Snapshot(ctx, func(op store.Op) error {
		if isAboutNodes(op.Key) {
			return nil
		}
		if op.Key == store.FormatKey {
			hasFormat = true
		}
		l := line{Key: op.Key, Value: op.Value}
		if op.TTL > 0 {
			l.ExpiresAt = now.Add(op.TTL).UTC()
		}
		return write(l)
	})
	if err != nil {
		return err
	}
	if !hasFormat {
		return fmt.Errorf("%w, so there is nothing to back up", store.ErrEmpty)
	}
	return errors.Join(write(line{Sum: fmt.Sprintf("%x", sum.Sum(nil))}), zipped.Close())
}

func isAboutNodes(key string) bool {
	return strings.HasPrefix(key, audit.StatePrefix) ||
		strings.HasPrefix(key, cluster.Prefix) ||
		strings.HasPrefix(key, store.FencePrefix)
}

// A Summary describes a backup that is whole.
type Summary struct {
	TakenAt time.Time `json:"taken_at"`
	Keys    int       `json:"keys"`
}

// ErrDamaged is wrapped by the error about a file that is no whole backup.
var ErrDamaged = errors.New("the backup is damaged, or is none")

// Read calls take for each key, and only then knows whether the backup is whole. The TTLs are as of now.
func Read(from io.Reader, now time.Time, take func(store.Op) error) (summary Summary, err error) {
	damaged := func(cause any) error { return fmt.Errorf("%w: %v", ErrDamaged, cause) }
	zipped, err := gzip.NewReader(from)
	if err != nil {
		return summary, damaged(err)
	}
	const longestLine = 64 << 20
	lines, sum, ended, format := bufio.NewScanner(zipped), sha256.New(), false, ""
	for lines.Buffer(nil, longestLine); lines.Scan(); {
		var l line
		switch errLine := strictjson.UnmarshalOwn(lines.Bytes(), &l); {
		case errLine != nil, ended, summary.TakenAt.IsZero() && l.Version == 0:
			return summary, damaged("a line is out of place")
		case l.Version > version:
			return summary, fmt.Errorf("the backup has version %d, and this version of Vouchsafe reads up to %d; run a newer one", l.Version, version)
		case l.Version != 0:
			summary.TakenAt = l.TakenAt
		case l.Key == "":
			if ended = l.Sum == fmt.Sprintf("%x", sum.Sum(nil)); !ended {
				return summary, damaged("its checksum is wrong")
			}
		case l.ExpiresAt.IsZero():
			if summary.Keys++; l.Key == store.FormatKey {
				format = string(l.Value)
			}
			err = take(store.Op{Key: l.Key, Value: l.Value})
		case l.ExpiresAt.After(now):
			summary.Keys++
			err = take(store.Op{Key: l.Key, Value: l.Value, TTL: l.ExpiresAt.Sub(now)})
		}
		if fmt.Fprintf(sum, "%s\n", lines.Bytes()); err != nil {
			return summary, err
		}
	}
	if lines.Err() != nil {
		return summary, damaged(lines.Err())
	} else if !ended {
		return summary, damaged("it is cut short")
	}
	return summary, store.CheckFormat(format)
}

// Restore reads a backup twice: once to check it, and once to write it.
func Restore(ctx context.Context, s store.Store, from io.ReadSeeker, now time.Time) (Summary, error) {
	var format store.Op
	summary, err := Read(from, now, func(op store.Op) error {
		if op.Key == store.FormatKey {
			format = op
		}
		return s.Check(store.Txn{Then: []store.Op{op}})
	})
	if err == nil {
		err = claim(ctx, s)
	}
	if err == nil {
		_, err = from.Seek(0, io.SeekStart)
	}
	if err != nil {
		return summary, err
	}
	b := batch{ctx: ctx, store: s}
	_, err = Read(from, now, func(op store.Op) error {
		if op.Key == store.FormatKey {
			return nil
		}
		return b.add(op)
	})
	if err == nil {
		err = b.add(format)
	}
	if err != nil {
		return summary, err
	}
	return summary, b.flush()
}

// claim marks an empty store as being restored, or empties one whose restore did not finish.
func claim(ctx context.Context, s store.Store) error {
	mark, err := s.Get(ctx, store.FormatKey)
	if err != nil {
		return err
	}
	b := batch{ctx: ctx, store: s}
	for item, err := range store.All(ctx, s, "") {
		if err == nil && string(mark.Value) != store.Restoring {
			err = errors.New("the store is not empty, and a restore never overwrites one; move the database away, or choose another data folder or store.prefix")
		} else if err == nil && item.Key != store.FormatKey {
			err = b.add(store.Op{Key: item.Key, Delete: true})
		}
		if err != nil {
			return err
		}
	}
	if err := b.flush(); err != nil {
		return err
	}
	_, err = s.Commit(ctx, store.Txn{If: map[string]int64{store.FormatKey: mark.Revision}, Then: []store.Op{{Key: store.FormatKey, Value: []byte(store.Restoring)}}})
	return err
}

// A batch makes commits that any store takes.
type batch struct {
	ctx   context.Context
	store store.Store
	ops   []store.Op
	size  int
}

func (b *batch) add(op store.Op) (err error) {
	const most = 512 << 10
	size := len(op.Key) + len(op.Value) + 128
	if b.size+size > most {
		err = b.flush()
	}
	b.ops, b.size = append(b.ops, op), b.size+size
	return err
}

func (b *batch) flush() (err error) {
	if b.ops != nil {
		_, err = b.store.Commit(b.ctx, store.Txn{Then: b.ops})
	}
	b.ops, b.size = nil, 0
	return err
}
