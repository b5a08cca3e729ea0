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

// describe rewords a decoding error for someone who knows the document but not our Go types.
func describe(data []byte, err error) error {
	if err == nil {
		return nil
	}
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		return describeSyntax(data, syntax)
	}
	if semantic, ok := errors.AsType[*json.SemanticError](err); ok {
		return describeSemantic(semantic)
	}
	return fmt.Errorf("invalid JSON: %w", err)
}

// describeSyntax describes text that is not JSON.
func describeSyntax(data []byte, err *jsontext.SyntacticError) error {
	if errors.Is(err, jsontext.ErrDuplicateName) {
		return fmt.Errorf("duplicate JSON member %.200q", fieldPath(err.JSONPointer))
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the JSON is empty or cut short")
	}
	before := data[:min(int(err.ByteOffset), len(data))]
	line := 1 + bytes.Count(before, []byte("\n"))
	column := len(before) - bytes.LastIndexByte(before, '\n')
	return fmt.Errorf("invalid JSON at line %d, column %d: %w", line, column, err.Err)
}

// describeSemantic describes JSON that does not fit its Go type.
func describeSemantic(err *json.SemanticError) error {
	where := fieldPath(err.JSONPointer)
	if errors.Is(err, json.ErrUnknownName) {
		hint := suggest.HintOrList(err.JSONPointer.LastToken(), fieldNames(err.GoType))
		return fmt.Errorf("unknown member %.200q%s", where, hint)
	}
	if where == "" {
		where = "the JSON"
	}
	wanted := wantedKind(err.GoType)
	if wanted != "" && !errors.Is(err, errNumberRange) {
		return fmt.Errorf("%.200s must be %s", where, wanted)
	}
	return fmt.Errorf("%.200s: %w", where, err.Err)
}

// fieldPath writes a JSON pointer as statements[0].when.
func fieldPath(pointer jsontext.Pointer) string {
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

// fieldNames returns the JSON names of a struct's fields.
func fieldNames(t reflect.Type) []string {
	if t == nil || t.Kind() != reflect.Struct {
		return nil
	}
	var names []string
	for _, field := range reflect.VisibleFields(t) {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		if name != "" && name != "-" {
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
