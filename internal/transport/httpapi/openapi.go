package httpapi

import (
	"encoding/json"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"

	"github.com/vouchsafe-sts/vouchsafe/internal/server/version"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// formFields is the sample of a request whose body is an OAuth form.
type formFields fields

// mediaType is the sample of a response that is not JSON.
type mediaType string

// oauthForm returns the sample of a form with the named fields, and those of the client's credentials.
func oauthForm(names ...string) formFields {
	form := formFields{"client_id?": "", "client_secret?": ""}
	for _, name := range names {
		form[name] = ""
	}
	return form
}

// OpenAPIPath returns a route's path as the description has it.
func (r Route) OpenAPIPath() string {
	wildcard := "{arn}"
	if r.Action == Public {
		wildcard = "{path}"
	}
	return strings.NewReplacer(":id", "{id}", "*", wildcard).Replace(r.Path)
}

// openAPI is not a [sync.OnceValue], which would be an initialization cycle: the table serves its own description.
var openAPI struct {
	once     sync.Once
	document json.RawMessage
}

// OpenAPI returns the description of the route table, in OpenAPI 3.1.
func OpenAPI() json.RawMessage {
	openAPI.once.Do(func() {
		openAPI.document, _ = strictjson.Marshal(describeAPI()) // maps, lists and text always encode
	})
	return openAPI.document
}

func describeAPI() object {
	namedSchemas := object{}
	paths := map[string]object{}
	for _, r := range Routes() {
		path := r.OpenAPIPath()
		if paths[path] == nil {
			paths[path] = object{}
		}
		for _, method := range r.describedMethods() {
			paths[path][strings.ToLower(method)] = r.describeOperation(method, namedSchemas)
		}
	}
	var servers []object
	for _, prefix := range prefixes {
		servers = append(servers, object{"url": "/" + strings.TrimPrefix(prefix, "/")})
	}
	return object{
		"openapi": "3.1.0",
		"info": object{
			"title":       "Vouchsafe",
			"version":     version.String(),
			"description": "A security token service for confidential computing.",
		},
		"servers": servers,
		"paths":   paths,
		"components": object{
			"schemas":         namedSchemas,
			"securitySchemes": object{"bearer": object{"type": "http", "scheme": "bearer"}},
		},
	}
}

func (r Route) describedMethods() []string {
	if r.Method != anyMethod {
		return []string{r.Method}
	}
	return []string{
		http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete,
	}
}

var (
	pathParameter   = regexp.MustCompile(`\{(\w+)}`)
	notAlphanumeric = regexp.MustCompile(`[^a-z0-9]+`)
)

// describeOperation adds the schemas of the types that it meets to namedSchemas.
func (r Route) describeOperation(method string, namedSchemas object) object {
	id := notAlphanumeric.ReplaceAllString(strings.ToLower(method+r.OpenAPIPath()), "_")
	operation := object{
		"operationId":        strings.Trim(id, "_"),
		"summary":            r.summary,
		"parameters":         r.describeParameters(),
		"security":           r.describeSecurity(),
		"responses":          r.describeResponses(schemaBuilder{named: namedSchemas}),
		"x-vouchsafe-action": r.Action,
	}
	if r.request != nil {
		operation["requestBody"] = r.describeRequest(schemaBuilder{named: namedSchemas, isInput: true})
	}
	return operation
}

func (r Route) describeParameters() []object {
	text := object{"type": "string"}
	parameters := []object{}
	for _, match := range pathParameter.FindAllStringSubmatch(r.OpenAPIPath(), -1) {
		parameters = append(parameters, object{"name": match[1], "in": "path", "required": true, "schema": text})
	}
	for _, name := range r.query {
		parameters = append(parameters, object{"name": name, "in": "query", "schema": text})
	}
	for _, name := range r.headers {
		parameters = append(parameters, object{"name": name, "in": "header", "schema": text})
	}
	return parameters
}

func (r Route) describeSecurity() []object {
	bearer := object{"bearer": []string{}}
	if r.Action == Public || r.Action == Peer {
		return []object{{}, bearer} // the empty alternative makes the token optional
	}
	return []object{bearer}
}

func (r Route) describeRequest(schemas schemaBuilder) object {
	if form, isForm := r.request.(formFields); isForm {
		return object{"content": content("application/x-www-form-urlencoded", schemas.ofSample(fields(form)))}
	}
	return object{"content": content("application/json", schemas.ofSample(r.request))}
}

func (r Route) describeResponses(schemas schemaBuilder) object {
	success := object{"description": http.StatusText(r.successStatus())}
	switch sample := r.response.(type) {
	case nil:
	case mediaType:
		success["content"] = object{string(sample): object{}}
	default:
		success["content"] = content("application/json", schemas.ofSample(sample))
	}

	var errorSample any = api.Error{}
	if _, isOAuth := r.request.(formFields); isOAuth {
		errorSample = fields{"error": "", "error_description?": "", "code": "", "decision_id?": ""}
	}
	failure := object{
		"description": "A refusal, or a failure",
		"content":     content("application/json", schemas.ofSample(errorSample)),
	}
	return object{strconv.Itoa(r.successStatus()): success, "default": failure}
}

func content(contentType string, schema object) object {
	return object{contentType: object{"schema": schema}}
}
