// Package audit keeps the audit log: one JSON record a line, in a folder.
//
// It guarantees that a record which Write accepted is in the file, so that
// killing the process cannot lose it; that it reaches the disk within about
// 100 ms; and that the file only ever holds whole records before its end.
package audit

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/durable"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

const (
	segmentName  = "00000001.jsonl"
	syncInterval = 100 * time.Millisecond
)

// A Log implements [sts.Auditor]. It is safe for concurrent use within one process.
type Log struct {
	file    *os.File
	stop    chan struct{}
	syncing sync.WaitGroup

	mu      sync.Mutex
	size    int64 // of the whole records in the file
	dirty   bool
	failing error // of the last write
	broken  error // a fault after which the file's content is unknown
}

// Open opens the log in dir, and makes it if there is none.
func Open(dir string) (*Log, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(filepath.Join(dir, segmentName), os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	size, err := dropTornLine(file)
	if err := errors.Join(err, durable.SyncDir(dir)); err != nil {
		return nil, errors.Join(fmt.Errorf("opening the audit log: %w", err), file.Close())
	}
	l := &Log{file: file, size: size, stop: make(chan struct{})}
	l.syncing.Go(l.keepSynced)
	return l, nil
}

// dropTornLine removes what a crash left of a record. Its request was never answered.
func dropTornLine(file *os.File) (size int64, err error) {
	end, err := file.Seek(0, io.SeekEnd)
	block := make([]byte, 64<<10)
	for size = end; size > 0 && err == nil; {
		block = block[:min(size, int64(len(block)))]
		size -= int64(len(block))
		if _, err = file.ReadAt(block, size); err != nil {
			break
		}
		if i := bytes.LastIndexByte(block, '\n'); i >= 0 {
			size += int64(i) + 1
			break
		}
	}
	if err == nil && size != end {
		err = file.Truncate(size)
	}
	return size, err
}

// Write appends all of the records, or none.
func (l *Log) Write(records ...*sts.Record) error {
	var lines []byte
	for _, record := range records {
		line, err := strictjson.Marshal(record)
		if err != nil {
			return err
		}
		lines = append(append(lines, line...), '\n')
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.broken != nil {
		return l.broken
	}
	if _, l.failing = l.file.Write(lines); l.failing != nil {
		l.broken = l.file.Truncate(l.size)
		return l.failing
	}
	l.size, l.dirty = l.size+int64(len(lines)), true
	return nil
}

// Err returns why the log cannot be written, or nil.
func (l *Log) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return errors.Join(l.broken, l.failing)
}

func (l *Log) keepSynced() {
	ticker := time.NewTicker(syncInterval)
	defer ticker.Stop()
	for {
		select {
		case <-l.stop:
			return
		case <-ticker.C:
		}
		l.mu.Lock()
		dirty := l.dirty
		l.dirty = false
		l.mu.Unlock()
		if !dirty {
			continue
		}
		// After a failed sync the kernel may have dropped the pages, and a second try would not tell.
		if err := l.file.Sync(); err != nil {
			l.mu.Lock()
			l.broken = err
			l.mu.Unlock()
		}
	}
}

// Close syncs the log. Later writes fail.
func (l *Log) Close() error {
	close(l.stop)
	l.syncing.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.broken = errors.New("the audit log is closed")
	return errors.Join(l.file.Sync(), l.file.Close())
}
