package httpapi

import (
	"encoding/json"
	"maps"
	"path"
	"reflect"
	"slices"
	"strings"
	"time"
)

type object = map[string]any

// members stands for an object that has no type of its own. Its values are samples, and a name that ends in ? is optional.
type members map[string]any

// listOf stands for a list of what a sample describes.
type listOf struct{ sample any }

// schemas makes JSON Schemas of the types that the routes really use.
type schemas struct {
	named object
	// input is set for requests, in which the server says what is missing.
	input bool
}

func (s schemas) of(sample any) object {
	switch sample := sample.(type) {
	case members:
		properties, required := object{}, []string{}
		for _, name := range slices.Sorted(maps.Keys(sample)) {
			if properties[strings.TrimSuffix(name, "?")] = s.of(sample[name]); !strings.HasSuffix(name, "?") {
				required = append(required, name)
			}
		}
		return object{"type": "object", "properties": properties, "required": required}
	case listOf:
		return object{"type": "array", "items": s.of(sample.sample)}
	default:
		return s.ofType(reflect.TypeOf(sample))
	}
}

func (s schemas) ofType(t reflect.Type) object {
	switch pointer := reflect.PointerTo(t); {
	case t == reflect.TypeFor[time.Time]():
		return object{"type": "string", "format": "date-time"}
	case pointer.Implements(reflect.TypeFor[json.Unmarshaler]()), t.Kind() == reflect.Interface:
		return object{"description": "Any JSON value"}
	case t == reflect.TypeFor[[]byte]():
		return object{"type": "string", "contentEncoding": "base64"}
	}
	switch t.Kind() {
	case reflect.Pointer:
		return s.ofType(t.Elem())
	case reflect.Slice:
		return object{"type": "array", "items": s.ofType(t.Elem())}
	case reflect.Map:
		return object{"type": "object", "additionalProperties": s.ofType(t.Elem())}
	case reflect.Struct:
		return s.ofStruct(t)
	case reflect.String:
		return object{"type": "string"}
	case reflect.Bool:
		return object{"type": "boolean"}
	default:
		return object{"type": "integer"}
	}
}

func (s schemas) ofStruct(t reflect.Type) object {
	if t.Name() == "" {
		return s.fields(t)
	}
	name := path.Base(t.PkgPath()) + "." + strings.ToUpper(t.Name()[:1]) + t.Name()[1:]
	if s.input {
		name += ".Input"
	}
	if s.named[name] == nil {
		s.named[name] = object{} // first, as a type may hold itself
		s.named[name] = s.fields(t)
	}
	return object{"$ref": "#/components/schemas/" + name}
}

func (s schemas) fields(t reflect.Type) object {
	properties, required := object{}, []string{}
	for _, field := range reflect.VisibleFields(t) {
		member, options, _ := strings.Cut(field.Tag.Get("json"), ",")
		if member == "" || member == "-" {
			continue
		}
		if properties[member] = s.ofType(field.Type); options == "" && field.Type.Kind() != reflect.Pointer && !s.input {
			required = append(required, member)
		}
	}
	return object{"type": "object", "properties": properties, "required": required}
}
