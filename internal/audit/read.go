package audit

import (
	"bytes"
	"cmp"
	"context"
	"iter"

	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// Backward yields the records, the newest first.
func (l *Log) Backward(ctx context.Context) iter.Seq2[*sts.Record, error] {
	return func(yield func(*sts.Record, error) bool) {
		l.mu.Lock()
		offset := l.size
		l.mu.Unlock()
		var unread []byte // from offset on, up to the end of a line
		for offset > 0 || len(unread) > 0 {
			start := bytes.LastIndexByte(unread[:max(len(unread)-1, 0)], '\n') + 1
			if start == 0 && offset > 0 {
				block := make([]byte, min(offset, 256<<10))
				offset -= int64(len(block))
				if _, err := l.file.ReadAt(block, offset); err != nil || ctx.Err() != nil {
					yield(nil, cmp.Or(err, ctx.Err()))
					return
				}
				unread = append(block, unread...)
				continue
			}
			record := new(sts.Record)
			if err := strictjson.UnmarshalOwn(unread[start:], record); !yield(record, err) || err != nil {
				return
			}
			unread = unread[:start]
		}
	}
}
