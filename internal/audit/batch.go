package audit

import (
	"reflect"
	"sync"

	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A batch is the records of one write. They are encoded before the log's lock is taken,
// as far as that can be done without knowing their position.
type batch struct {
	records []*sts.Record
	// fields has the encoded fields of all records, and parts has an entry for each record.
	fields []byte
	parts  []part
	// extractOf is the id of a record, in a batch that has no records and only that one's extract in fields.
	extractOf string
	// written receives the result, from whichever goroutine writes the batch.
	written chan writeResult
}

// A part describes one record of a batch.
type part struct {
	// end is where the record's fields end in [batch.fields].
	end int
	// shownIn and contextIn are the indexes of earlier records with the same Shown and Context, or noRecord.
	shownIn, contextIn int
	needsSalt          bool
}

const noRecord = -1

// A writeResult is the size of the tree after a write, or why the write failed.
type writeResult struct {
	size int64
	err  error
}

// batchPool reuses batches, to avoid allocating. It does not keep one whose fields exceed maxPooledBatch bytes.
var batchPool = sync.Pool{New: func() any { return &batch{written: make(chan writeResult, 1)} }}

const maxPooledBatch = 1 << 20

// newBatch encodes records. The caller releases the batch once it has received the result.
func newBatch(records []*sts.Record) (*batch, error) {
	b := batchPool.Get().(*batch)
	b.records = records
	b.parts = b.parts[:0]
	encoder := fieldEncoder{out: b.fields[:0]}
	seen := firstUses{}
	for i, r := range records {
		p := part{shownIn: noRecord, contextIn: noRecord, needsSalt: spansAccounts(r)}
		if len(records) > 1 {
			p.shownIn = seen.earlierUse(r.Shown, i)
			p.contextIn = seen.earlierUse(r.Context, i)
		}
		omit := omitted{session: sharesSession(r), shown: p.shownIn != noRecord, context: p.contextIn != noRecord}
		if err := encoder.encode(r, omit); err != nil {
			return nil, err
		}
		p.end = len(encoder.out)
		b.parts = append(b.parts, p)
	}
	b.fields = encoder.out
	return b, nil
}

func (b *batch) release() {
	b.records = nil
	if cap(b.fields) <= maxPooledBatch {
		batchPool.Put(b)
	}
}

// firstUses maps the address of a value to the index of the first record of a batch that has it.
// The batch keeps its records' values alive on the heap, so no address is used for two of them.
type firstUses map[uintptr]int

// earlierUse takes a pointer or a map of the record with an index. It returns
// the index of an earlier record that has the very same one, or noRecord.
func (f firstUses) earlierUse(value any, index int) int {
	address := reflect.ValueOf(value).Pointer()
	if address == 0 {
		return noRecord
	}
	if first, seen := f[address]; seen {
		return first
	}
	f[address] = index
	return noRecord
}

// sharesSession reports whether a record's Session and Env are written only once for its token in each segment.
func sharesSession(r *sts.Record) bool { return r.TokenID != "" && r.Session != nil }

// spansAccounts reports whether a record has parties in several accounts. Each of them knows most of the line,
// and finds its hash in the proof of a neighbouring one. Without a salt it could test guesses of the rest.
func spansAccounts(r *sts.Record) bool {
	first := r.Account
	for _, account := range [...]string{r.RoleAccount, r.CallerAccount, accountOf(r.Resource)} {
		if first == "" {
			first = account
		}
		if account != "" && account != first {
			return true
		}
	}
	return false
}
