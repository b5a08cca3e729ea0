package strictjson

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
)

// describe rewords a decoding error for someone who knows the document but not
// our Go types.
func describe(data []byte, err error) error {
	if err == nil {
		return nil
	}
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		switch {
		case errors.Is(err, jsontext.ErrDuplicateName):
			return fmt.Errorf("duplicate JSON member %.200q", place(syntax.JSONPointer))
		case errors.Is(err, io.ErrUnexpectedEOF):
			return errors.New("the JSON is empty or cut short")
		default:
			before := data[:min(int(syntax.ByteOffset), len(data))]
			return fmt.Errorf("invalid JSON at line %d, column %d: %w",
				1+bytes.Count(before, []byte("\n")), len(before)-bytes.LastIndexByte(before, '\n'), syntax.Err)
		}
	}
	semantic, ok := errors.AsType[*json.SemanticError](err)
	if !ok {
		return fmt.Errorf("invalid JSON: %w", err)
	}
	where := place(semantic.JSONPointer)
	if errors.Is(err, json.ErrUnknownName) {
		return fmt.Errorf("unknown member %.200q%s", where,
			suggest.HintOrList(semantic.JSONPointer.LastToken(), memberNames(semantic.GoType)))
	}
	if where == "" {
		where = "the JSON"
	}
	if wanted := wantedKind(semantic.GoType); wanted != "" && !errors.Is(err, errNumberRange) {
		return fmt.Errorf("%.200s must be %s", where, wanted)
	}
	return fmt.Errorf("%.200s: %w", where, semantic.Err)
}

// place writes a JSON pointer as statements[0].when.
func place(pointer jsontext.Pointer) string {
	var b strings.Builder
	for token := range pointer.Tokens() {
		if _, err := strconv.Atoi(token); err == nil {
			b.WriteString("[" + token + "]")
			continue
		}
		if b.Len() > 0 {
			b.WriteByte('.')
		}
		b.WriteString(token)
	}
	return b.String()
}

func memberNames(t reflect.Type) []string {
	var names []string
	if t == nil || t.Kind() != reflect.Struct {
		return nil
	}
	for _, field := range reflect.VisibleFields(t) {
		if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" && name != "-" {
			names = append(names, name)
		}
	}
	return names
}

// wantedKind names the JSON that t takes, or "" if t's own error says it better.
func wantedKind(t reflect.Type) string {
	switch {
	case t == nil:
		return "of another type"
	case t == reflect.TypeFor[time.Time]():
		return "a time such as 2027-06-01T00:00:00Z"
	case reflect.PointerTo(t).Implements(reflect.TypeFor[json.Unmarshaler]()):
		return ""
	}
	switch t.Kind() {
	case reflect.String:
		return "a string"
	case reflect.Bool:
		return "true or false"
	case reflect.Struct, reflect.Map:
		return "an object"
	case reflect.Slice, reflect.Array:
		if t.Elem().Kind() == reflect.Uint8 {
			return "a base64 string"
		}
		return "a list"
	case reflect.Uint8, reflect.Uint16, reflect.Uint32, reflect.Uint64, reflect.Uint:
		return fmt.Sprintf("a whole number from 0 to %d", uint64(1)<<t.Bits()-1)
	default:
		return "a whole number"
	}
}
