package httpapi

import (
	"cmp"
	"encoding/json"
	"maps"
	"path"
	"reflect"
	"slices"
	"strings"
	"time"
)

// A node is a JSON object in the OpenAPI document.
type node = map[string]any

// fields is the sample of an object that has no Go type. Its values are samples, and a name that ends in ? is optional.
type fields map[string]any

// listOf is the sample of a list of what another sample describes.
type listOf struct{ sample any }

// A schemaBuilder makes JSON Schemas of the Go types that the routes use.
type schemaBuilder struct {
	// named collects the schemas of named structs, to which the others refer.
	named node
	// isInput is set for requests. No field of their structs is required, because the server says what is missing.
	isInput bool
}

// ofSample returns the schema of [fields], of a [listOf], or of the type of any other value.
func (s schemaBuilder) ofSample(sample any) node {
	switch sample := sample.(type) {
	case fields:
		return s.ofFields(sample)
	case listOf:
		return node{"type": "array", "items": s.ofSample(sample.sample)}
	default:
		return s.ofType(reflect.TypeOf(sample))
	}
}

func (s schemaBuilder) ofFields(sample fields) node {
	properties := node{}
	required := []string{}
	for _, key := range slices.Sorted(maps.Keys(sample)) {
		name, optional := strings.CutSuffix(key, "?")
		properties[name] = s.ofSample(sample[key])
		if !optional {
			required = append(required, name)
		}
	}
	return node{"type": "object", "properties": properties, "required": required}
}

func (s schemaBuilder) ofType(t reflect.Type) node {
	decodesItself := reflect.PointerTo(t).Implements(reflect.TypeFor[json.Unmarshaler]())
	switch {
	case t == reflect.TypeFor[time.Time]():
		return node{"type": "string", "format": "date-time"}
	case decodesItself, t.Kind() == reflect.Interface:
		return node{"description": "Any JSON value"}
	case t == reflect.TypeFor[[]byte]():
		return node{"type": "string", "contentEncoding": "base64"}
	}
	switch t.Kind() {
	case reflect.Pointer:
		return s.ofType(t.Elem())
	case reflect.Slice:
		return node{"type": "array", "items": s.ofType(t.Elem())}
	case reflect.Map:
		return node{"type": "object", "additionalProperties": s.ofType(t.Elem())}
	case reflect.Struct:
		return s.ofStruct(t)
	case reflect.String:
		return node{"type": "string"}
	case reflect.Bool:
		return node{"type": "boolean"}
	default:
		return node{"type": "integer"}
	}
}

func (s schemaBuilder) ofStruct(t reflect.Type) node {
	if t.Name() == "" {
		return s.ofStructFields(t)
	}
	name := schemaName(t)
	if s.isInput {
		name += ".Input"
	}
	if s.named[name] == nil {
		s.named[name] = node{} // a placeholder, which ends the recursion if the type contains itself
		s.named[name] = s.ofStructFields(t)
	}
	return node{"$ref": "#/components/schemas/" + name}
}

// Generated clients name their types after the schemas. So a schema keeps the name that it was
// released with, when its Go type moves to another package or gets another name.
var (
	releasedPackages = map[string]string{"access": "iam", "apply": "iam", "object": "iam", "auditquery": "inquiry"}
	releasedNames    = map[string]string{"iam.Request": "iam.ApplyRequest", "iam.APIKey": "iam.ApiKey"}
)

func schemaName(t reflect.Type) string {
	pkg := path.Base(t.PkgPath())
	name := cmp.Or(releasedPackages[pkg], pkg) + "." + strings.ToUpper(t.Name()[:1]) + t.Name()[1:]
	return cmp.Or(releasedNames[name], name)
}

func (s schemaBuilder) ofStructFields(t reflect.Type) node {
	properties := node{}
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
	return node{"type": "object", "properties": properties, "required": required}
}
