package config

import (
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2"
)

// typeMismatch finds the errors that name Go types. The library exports no type for them.
var typeMismatch = regexp.MustCompile(`^toml: (cannot decode TOML|cannot store|.* cannot be stored in)`)

// rewordTypeMismatch describes a value of the wrong type for someone who knows the file, but not our Go types.
func rewordTypeMismatch(err *toml.DecodeError) error {
	if !typeMismatch.MatchString(err.Error()) {
		return err
	}
	key, wanted := settingAt(err.Key())
	if len(key) == 0 {
		return err
	}
	return fmt.Errorf("%s must be %s", strings.Join(key, "."), typeInWords(wanted))
}

// settingAt returns the longest prefix of a key that is a setting or a table, with its type.
func settingAt(key []string) ([]string, reflect.Type) {
	t := reflect.TypeFor[Config]()
	for i, name := range key {
		next := fieldType(t, name)
		if next == nil {
			return key[:i], t
		}
		t = next
	}
	return key, t
}

// fieldType returns nil if t has no field or entry of that name.
func fieldType(t reflect.Type, name string) reflect.Type {
	switch t.Kind() {
	case reflect.Slice, reflect.Pointer:
		return fieldType(t.Elem(), name)
	case reflect.Map:
		return t.Elem()
	case reflect.Struct:
		for _, field := range reflect.VisibleFields(t) {
			if strings.EqualFold(field.Tag.Get("toml"), name) {
				return field.Type
			}
		}
		return nil
	default:
		return nil
	}
}

func typeInWords(t reflect.Type) string {
	switch t {
	case reflect.TypeFor[Duration]():
		return `a length of time, such as "90s" or "720h"`
	case reflect.TypeFor[time.Time]():
		return "a time, such as 2026-03-01T12:00:00Z"
	}
	switch t.Kind() {
	case reflect.Pointer:
		return typeInWords(t.Elem())
	case reflect.String:
		return "a string in quotes"
	case reflect.Bool:
		return "true or false"
	case reflect.Uint8:
		return "a whole number from 0 to 255"
	case reflect.Slice:
		return "a list, each element of which is " + typeInWords(t.Elem())
	case reflect.Map:
		return "a table, each value of which is " + typeInWords(t.Elem())
	case reflect.Struct:
		return "a table of settings, each of its own type"
	default:
		return "a whole number"
	}
}
