package audit

import (
	"errors"
	"os"
	"runtime"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/vouchsafe-sts/vouchsafe/sts"
)

const (
	// queueCapacity is how many batches the queue takes before it has to grow.
	queueCapacity = 32
	// maxKeptScratch keeps one very large write from holding on to its memory.
	maxKeptScratch = 8 << 20
)

// scratch has the lines of the write that is under way, and their hashes. It is reused, to avoid allocating.
type scratch struct {
	lines  []byte
	leaves []tlog.Hash
}

// Write appends all of the records, or none, and gives each an ID that says where it is.
func (l *Log) Write(records ...*sts.Record) error {
	batch, err := newBatch(records)
	if err != nil {
		return err
	}
	defer batch.release()
	if isFirst := l.enqueue(batch); isFirst {
		// Let other requests that are ready join the queue, and so share the system call.
		runtime.Gosched()
		l.writeQueue()
	}
	result := <-batch.written
	if result.err != nil {
		return result.err
	}
	if l.options.SyncAlways {
		return l.sync(result.size)
	}
	return nil
}

func (l *Log) enqueue(b *batch) (isFirst bool) {
	l.queueMu.Lock()
	defer l.queueMu.Unlock()
	l.queue = append(l.queue, b)
	return len(l.queue) == 1
}

func (l *Log) takeQueue() []*batch {
	l.queueMu.Lock()
	defer l.queueMu.Unlock()
	queue := l.queue
	l.queue = make([]*batch, 0, queueCapacity)
	return queue
}

// writeQueue writes all waiting batches, and sends each the result.
func (l *Log) writeQueue() {
	l.mu.Lock()
	// The queue is taken under mu, so that it goes on growing while an earlier write is under way.
	queue := l.takeQueue()
	err := l.rotateIfDue(queue[0].records)
	if err == nil {
		err = l.append(queue...)
	}
	result := writeResult{size: l.tree.Size, err: err}
	l.writeErr = err
	l.mu.Unlock()

	if err == nil {
		l.counters.add(queue)
	}
	for _, b := range queue {
		b.written <- result
	}
}

// rotateIfDue starts a new segment if the open one is too large or too old for the next records. It needs mu.
func (l *Log) rotateIfDue(next []*sts.Record) error {
	if l.fatalErr != nil || len(next) == 0 {
		return nil //nolint:nilerr // the append that follows reports a fatal error
	}
	isFull := l.at.offset >= l.options.SegmentSize
	isOld := next[0].Time.Sub(l.segmentStart) >= maxSegmentAge
	if isFull || isOld {
		return l.rotate()
	}
	return nil
}

// append adds batches to the file and the tree: all of them, or none. It needs mu.
func (l *Log) append(queue ...*batch) error {
	if l.fatalErr != nil {
		return l.fatalErr
	}
	if err := l.writeLines(queue); err != nil {
		// Later lines must not refer to a session in one that was not written.
		clear(l.sessions)
		return err
	}
	for _, leaf := range l.scratch.leaves {
		l.tree.add(leaf)
	}
	l.at.offset += int64(len(l.scratch.lines))
	if cap(l.scratch.lines) > maxKeptScratch {
		l.scratch = scratch{}
	}
	return nil
}

// writeLines builds the lines in the scratch, and writes them with one system call.
func (l *Log) writeLines(queue []*batch) error {
	l.scratch.lines = l.scratch.lines[:0]
	l.scratch.leaves = l.scratch.leaves[:0]
	for _, b := range queue {
		if err := l.addLines(b); err != nil {
			return err
		}
	}
	if _, err := l.file.Write(l.scratch.lines); err != nil {
		// Remove what was written. If that fails too, the file's content is unknown.
		l.fatalErr = l.file.Truncate(l.at.offset)
		return err
	}
	return nil
}

// sync returns once the given number of records is on the disk. Callers that wait together share one sync.
func (l *Log) sync(records int64) error {
	l.syncMu.Lock()
	defer l.syncMu.Unlock()
	if l.synced >= records {
		return nil
	}
	l.mu.Lock()
	file := l.file
	size := l.tree.Size
	fatalErr := l.fatalErr
	l.mu.Unlock()
	if fatalErr != nil {
		return fatalErr
	}
	// The file is closed if the log has rotated meanwhile, and rotating syncs it first.
	if err := file.Sync(); err != nil && !errors.Is(err, os.ErrClosed) {
		// The kernel may have dropped the pages, and a second sync would not report that.
		l.mu.Lock()
		defer l.mu.Unlock()
		l.fatalErr = err
		return err
	}
	l.synced = size
	return nil
}
