// Package strictjson is the one way that Vouchsafe reads and writes JSON.
//
// It guarantees that a document has one meaning: duplicate fields, invalid
// UTF-8 and trailing data are refused, names match by exact case, and
// integers stay exact. A value decoded into an interface is nil, a bool, a
// string, an int64, a uint64 (only above the range of int64), a float64, a
// []any or a map[string]any. Errors name the place, never the value.
package strictjson

import (
	"fmt"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// MaxDepth is how deeply a document from outside may nest.
const MaxDepth = 64

var (
	exactNumbers = json.WithUnmarshalers(json.UnmarshalFromFunc(func(dec *jsontext.Decoder, v *any) (err error) {
		*v, err = decodeValue(dec)
		return err
	}))
	knownFields  = json.JoinOptions(exactNumbers, json.RejectUnknownMembers(true))
	stableOutput = json.JoinOptions(json.Deterministic(true), jsontext.AllowInvalidUTF8(true))
)

// Unmarshal decodes a document from outside, and ignores fields that v lacks.
func Unmarshal(data []byte, v any) error {
	if decodePlain(data, v) {
		return nil
	}
	if err := checkDepth(data); err != nil {
		return err
	}
	return UnmarshalOwn(data, v)
}

// UnmarshalKnown is [Unmarshal], but refuses fields that v lacks.
func UnmarshalKnown(data []byte, v any) error {
	if err := checkDepth(data); err != nil {
		return err
	}
	return describe(data, json.Unmarshal(data, v, knownFields))
}

// UnmarshalOwn decodes a document that Vouchsafe wrote. Such a document wraps
// users' values in further levels, so [MaxDepth] does not apply.
func UnmarshalOwn(data []byte, v any) error {
	return describe(data, json.Unmarshal(data, v, exactNumbers))
}

// Marshal encodes v compactly, with map keys sorted.
func Marshal(v any) ([]byte, error) {
	return json.Marshal(v, stableOutput)
}

// Indent encodes v for people to read.
func Indent(v any) ([]byte, error) {
	return json.Marshal(v, stableOutput, jsontext.WithIndent("  "))
}

// Canonical rewrites a document in the form of RFC 8785.
func Canonical(data []byte) ([]byte, error) {
	value := jsontext.Value(data).Clone()
	if err := value.Canonicalize(); err != nil {
		return nil, describe(data, err)
	}
	return value, nil
}

// IsNull reports whether a raw field was left out or is null.
func IsNull(raw []byte) bool {
	return len(raw) == 0 || string(raw) == "null"
}

// Size returns the length of a decoded value in compact JSON, counting each
// escaped character as its own bytes, without the cost of encoding it.
func Size(v any) int {
	size := len("[") // the comma after the last element counts for the closing bracket
	switch v := v.(type) {
	case string:
		return len(v) + len(`""`)
	case []any:
		for _, element := range v {
			size += Size(element) + len(",")
		}
	case map[string]any:
		for name, value := range v {
			size += len(name) + len(`"":,`) + Size(value)
		}
	case nil:
		return len("null")
	default:
		return len(fmt.Sprint(v))
	}
	return max(size, len("[]"))
}

// checkDepth keeps a hostile document from driving recursive code, here or in a policy, arbitrarily deep.
func checkDepth(data []byte) error {
	_, depth := scanValue(data)
	if depth > MaxDepth {
		return fmt.Errorf("the JSON exceeds the nesting limit of %d levels", MaxDepth)
	}
	return nil
}

// decodeValue decodes any value, into the types that the package comment lists.
func decodeValue(dec *jsontext.Decoder) (any, error) {
	token, err := dec.ReadToken()
	if err != nil {
		return nil, err
	}
	switch token.Kind() {
	case '{':
		return decodeObject(dec)
	case '[':
		return decodeList(dec)
	case '"':
		return token.String(), nil
	case '0': // any number
		return ParseNumber(token.String())
	case 't', 'f':
		return token.Bool(), nil
	default:
		return nil, nil
	}
}

// decodeObject reads what follows an opening brace. The decoder itself refuses a duplicate name.
func decodeObject(dec *jsontext.Decoder) (any, error) {
	object := map[string]any{}
	for dec.PeekKind() != '}' {
		token, err := dec.ReadToken()
		if err != nil {
			return nil, err
		}
		name := token.String() // the next read invalidates the token
		value, err := decodeValue(dec)
		if err != nil {
			return nil, err
		}
		object[name] = value
	}
	_, err := dec.ReadToken()
	return object, err
}

// decodeList reads what follows an opening bracket.
func decodeList(dec *jsontext.Decoder) (any, error) {
	list := []any{}
	for dec.PeekKind() != ']' {
		element, err := decodeValue(dec)
		if err != nil {
			return nil, err
		}
		list = append(list, element)
	}
	_, err := dec.ReadToken()
	return list, err
}
