package strictjson

import (
	"strconv"
	"time"

	"github.com/go-json-experiment/json/jsontext"
)

// Members appends the fields of an object without reflection, exactly as [Marshal] would write them.
// A name is given with its punctuation, such as `,"kind":`.
//
// It is only for the audit record and the answer that every decision writes. There it saves 11% and 5%
// of the processor time of a decision (docs/performance.md, "Shortcuts"). Anywhere else, use [Marshal].
type Members struct {
	Out []byte
	// Err is the error of the first value that could not be encoded.
	Err error
}

// Text appends a string, unless it is empty.
func (m *Members) Text(name, text string) {
	if text != "" {
		m.Always(name, text)
	}
}

// Always appends a string, even if it is empty.
func (m *Members) Always(name, text string) {
	out := m.Out
	out = append(out, name...)
	if plainLength(text) < len(text) {
		m.Out, _ = jsontext.AppendQuote(out, text) // it replaces invalid UTF-8, as Marshal does
		return
	}
	out = append(out, '"')
	out = append(out, text...)
	out = append(out, '"')
	m.Out = out
}

// Bool appends true or false.
func (m *Members) Bool(name string, b bool) {
	m.Out = append(m.Out, name...)
	m.Out = strconv.AppendBool(m.Out, b)
}

// Number appends a number, unless it is zero.
func (m *Members) Number(name string, n int64) {
	if n != 0 {
		m.Out = append(m.Out, name...)
		m.Out = strconv.AppendInt(m.Out, n, 10)
	}
}

// Time appends a time.
func (m *Members) Time(name string, t time.Time) {
	m.Out = append(m.Out, name...)
	m.Out = append(m.Out, '"')
	m.Out = t.AppendFormat(m.Out, time.RFC3339Nano)
	m.Out = append(m.Out, '"')
}

// Value appends any value, by way of [Marshal].
func (m *Members) Value(name string, v any) {
	encoded, err := Marshal(v)
	if m.Err == nil {
		m.Err = err
	}
	m.Out = append(m.Out, name...)
	m.Out = append(m.Out, encoded...)
}
