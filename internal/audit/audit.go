// Package audit keeps the audit log: one JSON record a line, in files called segments, as the leaves of a Merkle tree.
//
// It guarantees that:
//   - a record that Write has accepted is in the file, so killing the process cannot lose it;
//   - the record reaches the disk within 100 ms;
//   - only what is on the disk is signed;
//   - it never signs two trees that contradict each other, whatever is done to the files.
package audit

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// The folders that the log has in the data folder.
const (
	RecordsDir = "audit"
	stateDir   = "audit-state"
)

const (
	syncInterval       = 50 * time.Millisecond
	checkpointInterval = 2 * time.Second
	defaultSegmentSize = 64 << 20
	maxSegmentAge      = 24 * time.Hour
)

// Options are the parts and settings of a [Log].
type Options struct {
	DataDir string
	Store   store.Store
	// Shared is set if other servers keep their own logs' checkpoints in Store.
	Shared bool
	// Key has 32 secret bytes, and is the same for all those servers.
	Key []byte
	// SyncAlways makes Write wait for the disk.
	SyncAlways bool
	// Retention is how long records are kept. Zero means forever.
	Retention time.Duration
	// SegmentSize is 64 MiB if zero.
	SegmentSize int64
	Now         func() time.Time
	Log         *slog.Logger
}

// A Log implements [sts.Auditor] and [Source]. It is safe for concurrent use within one process.
type Log struct {
	options  Options
	keys     *keys
	id       LogID
	counters *counters
	// stop ends the background goroutines.
	stop       context.CancelFunc
	background sync.WaitGroup

	queueMu sync.Mutex
	// queue has the batches that wait to be written. The caller that added the first writes them all.
	queue []*batch

	// mu guards the open segment, in the fields from here to fatalErr.
	mu   sync.Mutex
	file *os.File
	// at is where the last complete record ends.
	at           position
	tree         tree
	segmentStart time.Time
	// sessions maps a token's id to the id of the record in this segment that has the token's session.
	sessions map[string]string
	scratch  scratch
	// writeErr is the error of the last write.
	writeErr error
	// fatalErr is a fault after which the file's content is unknown. It fails all later writes.
	fatalErr error

	syncMu sync.Mutex
	// synced is how many records are on the disk.
	synced int64

	// checkpointMu guards saved and savedInStore.
	checkpointMu sync.Mutex
	saved        state
	savedInStore bool
}

// ID returns the id that distinguishes this log from those of other servers.
func (l *Log) ID() LogID { return l.id }

// tip returns where the log ends, and a copy of its tree.
func (l *Log) tip() (position, tree) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.at, l.tree.clone()
}

// Err returns why the log cannot be written, or nil.
func (l *Log) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.fatalErr != nil {
		return l.fatalErr
	}
	return l.writeErr
}

// runEvery does work in the background, until ctx ends.
func (l *Log) runEvery(ctx context.Context, interval time.Duration, work func()) {
	l.background.Go(func() {
		ticks := time.Tick(interval)
		for {
			select {
			case <-ctx.Done():
				return
			case <-ticks:
				work()
			}
		}
	})
}

// maintain signs new records, removes expired segments and saves the counts. No failure stops the other steps.
func (l *Log) maintain(ctx context.Context) {
	if l.Err() != nil {
		// A server whose log fails is not ready, so no request would show that the disk has room again.
		_ = l.Write(l.newLogRecord("the log can be written again"))
	}
	_, errCheckpoint := l.checkpoint(ctx, nil)
	errRetention := l.removeExpired(ctx)
	errCounts := l.counters.save(l.options.Now())
	err := errors.Join(errCheckpoint, errRetention, errCounts)
	if err != nil && ctx.Err() == nil {
		l.options.Log.Warn("tending the audit log failed", "cause", err)
	}
}

// newLogRecord returns a record about the log itself.
func (l *Log) newLogRecord(detail string) *sts.Record {
	return &sts.Record{Time: l.options.Now().UTC(), Kind: "log", Allowed: true, Detail: detail}
}

// Close signs a last checkpoint, which says that no record follows. Later writes fail.
func (l *Log) Close() error {
	l.stop()
	l.background.Wait()
	size, err := l.stopWrites()
	if err != nil {
		return errors.Join(err, l.file.Close())
	}
	l.syncMu.Lock()
	l.synced = size
	l.syncMu.Unlock()

	_, err = l.checkpoint(context.Background(), func(s *state) { s.Closed = true })
	if errors.Is(err, errNotStored) {
		// The next start takes it from the file.
		l.options.Log.Warn("the last checkpoint is only in the data folder", "cause", err)
		err = nil
	}
	errCounts := l.counters.save(l.options.Now())
	return errors.Join(err, errCounts, l.file.Close())
}

// stopWrites syncs the file, makes all later writes fail, and returns how many records there are.
func (l *Log) stopWrites() (size int64, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	err = errors.Join(l.fatalErr, l.file.Sync())
	l.fatalErr = errors.New("the audit log is closed")
	return l.tree.Size, err
}
