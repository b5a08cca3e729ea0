package httpapi

import (
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync"

	"github.com/vouchsafe-sts/vouchsafe/internal/server/version"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A form stands for a body of form fields, and media for an answer of that type.
type (
	form  members
	media string
)

// OpenAPIPath returns a route's path as the description has it.
func (r Route) OpenAPIPath() string {
	rest := "{arn}"
	if r.Action == Public {
		rest = "{path}"
	}
	return strings.NewReplacer(":id", "{id}", "*", rest).Replace(r.Path)
}

// OpenAPI returns the description of the route table, in OpenAPI 3.1.
func OpenAPI() json.RawMessage { return openAPI() }

var openAPI func() json.RawMessage

// The description is of the table, and the table serves it.
func init() { openAPI = sync.OnceValue(describeRoutes) }

func describeRoutes() json.RawMessage {
	named, paths, all := object{}, map[string]object{}, descriptions()
	for _, r := range Routes() {
		d, found := all[r.Method+" "+r.Path]
		if !found {
			panic("no description of " + r.Method + " " + r.Path)
		}
		methods := []string{r.Method}
		if r.Method == anyMethod {
			methods = []string{http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete}
		}
		if paths[r.OpenAPIPath()] == nil {
			paths[r.OpenAPIPath()] = object{}
		}
		for _, method := range methods {
			paths[r.OpenAPIPath()][strings.ToLower(method)] = d.operation(method, r, named)
		}
	}
	var servers []object
	for _, prefix := range prefixes {
		servers = append(servers, object{"url": "/" + strings.TrimPrefix(prefix, "/")})
	}
	encoded, _ := strictjson.Marshal(object{ // it holds only maps, lists and text
		"openapi": "3.1.0", "info": object{"title": "Vouchsafe", "version": version.String(), "description": "A security token service for confidential computing."},
		"servers": servers, "paths": paths,
		"components": object{"schemas": named, "securitySchemes": object{"bearer": object{"type": "http", "scheme": "bearer"}}},
	})
	return encoded
}

var pathParameter, notInName = regexp.MustCompile(`\{(\w+)}`), regexp.MustCompile(`[^a-z0-9]+`)

func (d description) operation(method string, r Route, named object) object {
	in, out, text := schemas{named, true}, schemas{named, false}, object{"type": "string"}
	content := func(kind string, schema object) object { return object{kind: object{"schema": schema}} }
	parameters := []object{}
	for _, found := range pathParameter.FindAllStringSubmatch(r.OpenAPIPath(), -1) {
		parameters = append(parameters, object{"name": found[1], "in": "path", "required": true, "schema": text})
	}
	for _, name := range d.query {
		parameters = append(parameters, object{"name": name, "in": "query", "schema": text})
	}
	for _, name := range d.headers {
		parameters = append(parameters, object{"name": name, "in": "header", "schema": text})
	}
	success, refusal := object{"description": http.StatusText(r.status)}, out.of(api.Error{})
	switch answer := d.out.(type) {
	case nil:
	case media:
		success["content"] = object{string(answer): object{}}
	default:
		success["content"] = content("application/json", out.of(answer))
	}
	op := object{
		"operationId": strings.Trim(notInName.ReplaceAllString(strings.ToLower(method+r.OpenAPIPath()), "_"), "_"),
		"summary":     d.summary, "parameters": parameters, "x-vouchsafe-action": r.Action, "security": []object{{"bearer": []string{}}},
	}
	switch body := d.in.(type) {
	case nil:
	case form:
		op["requestBody"] = object{"content": content("application/x-www-form-urlencoded", in.of(members(body)))}
		refusal = out.of(members{"error": "", "error_description?": "", "code": "", "decision_id?": ""})
	default:
		op["requestBody"] = object{"content": content("application/json", in.of(body))}
	}
	if r.Action == Public || r.Action == Peer {
		op["security"] = []object{{}, {"bearer": []string{}}}
	}
	op["responses"] = object{fmt.Sprint(r.status): success, "default": object{"description": "A refusal, or a failure", "content": content("application/json", refusal)}}
	return op
}
