package compat

import (
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// routeSurface lists each route of an OpenAPI document with its parameters, and each field of its bodies.
// It lists the names of schemas too, because generated clients name their types after them.
func routeSurface(document []byte) surface {
	doc := Must(openapi3.NewLoader().LoadFromData(document))
	s := surface{facts: map[string][]string{}, required: map[string][]string{}}
	for _, server := range doc.Servers {
		s.facts["the prefix "+server.URL] = nil
	}
	for name := range doc.Components.Schemas {
		s.facts["the schema "+name] = nil
	}
	for path, item := range doc.Paths.Map() {
		for method, operation := range item.Operations() {
			s.addOperation(method+" "+path, operation)
		}
	}
	return s
}

func (s surface) addOperation(route string, operation *openapi3.Operation) {
	// Stored policies grant a route by the name of its action.
	action, _ := operation.Extensions["x-vouchsafe-action"].(string)
	s.facts[route] = []string{"needs " + action}

	for _, ref := range operation.Parameters {
		parameter := ref.Value.In + " parameter " + ref.Value.Name
		s.facts[route+" "+parameter] = nil
		if ref.Value.Required {
			s.required[route] = append(s.required[route], parameter)
		}
	}
	if operation.RequestBody != nil {
		for mediaType, content := range operation.RequestBody.Value.Content {
			body{surface: s, isRequest: true}.add(route+" request "+mediaType+" ", content.Schema)
		}
	}
	for status, response := range operation.Responses.Map() {
		s.facts[route+" "+status] = nil
		for mediaType, content := range response.Value.Content {
			body{surface: s}.add(route+" "+status+" "+mediaType+" ", content.Schema)
		}
	}
}

// A body adds the fields of one request or answer to a surface.
type body struct {
	surface
	isRequest bool
	// enclosing has the schemas around the current one, since a schema can contain itself.
	enclosing []*openapi3.Schema
}

func (b body) add(path string, ref *openapi3.SchemaRef) {
	name := strings.TrimSpace(path)
	b.facts[name] = nil
	if ref == nil {
		return
	}
	schema := ref.Value
	for _, kind := range schema.Type.Slice() {
		b.facts[name] = append(b.facts[name], strings.TrimSpace("has the type "+kind+" "+schema.Format))
	}
	if slices.Contains(b.enclosing, schema) {
		return
	}
	b.enclosing = append(slices.Clone(b.enclosing), schema)

	for _, field := range schema.Required {
		if b.isRequest {
			b.required[name] = append(b.required[name], field)
		} else {
			b.facts[name] = append(b.facts[name], "always has "+field)
		}
	}
	for field, property := range schema.Properties {
		b.add(path+"."+field, property)
	}
	if schema.Items != nil {
		b.add(path+"[]", schema.Items)
	}
	if schema.AdditionalProperties.Schema != nil {
		b.add(path+".*", schema.AdditionalProperties.Schema)
	}
}

func TestWhichChangesToARouteAreBreaks(t *testing.T) {
	const released = `{"openapi": "3.1.0", "servers": [{"url": "/v1"}],
		"paths": {"/roles": {"post": {
			"x-vouchsafe-action": "iam:CreateRole",
			"parameters": [{"name": "If-Match", "in": "header"}],
			"requestBody": {"content": {"json": {"schema": {
				"required": [], "properties": {"id": {"type": "string"}}}}}},
			"responses": {"201": {"content": {"json": {"schema": {"$ref": "#/components/schemas/Role"}}}}}}}},
		"components": {"schemas": {"Role": {"required": ["name"], "properties": {
			"name": {}, "parents": {"type": "array", "items": {"$ref": "#/components/schemas/Role"}}}}}}}`
	for _, c := range []struct{ old, changed, want string }{
		{`"name": {},`, `"name": {}, "added": {},`, ""},
		{`["name"]`, `["name", "parents"]`, ""},
		{`"/v1"`, `"/v2"`, "the prefix /v1 is gone"},
		{`"post"`, `"put"`, "POST /roles is gone"},
		{`"201"`, `"200"`, "POST /roles 201 is gone"},
		{`iam:CreateRole`, `iam:Other`, "POST /roles: it is no longer true that it needs iam:CreateRole"},
		{`If-Match`, `If-None-Match`, "POST /roles header parameter If-Match is gone"},
		{`"in": "header"`, `"in": "header", "required": true`, "POST /roles now requires header parameter If-Match"},
		{`"required": []`, `"required": ["id"]`, "POST /roles request json now requires id"},
		{`"id"`, `"key"`, "POST /roles request json .id is gone"},
		{`"string"`, `"integer"`, "POST /roles request json .id: it is no longer true that it has the type string"},
		{`["name"]`, `[]`, "POST /roles 201 json: it is no longer true that it always has name"},
		{`"parents"`, `"ancestors"`, "POST /roles 201 json .parents is gone"},
	} {
		current := strings.ReplaceAll(released, c.old, c.changed)
		got := breaks(routeSurface([]byte(released)), routeSurface([]byte(current)))
		if strings.Join(got, "; ") != c.want {
			t.Errorf("%s changed to %s: got %q, want %q", c.old, c.changed, got, c.want)
		}
	}
}
