package testkit

import (
	"encoding/json"
	"flag"
	"reflect"
	"slices"
	"strconv"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// Property checks so many generated cases, the same ones each time. -rapid.seed and -rapid.checks choose others.
func Property(t *testing.T, cases int, holds func(*rapid.T)) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": strconv.Itoa(cases), "rapid.nofailfile": "true"} {
		given := false
		if flag.Visit(func(f *flag.Flag) { given = given || f.Name == name }); !given {
			NoError(t, flag.Lookup(name).Value.Set(value))
		}
	}
	rapid.Check(t, holds)
}

// Edited lets a fuzzer change what each of its processes has signed with keys of its own. An edit is two bytes
// of position, one of how many bytes go there (255: all the rest), one of how many come, and those.
func Edited(original, edits []byte) []byte {
	data := slices.Clone(original)
	for len(edits) >= 4 {
		at := (int(edits[0])<<8 | int(edits[1])) % (len(data) + 1)
		end, next := min(at+int(edits[2]), len(data)), min(4+int(edits[3]), len(edits))
		if edits[2] == 255 {
			end = len(data)
		}
		data, edits = slices.Replace(data, at, end, edits[4:next]...), edits[next:]
	}
	return data
}

// SeedEdits gives a fuzz target of a number and of edits, for each of so many originals, no edit and some along its length.
func SeedEdits(f *testing.F, originals int) {
	for n := range uint8(originals) {
		f.Add(n, []byte(nil))
		for at := 1; at < 4096; at = at*3 + 1 {
			f.Add(n, []byte{byte(at >> 8), byte(at), 1, 1, '1'})
		}
		f.Add(n, []byte{0, 100, 255, 0})
	}
}

// Filled returns a struct in which no field is zero, and each text needs escaping.
func Filled[T any]() *T {
	filled := new(T)
	for field, value := range reflect.ValueOf(filled).Elem().Fields() {
		switch {
		case field.Type == reflect.TypeFor[time.Time]():
			value.Set(reflect.ValueOf(time.Unix(1e9, 1e3).UTC()))
		case field.Type == reflect.TypeFor[json.RawMessage]():
			value.SetBytes([]byte(`{"a":1}`))
		case value.Kind() == reflect.String:
			value.SetString(field.Name + " \"\\\n<é\xff")
		case value.Kind() == reflect.Bool:
			value.SetBool(true)
		case value.CanInt():
			value.SetInt(7)
		case value.Kind() == reflect.Pointer:
			value.Set(reflect.New(field.Type.Elem()))
		case value.Kind() == reflect.Map:
			value.Set(reflect.MakeMap(field.Type))
		default:
			value.Set(reflect.MakeSlice(field.Type, 1, 1))
		}
	}
	return filled
}
