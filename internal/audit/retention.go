package audit

import (
	"context"
	"errors"
	"fmt"
	"os"
)

// removeExpired removes the segments that ended longer ago than the retention. It signs
// their removal first, so that verification can distinguish it from tampering.
func (l *Log) removeExpired(ctx context.Context) error {
	if l.options.Retention == 0 {
		return nil
	}
	numbers, err := listSegments(l.options.DataDir)
	if err != nil {
		return err
	}
	expired := l.countExpired(numbers)
	if expired == 0 {
		return nil
	}
	firstKept := numbers[expired]
	detail := fmt.Sprintf("the retention of %v removes the segments before %s",
		l.options.Retention, segmentName(firstKept))
	if err := l.Write(l.newLogRecord(detail)); err != nil {
		// The disk may be full, and the removal is what makes room.
		l.options.Log.Warn("the removal of old segments cannot be recorded", "cause", err)
	}
	if _, err := l.checkpoint(ctx, func(s *state) { s.KeptFrom = firstKept }); err != nil {
		return err
	}
	var errs []error
	for _, number := range numbers[:expired] {
		errs = append(errs, os.Remove(l.segmentPath(number)))
	}
	return errors.Join(errs...)
}

// countExpired returns how many of the first segments have expired.
// A segment ends when the next begins, so the newest never expires.
func (l *Log) countExpired(numbers []uint32) int {
	expired := 0
	for expired+1 < len(numbers) {
		next, _, err := l.readHeader(numbers[expired+1])
		if err != nil || l.options.Now().Sub(next.Time) < l.options.Retention {
			break
		}
		expired++
	}
	return expired
}
