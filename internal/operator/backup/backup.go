// Package backup copies a store to a file, and a file into an empty store of either kind.
//
// It guarantees that a backup is the store at one moment; that a damaged one is refused before
// anything is written; and that no server starts on a restore that did not finish.
package backup

import (
	"compress/gzip"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/cluster"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// version is that of the file format.
const version = 1

// A backup is JSON lines in gzip. Each line is one of three kinds.
type line struct {
	// The first line is the header.
	Version int       `json:"vouchsafe_backup,omitzero"`
	TakenAt time.Time `json:"taken_at,omitzero"`

	// Then there is an entry for each key of the store.
	Key       string    `json:"key,omitzero"`
	Value     []byte    `json:"value,omitzero"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`

	// The last line has the SHA-256 of all lines before it, in hex.
	Sum string `json:"sha256,omitzero"`
}

// Write writes a backup of the store. It leaves out the keys about nodes and their audit logs, which belong
// with those nodes' data folders.
func Write(ctx context.Context, s store.Store, to io.Writer, now time.Time) error {
	zipped := gzip.NewWriter(to)
	checksum := sha256.New()
	out := io.MultiWriter(zipped, checksum)
	if err := writeLine(out, line{Version: version, TakenAt: now.UTC()}); err != nil {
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
		entry := line{Key: op.Key, Value: op.Value}
		if op.TTL > 0 {
			entry.ExpiresAt = now.Add(op.TTL).UTC()
		}
		return writeLine(out, entry)
	})
	if err != nil {
		return err
	}
	if !hasFormat {
		return fmt.Errorf("%w, so there is nothing to back up", store.ErrEmpty)
	}
	if err := writeLine(zipped, line{Sum: hex.EncodeToString(checksum.Sum(nil))}); err != nil {
		return err
	}
	return zipped.Close()
}

func writeLine(to io.Writer, l line) error {
	text, err := strictjson.Marshal(l)
	if err != nil {
		return err
	}
	_, err = to.Write(append(text, '\n'))
	return err
}

func isAboutNodes(key string) bool {
	return strings.HasPrefix(key, audit.StatePrefix) ||
		strings.HasPrefix(key, cluster.Prefix) ||
		strings.HasPrefix(key, store.FencePrefix)
}
