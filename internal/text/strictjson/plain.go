package strictjson

import (
	"encoding/binary"
	"reflect"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/go-json-experiment/json"
)

// This file is a fast path for [Unmarshal], which saves 8% of the processor time of a decision
// (docs/performance.md, "Shortcuts").
//
// Most of a request is one long token. Such a string is "plain": it is ASCII and has no escape, so it can be
// checked eight bytes at a time and copied. All else, and every error, is left to the library.
// FuzzPlain checks that the result is always the library's.

// decodePlain decodes an object into a struct, and reports whether it could. If not, the library must start over.
func decodePlain(data []byte, v any) bool {
	stringFields := stringFieldsOf(reflect.TypeOf(v))
	rest, isObject := cutPunctuation(data, '{')
	if !isObject || len(stringFields) == 0 {
		return false
	}
	d := plainDecoder{target: reflect.ValueOf(v).Elem(), stringFields: stringFields}
	for more := true; more; {
		afterField, ok := d.decodeField(rest)
		if !ok {
			return false
		}
		rest, more = cutPunctuation(afterField, ',')
	}
	rest, closed := cutPunctuation(rest, '}')
	if !closed || len(rest) > 0 {
		return false
	}
	if d.otherFields == nil {
		return true
	}
	// Make an object of the other fields, for the library to check and decode.
	d.otherFields[0] = '{'
	d.otherFields = append(d.otherFields, '}')
	return json.Unmarshal(d.otherFields, v, exactNumbers) == nil
}

// maxPlainFields is the number of bits in [plainDecoder.seen].
const maxPlainFields = 64

type plainDecoder struct {
	target       reflect.Value
	stringFields map[string]int
	// seen has a bit for each string field that has been set, to notice a duplicate.
	seen uint64
	// otherFields has the text of all other fields, each after a comma.
	otherFields []byte
}

// decodeField takes one name and its value off the start of data.
func (d *plainDecoder) decodeField(data []byte) (rest []byte, ok bool) {
	// A name with an escape could be a duplicate in another spelling.
	name, afterName, ok := cutPlainString(data)
	if !ok {
		return nil, false
	}
	value, ok := cutPunctuation(afterName, ':')
	if !ok {
		return nil, false
	}

	index, isStringField := d.stringFields[string(name)]
	if !isStringField {
		length, depth := scanValue(value)
		if depth >= MaxDepth { // the object around it is one more level
			return nil, false
		}
		rest = value[length:]
		d.otherFields = append(d.otherFields, ',')
		d.otherFields = append(d.otherFields, data[:len(data)-len(rest)]...)
		return rest, true
	}

	text, rest, ok := cutPlainString(value)
	bit := uint64(1) << index
	if !ok || d.seen&bit != 0 {
		return nil, false
	}
	d.seen |= bit
	d.target.Field(index).SetString(string(text))
	return rest, true
}

// stringFieldsCache maps a [reflect.Type] to the result of [findStringFields].
var stringFieldsCache sync.Map

func stringFieldsOf(t reflect.Type) map[string]int {
	if cached, ok := stringFieldsCache.Load(t); ok {
		return cached.(map[string]int)
	}
	fields := findStringFields(t)
	stringFieldsCache.Store(t, fields)
	return fields
}

// findStringFields returns the index of each string field, by its JSON name.
// It returns nil unless t points to a struct that has no method to decode itself.
func findStringFields(t reflect.Type) map[string]int {
	if t.Kind() != reflect.Pointer || t.Elem().Kind() != reflect.Struct || decodesItself(t) {
		return nil
	}
	fields := map[string]int{}
	for i := range min(t.Elem().NumField(), maxPlainFields) {
		field := t.Elem().Field(i)
		name := strings.TrimSuffix(field.Tag.Get("json"), ",omitzero")
		// Options and quotes in a tag may change how the field is decoded.
		hasSimpleTag := name != "" && !strings.ContainsAny(name, ",'-")
		if hasSimpleTag && field.Type == reflect.TypeFor[string]() {
			fields[name] = i
		}
	}
	return fields
}

func decodesItself(t reflect.Type) bool {
	for method := range t.Methods() {
		if strings.HasPrefix(method.Name, "Unmarshal") {
			return true
		}
	}
	return false
}

// plainLength returns how many bytes at the start of text are plain.
func plainLength[Text string | []byte](text Text) int {
	const wordSize = 8
	n := 0
	for n+wordSize <= len(text) {
		word := binary.LittleEndian.Uint64([]byte(text[n : n+wordSize]))
		if !isPlainWord(word) {
			break
		}
		n += wordSize
	}
	for n < len(text) && isPlainByte(text[n]) {
		n++
	}
	return n
}

func isPlainByte(b byte) bool {
	return b >= ' ' && b < utf8.RuneSelf && b != '"' && b != '\\'
}

// isPlainWord is [isPlainByte] for eight bytes at once. Each of its tests sets the high bit of a byte that fails.
func isPlainWord(word uint64) bool {
	const (
		eachByte = 0x0101010101010101
		highBits = 0x80 * eachByte
	)
	notASCII := word
	// Subtracting from a smaller byte wraps around.
	control := word - ' '*eachByte
	// The exclusive or makes an equal byte zero, and subtracting one from that wraps around.
	quote := (word ^ '"'*eachByte) - eachByte
	backslash := (word ^ '\\'*eachByte) - eachByte
	return (notASCII|control|quote|backslash)&highBits == 0
}

// cutPlainString takes a plain string off the start of data, and returns it without its quotes.
func cutPlainString(data []byte) (text, rest []byte, ok bool) {
	if len(data) < len(`""`) || data[0] != '"' {
		return nil, data, false
	}
	end := 1 + plainLength(data[1:])
	if end == len(data) || data[end] != '"' {
		return nil, data, false
	}
	return data[1:end], data[end+1:], true
}

// cutPunctuation takes one character, and the white space around it, off the start of data.
func cutPunctuation(data []byte, wanted byte) (rest []byte, ok bool) {
	data = skipSpace(data)
	if len(data) == 0 || data[0] != wanted {
		return data, false
	}
	return skipSpace(data[1:]), true
}

func skipSpace(data []byte) []byte {
	for len(data) > 0 && isSpace(data[0]) {
		data = data[1:]
	}
	return data
}

func isSpace(b byte) bool {
	return b == ' ' || b == '\n' || b == '\r' || b == '\t'
}

// scanValue returns the length of the value at the start of data, and how deeply it nests. It does not validate.
func scanValue(data []byte) (length, maxDepth int) {
	depth := 0
	for i := 0; i < len(data); i++ {
		switch data[i] {
		case '"':
			i = closingQuote(data, i)
		case '{', '[':
			depth++
			maxDepth = max(maxDepth, depth)
		case '}', ']':
			if depth == 0 {
				return i, maxDepth
			}
			depth--
		case ',':
			if depth == 0 {
				return i, maxDepth
			}
		}
	}
	return len(data), maxDepth
}

// closingQuote returns the index of the quote that ends a string, or len(data) if there is none.
func closingQuote(data []byte, openingQuote int) int {
	for i := openingQuote + 1; i < len(data); i++ {
		i += plainLength(data[i:])
		if i == len(data) || data[i] == '"' {
			return i
		}
		if data[i] == '\\' {
			i++ // skip the escaped character, which may be a quote
		}
	}
	return len(data)
}
