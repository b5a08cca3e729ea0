package audit

import (
	"bytes"
	"encoding/hex"
	"strconv"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A line is a record as the file has it:
//
//	{"id":"…","seq":7,"prev":"0a1b2c3d","time":"…",…,"session_in":"…"}
//
// "seq" and "prev" are its link: its index in the tree, and the start of the hash of the line before it. With
// them, verification can say which line was edited. What an earlier line of the same segment already has is
// left out, and that line's id is given in its place.
type line struct {
	sts.Record
	SessionIn string `json:"session_in"` // for Session and Env
	ShownIn   string `json:"shown_in"`
	ContextIn string `json:"context_in"`
}

const (
	// prevBytes is how much of the hash "prev" has.
	prevBytes = 4
	// maxLinkEnd is how far into a line its link can reach.
	maxLinkEnd = 96
)

// addLines gives each record of a batch its id, and adds the lines and their hashes to the scratch. It needs mu.
func (l *Log) addLines(b *batch) error {
	if b.extractOf != "" {
		out := l.beginLine(b.extractOf)
		l.endLine(append(out, b.fields...))
		return nil
	}
	start := 0
	for i, r := range b.records {
		p := b.parts[i]
		at := position{segment: l.at.segment, offset: l.at.offset + int64(len(l.scratch.lines))}
		r.ID = l.keys.id(l.id, at)
		out := l.beginLine(r.ID)
		out = append(out, b.fields[start:p.end]...)
		start = p.end
		if p.needsSalt {
			out = appendID(out, `,"salt":"`, l.keys.salt(l.id, at))
		}
		if p.shownIn != noRecord {
			out = appendID(out, `,"shown_in":"`, b.records[p.shownIn].ID)
		}
		if p.contextIn != noRecord {
			out = appendID(out, `,"context_in":"`, b.records[p.contextIn].ID)
		}
		out, err := l.appendSharedSession(out, r)
		if err != nil {
			return err
		}
		l.endLine(out)
	}
	return nil
}

// appendSharedSession appends a token's session to its first line in a segment, and that line's id to later ones.
func (l *Log) appendSharedSession(out []byte, r *sts.Record) ([]byte, error) {
	if !sharesSession(r) {
		return out, nil
	}
	if first, seen := l.sessions[r.TokenID]; seen {
		return appendID(out, `,"session_in":"`, first), nil
	}
	l.sessions[r.TokenID] = r.ID
	return encodeSession(out, r)
}

// appendID takes a field's opening, up to the quote that begins its value. An id is in hex, and needs no escaping.
func appendID(out []byte, opening, id string) []byte {
	out = append(out, opening...)
	out = append(out, id...)
	return append(out, '"')
}

// beginLine returns the scratch's lines, followed by the id and the link of a new one.
func (l *Log) beginLine(id string) []byte {
	leaves := l.scratch.leaves
	previous := l.tree.Last
	if len(leaves) > 0 {
		previous = leaves[len(leaves)-1]
	}
	out := appendID(l.scratch.lines, `{"id":"`, id)
	out = append(out, `,"seq":`...)
	out = strconv.AppendInt(out, l.tree.Size+int64(len(leaves)), 10)
	out = append(out, `,"prev":"`...)
	out = hex.AppendEncode(out, previous[:prevBytes])
	return append(out, '"')
}

// endLine takes what beginLine returned, with the line's fields appended, into the scratch.
func (l *Log) endLine(out []byte) {
	out = append(out, '}')
	leaf := tlog.RecordHash(out[len(l.scratch.lines):])
	l.scratch.leaves = append(l.scratch.leaves, leaf)
	out = append(out, '\n')
	l.scratch.lines = out
}

// linkOf reads a line's link, without the cost of decoding the line.
func linkOf(text []byte) (seq int64, prev []byte, ok bool) {
	_, rest, _ := bytes.Cut(text[:min(len(text), maxLinkEnd)], []byte(`","seq":`))
	digits, rest, _ := bytes.Cut(rest, []byte(`,"prev":"`))
	seq, err := strconv.ParseInt(string(digits), 10, 64)
	if err != nil || seq < 0 {
		return 0, nil, false
	}
	prevDigits := hex.EncodedLen(prevBytes)
	if len(rest) < prevDigits {
		return 0, nil, false
	}
	prev, err = hex.AppendDecode(nil, rest[:prevDigits])
	return seq, prev, err == nil
}
