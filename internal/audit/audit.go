// Package audit keeps the audit log: one JSON record a line, in segments, as the leaves of a Merkle tree.
//
// It guarantees that a record which Write accepted is in the file, so that killing the process
// cannot lose it; that it reaches the disk within 100 ms; that only what is on the disk is signed;
// and that it never signs two trees which contradict each other, whatever is done to the files.
package audit

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// What the log keeps in the data folder.
const (
	RecordsDir = "audit"
	stateDir   = "audit-state"
)

const (
	syncInterval       = 50 * time.Millisecond
	checkpointInterval = 2 * time.Second
	segmentSize        = 64 << 20
	segmentAge         = 24 * time.Hour
	keptScratch        = 8 << 20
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
	// Retention is how long records are kept. Zero is for good.
	Retention time.Duration
	// SegmentSize is 64 MiB if zero.
	SegmentSize int64
	Now         func() time.Time
	Log         *slog.Logger
}

// A Log implements [sts.Auditor] and [Source]. It is safe for concurrent use within one process.
type Log struct {
	options Options
	keys    *keys
	id      LogID
	tally   *tally
	stop    context.CancelFunc
	working sync.WaitGroup

	queueing sync.Mutex
	queue    []*batch // whose first is about to write them all

	mu       sync.Mutex
	file     *os.File
	at       position // the end of the whole records
	tree     tree
	begun    time.Time         // when the segment was
	sessions map[string]string // by token id, the record in this segment that has its facts
	scratch  scratch
	failing  error // of the last write
	broken   error // a fault after which the file's content is unknown

	syncing sync.Mutex
	synced  int64 // how many records are on the disk

	saving sync.Mutex
	saved  state // only under saving
	stored bool  // saved is in the store too
}

// scratch is the room that a write reuses.
type scratch struct {
	lines  []byte
	leaves []tlog.Hash
}

// ID returns what tells this log from those of other servers.
func (l *Log) ID() LogID { return l.id }

func (l *Log) segmentPath(number uint32) string {
	return filepath.Join(l.options.DataDir, RecordsDir, segmentName(number))
}

// Write appends all of the records, or none, and gives each an ID that says where it is.
func (l *Log) Write(records ...*sts.Record) error {
	batch, err := encode(records)
	if err != nil {
		return err
	}
	defer batch.release()
	l.queueing.Lock()
	l.queue = append(l.queue, batch)
	first := len(l.queue) == 1
	l.queueing.Unlock()
	if first {
		runtime.Gosched() // so that other requests that are ready share the system call
		l.writeQueue()
	}
	written := <-batch.written
	if written.err == nil && l.options.SyncAlways {
		return l.sync(written.size)
	}
	return written.err
}

func (l *Log) writeQueue() {
	l.mu.Lock()
	l.queueing.Lock()
	queue := l.queue
	l.queue = make([]*batch, 0, 32)
	l.queueing.Unlock()
	var err error
	if records := queue[0].records; l.broken == nil && len(records) > 0 && (l.at.offset >= l.options.SegmentSize || records[0].Time.Sub(l.begun) >= segmentAge) {
		err = l.rotate()
	}
	if err == nil {
		err = l.append(queue...)
	}
	written := outcome{l.tree.Size, err}
	l.failing = err
	l.mu.Unlock()
	if err == nil {
		l.tally.add(queue)
	}
	for _, b := range queue {
		b.written <- written
	}
}

// append needs mu.
func (l *Log) append(queue ...*batch) error {
	err := l.broken
	if err != nil {
		return err
	}
	l.scratch = scratch{l.scratch.lines[:0], l.scratch.leaves[:0]}
	for i := 0; i < len(queue) && err == nil; i++ {
		err = l.layOut(queue[i])
	}
	if err == nil {
		if _, err = l.file.Write(l.scratch.lines); err != nil {
			l.broken = l.file.Truncate(l.at.offset)
		}
	}
	if err != nil {
		clear(l.sessions) // some of them may be in the lines that are gone
		return err
	}
	for _, leaf := range l.scratch.leaves {
		l.tree.add(leaf)
	}
	if l.at.offset += int64(len(l.scratch.lines)); cap(l.scratch.lines) > keptScratch {
		l.scratch = scratch{}
	}
	return nil
}

// sync returns once so many records are on the disk. Those who wait together share one sync.
func (l *Log) sync(records int64) error {
	l.syncing.Lock()
	defer l.syncing.Unlock()
	if l.synced >= records {
		return nil
	}
	l.mu.Lock()
	file, size, broken := l.file, l.tree.Size, l.broken
	l.mu.Unlock()
	if broken != nil {
		return broken
	}
	if err := file.Sync(); err != nil && !errors.Is(err, os.ErrClosed) { // rotating syncs a segment, and then closes it
		// The kernel may have dropped the pages, and a second try would not tell.
		l.mu.Lock()
		defer l.mu.Unlock()
		l.broken = err
		return err
	}
	l.synced = size
	return nil
}

func (l *Log) end() (position, tree) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.at, l.tree.clone()
}

// Err returns why the log cannot be written, or nil.
func (l *Log) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.broken != nil {
		return l.broken
	}
	return l.failing
}

func (l *Log) every(ctx context.Context, interval time.Duration, work func()) {
	l.working.Go(func() {
		for ticks := time.Tick(interval); ; work() {
			select {
			case <-ctx.Done():
				return
			case <-ticks:
			}
		}
	})
}

// tend signs what is new, and does the chores.
func (l *Log) tend(ctx context.Context) {
	if l.Err() != nil { // a server that is not ready gets no request that would show the disk to have room again
		_ = l.Write(l.note("the log can be written again"))
	}
	_, err := l.checkpoint(ctx, nil)
	if err := errors.Join(err, l.expire(ctx), l.tally.save(l.options.Now())); err != nil && ctx.Err() == nil {
		l.options.Log.Warn("tending the audit log failed", "cause", err)
	}
}

// note returns a record about the log itself.
func (l *Log) note(what string) *sts.Record {
	return &sts.Record{Time: l.options.Now().UTC(), Kind: "log", Allowed: true, Detail: what}
}

// Close signs the log as it ends. Later writes fail.
func (l *Log) Close() error {
	l.stop()
	l.working.Wait()
	l.mu.Lock()
	errSync, errBefore := l.file.Sync(), l.broken
	l.broken = errors.New("the audit log is closed")
	size := l.tree.Size
	l.mu.Unlock()
	if errSync != nil || errBefore != nil {
		return errors.Join(errBefore, errSync, l.file.Close())
	}
	l.syncing.Lock()
	l.synced = size
	l.syncing.Unlock()
	_, err := l.checkpoint(context.Background(), func(s *state) { s.Closed = true })
	if errors.Is(err, errNotStored) { // the next start takes it from the file
		l.options.Log.Warn("the last checkpoint is only in the data folder", "cause", err)
		err = nil
	}
	return errors.Join(err, l.tally.save(l.options.Now()), l.file.Close())
}
