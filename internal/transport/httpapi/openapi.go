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

func describeAPI() node {
	namedSchemas := node{}
	paths := map[string]node{}
	for _, r := range Routes() {
		path := r.OpenAPIPath()
		if paths[path] == nil {
			paths[path] = node{}
		}
		for _, method := range r.describedMethods() {
			paths[path][strings.ToLower(method)] = r.describeOperation(method, namedSchemas)
		}
	}
	var servers []node
	for _, prefix := range prefixes {
		servers = append(servers, node{"url": "/" + strings.TrimPrefix(prefix, "/")})
	}
	return node{
		"openapi": "3.1.0",
		"info": node{
			"title":       "Vouchsafe",
			"version":     version.String(),
			"description": "A security token service for confidential computing.",
		},
		"servers": servers,
		"paths":   paths,
		"components": node{
			"schemas":         namedSchemas,
			"securitySchemes": node{"bearer": node{"type": "http", "scheme": "bearer"}},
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
func (r Route) describeOperation(method string, namedSchemas node) node {
	id := notAlphanumeric.ReplaceAllString(strings.ToLower(method+r.OpenAPIPath()), "_")
	operation := node{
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

func (r Route) describeParameters() []node {
	text := node{"type": "string"}
	parameters := []node{}
	for _, match := range pathParameter.FindAllStringSubmatch(r.OpenAPIPath(), -1) {
		parameters = append(parameters, node{"name": match[1], "in": "path", "required": true, "schema": text})
	}
	for _, name := range r.query {
		parameters = append(parameters, node{"name": name, "in": "query", "schema": text})
	}
	for _, name := range r.headers {
		parameters = append(parameters, node{"name": name, "in": "header", "schema": text})
	}
	return parameters
}

func (r Route) describeSecurity() []node {
	bearer := node{"bearer": []string{}}
	if r.Action == Public || r.Action == Peer {
		return []node{{}, bearer} // the empty alternative makes the token optional
	}
	return []node{bearer}
}

func (r Route) describeRequest(schemas schemaBuilder) node {
	if form, isForm := r.request.(formFields); isForm {
		return node{"content": content("application/x-www-form-urlencoded", schemas.ofSample(fields(form)))}
	}
	return node{"content": content("application/json", schemas.ofSample(r.request))}
}

func (r Route) describeResponses(schemas schemaBuilder) node {
	success := node{"description": http.StatusText(r.successStatus())}
	switch sample := r.response.(type) {
	case nil:
	case mediaType:
		success["content"] = node{string(sample): node{}}
	default:
		success["content"] = content("application/json", schemas.ofSample(sample))
	}

	var errorSample any = api.Error{}
	if _, isOAuth := r.request.(formFields); isOAuth {
		errorSample = fields{"error": "", "error_description?": "", "code": "", "decision_id?": ""}
	}
	failure := node{
		"description": "A refusal, or a failure",
		"content":     content("application/json", schemas.ofSample(errorSample)),
	}
	return node{strconv.Itoa(r.successStatus()): success, "default": failure}
}

func content(contentType string, schema node) node {
	return node{contentType: node{"schema": schema}}
}
