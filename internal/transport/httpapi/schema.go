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

// fields is the sample of an object that has no Go type. Its values are samples, and a name that ends in ? is optional.
type fields map[string]any

// listOf is the sample of a list of what another sample describes.
type listOf struct{ sample any }

// A schemaBuilder makes JSON Schemas of the Go types that the routes use.
type schemaBuilder struct {
	// named collects the schemas of named structs, to which the others refer.
	named object
	// isInput is set for requests. No field of their structs is required, because the server says what is missing.
	isInput bool
}

// ofSample returns the schema of [fields], of a [listOf], or of the type of any other value.
func (s schemaBuilder) ofSample(sample any) object {
	switch sample := sample.(type) {
	case fields:
		return s.ofFields(sample)
	case listOf:
		return object{"type": "array", "items": s.ofSample(sample.sample)}
	default:
		return s.ofType(reflect.TypeOf(sample))
	}
}

func (s schemaBuilder) ofFields(sample fields) object {
	properties := object{}
	required := []string{}
	for _, key := range slices.Sorted(maps.Keys(sample)) {
		name, optional := strings.CutSuffix(key, "?")
		properties[name] = s.ofSample(sample[key])
		if !optional {
			required = append(required, name)
		}
	}
	return object{"type": "object", "properties": properties, "required": required}
}

func (s schemaBuilder) ofType(t reflect.Type) object {
	decodesItself := reflect.PointerTo(t).Implements(reflect.TypeFor[json.Unmarshaler]())
	switch {
	case t == reflect.TypeFor[time.Time]():
		return object{"type": "string", "format": "date-time"}
	case decodesItself, t.Kind() == reflect.Interface:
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

func (s schemaBuilder) ofStruct(t reflect.Type) object {
	if t.Name() == "" {
		return s.ofStructFields(t)
	}
	name := path.Base(t.PkgPath()) + "." + strings.ToUpper(t.Name()[:1]) + t.Name()[1:]
	if s.isInput {
		name += ".Input"
	}
	if s.named[name] == nil {
		s.named[name] = object{} // a placeholder, which ends the recursion if the type contains itself
		s.named[name] = s.ofStructFields(t)
	}
	return object{"$ref": "#/components/schemas/" + name}
}

func (s schemaBuilder) ofStructFields(t reflect.Type) object {
	properties := object{}
	required := []string{}
	for _, field := range reflect.VisibleFields(t) {
		name, options, _ := strings.Cut(field.Tag.Get("json"), ",")
		if name == "" || name == "-" {
			continue
		}
		properties[name] = s.ofType(field.Type)
		alwaysWritten := options == "" && field.Type.Kind() != reflect.Pointer
		if alwaysWritten && !s.isInput {
			required = append(required, name)
		}
	}
	return object{"type": "object", "properties": properties, "required": required}
}
