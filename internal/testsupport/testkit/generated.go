package testkit

import (
	"encoding/binary"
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
func Property(t *testing.T, cases int, check func(*rapid.T)) {
	defaults := map[string]string{"rapid.seed": "1", "rapid.checks": strconv.Itoa(cases), "rapid.nofailfile": "true"}
	// A flag on the command line wins over its default.
	flag.Visit(func(given *flag.Flag) { delete(defaults, given.Name) })
	for name, value := range defaults {
		// Unlike flag.Set, this does not make the flag count as given in the next call.
		NoError(t, flag.Lookup(name).Value.Set(value))
	}
	rapid.Check(t, check)
}

const (
	editHeaderSize = 4
	// removeTheRest, as the number of bytes that an edit removes, cuts the data off.
	removeTheRest = 255
)

// Edited applies a fuzzer's edits to a copy of the original. A fuzzer cannot be given signed data itself,
// because each of its processes signs with keys of its own.
//
// An edit is two bytes of position, one of how many bytes to remove there (255: all the rest),
// one of how many to insert, and then those bytes.
func Edited(original, edits []byte) []byte {
	data := slices.Clone(original)
	for len(edits) >= editHeaderSize {
		start := int(binary.BigEndian.Uint16(edits)) % (len(data) + 1)
		removed := int(edits[2])
		end := min(start+removed, len(data))
		if removed == removeTheRest {
			end = len(data)
		}
		inserted := int(edits[3])
		nextEdit := min(editHeaderSize+inserted, len(edits))
		data = slices.Replace(data, start, end, edits[editHeaderSize:nextEdit]...)
		edits = edits[nextEdit:]
	}
	return data
}

// SeedEdits seeds a fuzz target that takes the number of an original and the edits for [Edited].
// Each original gets no edit, changes of one byte along its length, and a truncation.
func SeedEdits(f *testing.F, originals int) {
	for n := range uint8(originals) {
		f.Add(n, []byte(nil))
		for at := 1; at < 4096; at = at*3 + 1 {
			f.Add(n, []byte{byte(at >> 8), byte(at), 1, 1, '1'})
		}
		f.Add(n, []byte{0, 100, removeTheRest, 0})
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
