package audit

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"strconv"
	"sync"
	"unsafe"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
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
	// extractOf is set in a batch that has no records, and one extract in bodies.
	extractOf string
	// written is told the outcome, by whoever writes the batch.
	written chan outcome
}

// An outcome is the size of the tree after a write, or why it failed.
type outcome struct {
	size int64
	err  error
}

// A part says where a record's members end in bodies, and which earlier records have its Shown and Context, or -1.
type part struct {
	end, shownIn, contextIn int
	salted                  bool
}

var batches = sync.Pool{New: func() any { return &batch{written: make(chan outcome, 1)} }}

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
	var head []byte
	for i, r := range records {
		p := part{shownIn: earlier(i, unsafe.Pointer(r.Shown)), contextIn: earlier(i, reflect.ValueOf(r.Context).UnsafePointer())}
		p.salted = spansAccounts(r)
		m := strictjson.Members{Out: b.bodies}
		if i > 0 && sameHead(r, records[i-1]) {
			m.Out = append(m.Out, head...)
		} else {
			appendHead(&m, r)
			head = m.Out[len(b.bodies):]
		}
		if appendRecord(&m, r, p); m.Err != nil {
			return nil, m.Err
		}
		b.bodies = m.Out
		p.end = len(b.bodies)
		b.parts = append(b.parts, p)
	}
	return b, nil
}

// appendHead writes the fields that say who asked and when. The records of a batch mostly share them.
func appendHead(m *strictjson.Members, r *sts.Record) {
	m.Time(`,"time":`, r.Time)
	m.Always(`,"kind":`, r.Kind)
	m.Text(`,"request_id":`, r.RequestID)
	m.Text(`,"source_ip":`, r.SourceIP)
	m.Text(`,"caller":`, r.Caller)
	m.Text(`,"caller_token_id":`, r.CallerTokenID)
	m.Text(`,"caller_api_key_id":`, r.CallerAPIKeyID)
	m.Text(`,"caller_account":`, r.CallerAccount)
	m.Text(`,"caller_role":`, r.CallerRole)
	m.Text(`,"account":`, r.Account)
	m.Text(`,"principal":`, r.Principal)
	m.Text(`,"role":`, r.Role)
	m.Text(`,"role_account":`, r.RoleAccount)
	m.Text(`,"binding":`, r.Binding)
	m.Text(`,"statement":`, r.Statement)
	m.Text(`,"session_name":`, r.SessionName)
	m.Text(`,"token_id":`, r.TokenID)
	m.Number(`,"epoch":`, r.Epoch)
	m.Text(`,"api_key_id":`, r.APIKeyID)
}

// sameHead reports whether appendHead writes the same for two records.
func sameHead(a, b *sts.Record) bool {
	return a.Time == b.Time &&
		a.Kind == b.Kind &&
		a.RequestID == b.RequestID &&
		a.SourceIP == b.SourceIP &&
		a.Caller == b.Caller &&
		a.CallerTokenID == b.CallerTokenID &&
		a.CallerAPIKeyID == b.CallerAPIKeyID &&
		a.CallerAccount == b.CallerAccount &&
		a.CallerRole == b.CallerRole &&
		a.Account == b.Account &&
		a.Principal == b.Principal &&
		a.Role == b.Role &&
		a.RoleAccount == b.RoleAccount &&
		a.Binding == b.Binding &&
		a.Statement == b.Statement &&
		a.SessionName == b.SessionName &&
		a.TokenID == b.TokenID &&
		a.Epoch == b.Epoch &&
		a.APIKeyID == b.APIKeyID
}

// appendRecord writes the other fields of [sts.Record], but for its id and what other lines have.
func appendRecord(m *strictjson.Members, r *sts.Record, p part) {
	m.Text(`,"action":`, r.Action)
	m.Text(`,"resource":`, r.Resource)
	appendFlag(m, `,"proven":`, r.Proven)
	m.Bool(`,"allowed":`, r.Allowed)
	m.Text(`,"code":`, string(r.Code))
	m.Text(`,"reason":`, r.Reason)
	m.Text(`,"detail":`, r.Detail)
	appendIf(m, `,"risks":`, &r.Risks, r.Risks != nil)
	m.Number(`,"revision":`, r.Revision)
	appendIf(m, `,"bindings":`, &r.Bindings, r.Bindings != nil)
	m.Text(`,"about":`, r.About)
	appendIf(m, `,"facts":`, r.Facts, r.Facts != nil)
	appendIf(m, `,"session":`, r.Session, r.Session != nil && !sharesSession(r))
	appendIf(m, `,"env":`, r.Env, r.Env != nil && !sharesSession(r))
	appendIf(m, `,"shown":`, r.Shown, r.Shown != nil && p.shownIn < 0)
	appendIf(m, `,"context":`, r.Context, r.Context != nil && p.contextIn < 0)
	appendIf(m, `,"shown_vouched_in":`, &r.ShownVouchedIn, r.ShownVouchedIn != nil)
	appendFlag(m, `,"shown_key_bound":`, r.ShownKeyBound)
	appendFlag(m, `,"plaintext":`, r.Plaintext)
	appendFlag(m, `,"profile_hidden":`, r.ProfileHidden)
	appendIf(m, `,"before":`, &r.Before, r.Before != nil)
	appendIf(m, `,"after":`, &r.After, r.After != nil)
}

func appendFlag(m *strictjson.Members, name string, set bool) {
	if set {
		m.Bool(name, true)
	}
}

func appendIf(m *strictjson.Members, name string, value any, present bool) {
	if present {
		m.Value(name, value)
	}
}

func appendID(to []byte, member, id string) []byte {
	return append(append(append(to, member...), id...), '"')
}

// layOut gives each record its id, and adds the lines and their hashes to the scratch. It needs mu.
func (l *Log) layOut(b *batch) (err error) {
	if b.extractOf != "" {
		l.endLine(append(l.beginLine(b.extractOf), b.bodies...))
		return nil
	}
	from := 0
	for i, r := range b.records {
		p := b.parts[i]
		at := position{l.at.segment, l.at.offset + int64(len(l.scratch.lines))}
		r.ID = l.keys.id(l.id, at)
		out := append(l.beginLine(r.ID), b.bodies[from:p.end]...)
		from = p.end
		if p.salted {
			out = appendID(out, `,"salt":"`, l.keys.salt(l.id, at))
		}
		if p.shownIn >= 0 {
			out = appendID(out, `,"shown_in":"`, b.records[p.shownIn].ID)
		}
		if p.contextIn >= 0 {
			out = appendID(out, `,"context_in":"`, b.records[p.contextIn].ID)
		}
		if sharesSession(r) {
			out, err = l.appendSession(out, r)
			if err != nil {
				return err
			}
		}
		l.endLine(out)
	}
	return nil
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

// endLine takes what beginLine returned, with the line's members appended, into the scratch.
func (l *Log) endLine(out []byte) {
	out = append(out, '}')
	leaf := tlog.RecordHash(out[len(l.scratch.lines):])
	l.scratch.leaves = append(l.scratch.leaves, leaf)
	out = append(out, '\n')
	l.scratch.lines = out
}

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

func (l *Log) appendSession(out []byte, r *sts.Record) ([]byte, error) {
	if first, seen := l.sessions[r.TokenID]; seen {
		return appendID(out, `,"session_in":"`, first), nil
	}
	l.sessions[r.TokenID] = r.ID
	m := strictjson.Members{Out: out}
	m.Value(`,"session":`, r.Session)
	appendIf(&m, `,"env":`, r.Env, r.Env != nil)
	return m.Out, m.Err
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
