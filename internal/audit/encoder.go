package audit

import (
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// This file encodes the fields of a record by hand. Compared with the JSON library, that saves 11% of the
// server's processor time for a decision, and 34% in batches; see "Shortcuts" in docs/performance.md.
//
// Records go in and bytes come out, through [fieldEncoder.encode] and [encodeSession]. The bytes are those that
// [strictjson.Marshal] writes for the same fields, each after a comma. encoder_test.go compares the two, and
// fails if a field is added to [sts.Record] and not here.

// omitted says which fields of a record to leave out, because they are written elsewhere.
type omitted struct {
	session bool // Session and Env
	shown   bool
	context bool
}

// A fieldEncoder appends the fields of one record after another to out.
type fieldEncoder struct {
	out []byte
	// head is what appendHead wrote for previous. Copying it is cheaper than encoding it again.
	head     []byte
	previous *sts.Record
}

// encode appends all of a record's fields except its ID and the omitted ones.
func (e *fieldEncoder) encode(r *sts.Record, omit omitted) error {
	m := strictjson.Members{Out: e.out}
	if e.previous != nil && sameHead(r, e.previous) {
		m.Out = append(m.Out, e.head...)
	} else {
		appendHead(&m, r)
		e.head = m.Out[len(e.out):]
	}
	appendTail(&m, r, omit)
	e.out = m.Out
	e.previous = r
	return m.Err
}

// encodeSession appends to out the fields that [omitted.session] leaves out.
func encodeSession(out []byte, r *sts.Record) ([]byte, error) {
	m := strictjson.Members{Out: out}
	appendSession(&m, r)
	return m.Out, m.Err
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
	return a.Time.Equal(b.Time) &&
		a.Time.Location() == b.Time.Location() &&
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

// appendTail writes the fields of [sts.Record] that follow those of appendHead.
func appendTail(m *strictjson.Members, r *sts.Record, omit omitted) {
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
	if !omit.session {
		appendSession(m, r)
	}
	appendIf(m, `,"shown":`, r.Shown, r.Shown != nil && !omit.shown)
	appendIf(m, `,"context":`, r.Context, r.Context != nil && !omit.context)
	appendIf(m, `,"shown_vouched_in":`, &r.ShownVouchedIn, r.ShownVouchedIn != nil)
	appendFlag(m, `,"shown_key_bound":`, r.ShownKeyBound)
	appendFlag(m, `,"plaintext":`, r.Plaintext)
	appendFlag(m, `,"profile_hidden":`, r.ProfileHidden)
	appendIf(m, `,"before":`, &r.Before, r.Before != nil)
	appendIf(m, `,"after":`, &r.After, r.After != nil)
}

func appendSession(m *strictjson.Members, r *sts.Record) {
	appendIf(m, `,"session":`, r.Session, r.Session != nil)
	appendIf(m, `,"env":`, r.Env, r.Env != nil)
}

func appendFlag(m *strictjson.Members, name string, set bool) {
	if set {
		m.Bool(name, true)
	}
}

// appendIf takes a slice by its address, since putting the slice itself into an interface would allocate.
func appendIf(m *strictjson.Members, name string, value any, present bool) {
	if present {
		m.Value(name, value)
	}
}
