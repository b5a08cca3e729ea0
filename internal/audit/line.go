package audit

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"strconv"
	"sync"
	"unsafe"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A line is a record as the file has it. It begins with its id, its number in the tree, and the start of
// the hash of the line before it, by which verification can say which line was edited. What an earlier
// line of the same segment has already said is left out, and that line's id given in its place.
type line struct {
	sts.Record
	SessionIn string `json:"session_in"` // for Session and Env
	ShownIn   string `json:"shown_in"`
	ContextIn string `json:"context_in"`
}

const (
	prevBytes = 4
	keptRoom  = 1 << 20
)

// A batch is records, encoded as far as that can be done before they have a place.
type batch struct {
	records []*sts.Record
	bodies  []byte
	parts   []part
}

// A part says where a record's members end in bodies, and which earlier records have its Shown and Context, or -1.
type part struct{ end, shownIn, contextIn int }

var batches = sync.Pool{New: func() any { return new(batch) }}

func (b *batch) release() {
	if b.records = nil; cap(b.bodies) <= keptRoom {
		batches.Put(b)
	}
}

func sharesSession(r *sts.Record) bool { return r.TokenID != "" && r.Session != nil }

func encode(records []*sts.Record) (b *batch, err error) {
	b = batches.Get().(*batch)
	b.records, b.bodies, b.parts = records, b.bodies[:0], b.parts[:0]
	firstWith := map[unsafe.Pointer]int{}
	earlier := func(i int, value unsafe.Pointer) int {
		if at, seen := firstWith[value]; seen {
			return at
		} else if value != nil && len(records) > 1 {
			firstWith[value] = i
		}
		return -1
	}
	for i, r := range records {
		own := *r
		if own.ID = ""; sharesSession(r) {
			own.Session, own.Env = nil, nil
		}
		p := part{shownIn: earlier(i, unsafe.Pointer(r.Shown)), contextIn: earlier(i, reflect.ValueOf(r.Context).UnsafePointer())}
		if p.shownIn >= 0 {
			own.Shown = nil
		}
		if p.contextIn >= 0 {
			own.Context = nil
		}
		if b.bodies, err = appendMembers(b.bodies, own); err != nil {
			return nil, err
		}
		p.end = len(b.bodies)
		b.parts = append(b.parts, p)
	}
	return b, nil
}

// appendMembers appends a comma, and the members of an object without its braces.
func appendMembers(to []byte, object any) ([]byte, error) {
	encoded, err := strictjson.Marshal(object)
	if err != nil {
		return nil, err
	}
	return append(append(to, ','), encoded[1:len(encoded)-1]...), nil
}

func appendID(to []byte, member, id string) []byte {
	return append(append(append(to, member...), id...), '"')
}

// layOut gives each record its id, and puts the lines and their hashes in the scratch. It needs mu.
func (l *Log) layOut(b *batch) (err error) {
	out, leaves, previous, from := l.scratch.lines[:0], l.scratch.leaves[:0], l.tree.Last, 0
	for i, r := range b.records {
		start, p := len(out), b.parts[i]
		r.ID = l.keys.id(l.id, position{l.at.segment, l.at.offset + int64(start)})
		out = strconv.AppendInt(append(appendID(out, `{"id":"`, r.ID), `,"seq":`...), l.tree.Size+int64(i), 10)
		out = append(hex.AppendEncode(append(out, `,"prev":"`...), previous[:prevBytes]), '"')
		out, from = append(out, b.bodies[from:p.end]...), p.end
		if p.shownIn >= 0 {
			out = appendID(out, `,"shown_in":"`, b.records[p.shownIn].ID)
		}
		if p.contextIn >= 0 {
			out = appendID(out, `,"context_in":"`, b.records[p.contextIn].ID)
		}
		if sharesSession(r) {
			if out, err = l.appendSession(out, r); err != nil {
				return err
			}
		}
		out = append(out, '}')
		previous = tlog.RecordHash(out[start:])
		out, leaves = append(out, '\n'), append(leaves, previous)
	}
	l.scratch = scratch{out, leaves}
	return nil
}

func (l *Log) appendSession(out []byte, r *sts.Record) ([]byte, error) {
	if first, seen := l.sessions[r.TokenID]; seen {
		return appendID(out, `,"session_in":"`, first), nil
	}
	l.sessions[r.TokenID] = r.ID
	return appendMembers(out, struct {
		Session *sts.SessionFacts `json:"session"`
		Env     *env.Env          `json:"env,omitzero"`
	}{r.Session, r.Env})
}

// linkOf reads the start of a line, without the cost of decoding it.
func linkOf(text []byte) (seq int64, prev []byte, ok bool) {
	_, rest, _ := bytes.Cut(text[:min(len(text), 96)], []byte(`","seq":`))
	digits, rest, _ := bytes.Cut(rest, []byte(`,"prev":"`))
	seq, err := strconv.ParseInt(string(digits), 10, 64)
	if err != nil || seq < 0 || len(rest) < 2*prevBytes {
		return 0, nil, false
	}
	prev, err = hex.AppendDecode(nil, rest[:2*prevBytes])
	return seq, prev, err == nil
}
