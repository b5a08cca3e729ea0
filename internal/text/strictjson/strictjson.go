// Package strictjson is the one way that Vouchsafe reads and writes JSON.
//
// It guarantees that a document has one meaning: duplicate members, invalid
// UTF-8 and trailing data are refused, names match by exact case, and whole
// numbers stay exact. A value decoded into an interface is nil, a bool, a
// string, an int64, a uint64 (only above the range of int64), a float64, a
// []any or a map[string]any. Errors name the place, never the value.
package strictjson

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"strconv"
	"strings"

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
	knownMembers = json.JoinOptions(exactNumbers, json.RejectUnknownMembers(true))
	stableOutput = json.JoinOptions(json.Deterministic(true), jsontext.AllowInvalidUTF8(true))
)

// Unmarshal decodes a document from outside, and ignores members that v lacks.
func Unmarshal(data []byte, v any) error {
	if decodePlain(data, v) {
		return nil
	} else if err := checkDepth(data); err != nil {
		return err
	}
	return UnmarshalOwn(data, v)
}

// UnmarshalKnown is [Unmarshal], but refuses members that v lacks.
func UnmarshalKnown(data []byte, v any) error {
	if err := checkDepth(data); err != nil {
		return err
	}
	return describe(data, json.Unmarshal(data, v, knownMembers))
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

// IsNull reports whether a raw member was left out or is null.
func IsNull(raw []byte) bool {
	return len(raw) == 0 || string(raw) == "null"
}

// Size returns the length of a decoded value in compact JSON, counting each
// escaped character as its own bytes, without the cost of encoding it.
func Size(v any) int {
	size := len("[")
	switch v := v.(type) {
	case string:
		return len(v) + len(`""`)
	case []any:
		for _, element := range v {
			size += Size(element) + len(",")
		}
	case map[string]any:
		for name, member := range v {
			size += len(name) + len(`"":,`) + Size(member)
		}
	case nil:
		return len("null")
	default:
		return len(fmt.Sprint(v))
	}
	return max(size, len("[]"))
}

func checkDepth(data []byte) error {
	if _, depth := scan(data); depth > MaxDepth {
		return fmt.Errorf("the JSON exceeds the nesting limit of %d levels", MaxDepth)
	}
	return nil
}

func decodeValue(dec *jsontext.Decoder) (any, error) {
	token, err := dec.ReadToken()
	if err != nil {
		return nil, err
	}
	switch token.Kind() {
	case '{':
		object := map[string]any{}
		for dec.PeekKind() != '}' {
			if token, err = dec.ReadToken(); err != nil {
				return nil, err
			}
			name := token.String()
			if object[name], err = decodeValue(dec); err != nil {
				return nil, err
			}
		}
		_, err = dec.ReadToken()
		return object, err
	case '[':
		list := []any{}
		for dec.PeekKind() != ']' {
			element, err := decodeValue(dec)
			if err != nil {
				return nil, err
			}
			list = append(list, element)
		}
		_, err = dec.ReadToken()
		return list, err
	case '"':
		return token.String(), nil
	case '0':
		return ParseNumber(token.String())
	case 't', 'f':
		return token.Bool(), nil
	default:
		return nil, nil
	}
}

var errNumberRange = errors.New("a number does not fit in 64 bits; write it as a string")

// ParseNumber reads a decimal number without rounding a whole one.
func ParseNumber(text string) (any, error) {
	if !strings.ContainsAny(text, ".eE") {
		if n, err := strconv.ParseInt(text, 10, 64); err == nil {
			return n, nil
		}
		if n, err := strconv.ParseUint(text, 10, 64); err == nil {
			return n, nil
		}
		return nil, errNumberRange
	}
	f, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return nil, errNumberRange
	}
	// Between these bounds a float64 rounds whole numbers that we can keep exact.
	const longestExact = 64
	if size := math.Abs(f); size >= 1<<53 && size <= 1<<64 && len(text) <= longestExact {
		if exact, ok := new(big.Rat).SetString(text); ok && exact.IsInt() {
			return ParseNumber(exact.Num().String())
		}
	}
	// Encoded again, a larger one would be a whole number that is refused above.
	if size := math.Abs(f); size >= 1<<63 && size < 1e21 {
		return nil, errNumberRange
	}
	return f, nil
}
