package strictjson

import (
	"encoding/binary"
	"reflect"
	"strings"
	"sync"

	"github.com/go-json-experiment/json"
)

// Most of a request is one long token, which needs no unescaping. This file takes such
// members eight bytes at a time. All else, and every error, is left to the library.

// plainLength returns how many bytes at the start of text stand for themselves in a JSON string.
func plainLength[Text string | []byte](text Text) (n int) {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	for ; n+8 <= len(text); n += 8 {
		word := binary.LittleEndian.Uint64([]byte(text[n : n+8]))
		if (word|(word-ones*' ')|(word^(ones*'"')-ones)|(word^(ones*'\\')-ones))&highs != 0 {
			break
		}
	}
	for n < len(text) && text[n] >= ' ' && text[n] < 0x80 && text[n] != '"' && text[n] != '\\' {
		n++
	}
	return n
}

// cutPlain takes a plain string off the start of data.
func cutPlain(data []byte) (text, rest []byte, ok bool) {
	if len(data) < 2 || data[0] != '"' {
		return nil, data, false
	}
	end := 1 + plainLength(data[1:])
	if end == len(data) || data[end] != '"' {
		return nil, data, false
	}
	return data[1:end], data[end+1:], true
}

// cutSign takes one character, and the white space around it, off the start of data.
func cutSign(data []byte, sign byte) (rest []byte, ok bool) {
	if data = skipSpace(data); len(data) == 0 || data[0] != sign {
		return data, false
	}
	return skipSpace(data[1:]), true
}

func skipSpace(data []byte) []byte {
	for len(data) > 0 && (data[0] == ' ' || data[0] == '\n' || data[0] == '\r' || data[0] == '\t') {
		data = data[1:]
	}
	return data
}

// scan returns where the value at the start of data ends if it is valid, and how deeply it nests.
func scan(data []byte) (end, deepest int) {
	for depth := 0; end < len(data); end++ {
		switch data[end] {
		case '"':
			for end++; end < len(data); end++ {
				if end += plainLength(data[end:]); end == len(data) || data[end] == '"' {
					break
				} else if data[end] == '\\' {
					end++
				}
			}
		case '{', '[':
			depth++
			deepest = max(deepest, depth)
		case '}', ']':
			if depth--; depth < 0 {
				return end, deepest
			}
		case ',':
			if depth == 0 {
				return end, deepest
			}
		}
	}
	return len(data), deepest
}

var textFieldsByType sync.Map

// textFields returns, by member name, the string fields of a struct that has no method to decode itself.
func textFields(t reflect.Type) map[string]int {
	if known, ok := textFieldsByType.Load(t); ok {
		return known.(map[string]int)
	}
	var fields map[string]int
	if t.Kind() == reflect.Pointer && t.Elem().Kind() == reflect.Struct && !decodesItself(t) {
		fields = map[string]int{}
		for i := range min(t.Elem().NumField(), 64) {
			field := t.Elem().Field(i)
			name := strings.TrimSuffix(field.Tag.Get("json"), ",omitzero")
			if field.Type == reflect.TypeFor[string]() && name != "" && !strings.ContainsAny(name, ",'-") {
				fields[name] = i
			}
		}
	}
	textFieldsByType.Store(t, fields)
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

// decodePlain decodes an object into a struct, and reports whether it could. If not, the library must start over.
func decodePlain(data []byte, v any) bool {
	fields := textFields(reflect.TypeOf(v))
	rest, more := cutSign(data, '{')
	if !more || len(fields) == 0 {
		return false
	}
	into, seen, others := reflect.ValueOf(v).Elem(), uint64(0), []byte(nil)
	for more {
		name, value, named := cutPlain(rest)
		value, hasValue := cutSign(value, ':')
		if !named || !hasValue {
			return false
		}
		if field, isText := fields[string(name)]; isText {
			text, after, plain := cutPlain(value)
			if !plain || seen&(1<<field) != 0 {
				return false
			}
			into.Field(field).SetString(string(text))
			seen, rest = seen|1<<field, after
		} else {
			end, depth := scan(value)
			if depth >= MaxDepth {
				return false
			}
			others, rest = append(append(others, ','), rest[:len(rest)-len(value)+end]...), value[end:]
		}
		rest, more = cutSign(rest, ',')
	}
	if rest, closed := cutSign(rest, '}'); !closed || len(rest) > 0 {
		return false
	} else if others == nil {
		return true
	}
	others[0] = '{'
	return json.Unmarshal(append(others, '}'), v, exactNumbers) == nil
}
