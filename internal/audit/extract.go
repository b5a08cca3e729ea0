package audit

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A proof shows a line exactly, and a line may contain what its reader must not see. That reader gets the
// proof of an extract: a new line with the record's id and time, and only the fields that it may see.

// extractMark follows "prev" in an extract's line.
const extractMark = `,"extracted_at":`

// isExtract reads only the start of a line. A record's "time" is where an extract has its mark.
func isExtract(text []byte) bool {
	const maxHeadSize = 128
	head, _, _ := bytes.Cut(text[:min(len(text), maxHeadSize)], []byte(`,"time":`))
	return bytes.Contains(head, []byte(extractMark))
}

// ExtractedAt returns when the proven line was written, if it is an extract, and otherwise zero.
func (p *Proof) ExtractedAt() time.Time {
	var extract struct {
		At time.Time `json:"extracted_at"`
	}
	_ = strictjson.UnmarshalOwn([]byte(p.Record), &extract) // Check reports a line that is no record
	return extract.At
}

// ProveExtract appends an extract with the fields of view, and proves that. Searches and counts skip it.
func (l *Log) ProveExtract(ctx context.Context, view *sts.Record) (*Proof, error) {
	withoutID := *view
	withoutID.ID = "" // the start of the line has it
	encoded, err := strictjson.Marshal(&withoutID)
	if err != nil {
		return nil, err
	}
	extractedAt := l.options.Now().UTC().Format(time.RFC3339Nano)
	withoutBraces := encoded[len("{") : len(encoded)-len("}")]
	fields := fmt.Appendf(nil, `%s"%s",%s`, extractMark, extractedAt, withoutBraces)

	l.mu.Lock()
	at := l.at
	err = l.append(&batch{extractOf: view.ID, fields: fields})
	l.mu.Unlock()
	if err != nil {
		return nil, err
	}
	return l.proveAt(ctx, at)
}
