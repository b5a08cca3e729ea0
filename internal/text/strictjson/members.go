package strictjson

import (
	"slices"
	"strconv"
	"time"

	"github.com/go-json-experiment/json/jsontext"
)

// Members appends members of an object, each after a comma, as [Marshal] would with omitzero. It is for
// the few types that every decision writes. A name is given as it is written, such as `,"kind":`.
type Members struct {
	Out []byte
	// Err is that of the first value that could not be encoded.
	Err error
}

// Text appends a string, unless it is empty.
func (m *Members) Text(name, text string) {
	if text != "" {
		m.Always(name, text)
	}
}

// Always appends a string.
func (m *Members) Always(name, text string) {
	if m.Out = append(m.Out, name...); plainLength(text) == len(text) {
		m.Out = append(append(append(m.Out, '"'), text...), '"')
	} else {
		m.Out, _ = jsontext.AppendQuote(m.Out, text) // it replaces invalid UTF-8, as Marshal does
	}
}

// Bool appends true or false.
func (m *Members) Bool(name string, b bool) { m.Out = strconv.AppendBool(append(m.Out, name...), b) }

// Number appends a number, unless it is zero.
func (m *Members) Number(name string, n int64) {
	if n != 0 {
		m.Out = strconv.AppendInt(append(m.Out, name...), n, 10)
	}
}

// Time appends a time.
func (m *Members) Time(name string, t time.Time) {
	m.Out = append(t.AppendFormat(append(append(m.Out, name...), '"'), time.RFC3339Nano), '"')
}

// Value appends any value.
func (m *Members) Value(name string, v any) {
	if object, ok := v.(map[string]any); ok && m.texts(name, object) {
		return
	}
	encoded, err := Marshal(v)
	if m.Out = append(append(m.Out, name...), encoded...); m.Err == nil {
		m.Err = err
	}
}

// texts appends an object of a few strings under plain names, as most contexts are, and reports whether it is one.
func (m *Members) texts(name string, object map[string]any) bool {
	keys := make([]string, 0, 16)
	if len(object) == 0 || len(object) > cap(keys) {
		return false
	}
	for key, value := range object {
		if _, isText := value.(string); !isText || plainLength(key) != len(key) {
			return false
		}
		keys = append(keys, key)
	}
	slices.Sort(keys)
	m.Out = append(append(m.Out, name...), '{')
	for _, key := range keys {
		m.Always("", key)
		m.Always(":", object[key].(string))
		m.Out = append(m.Out, ',')
	}
	m.Out[len(m.Out)-1] = '}'
	return true
}
