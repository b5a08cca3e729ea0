package servertest

import (
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync"

	"github.com/getkin/kin-openapi/openapi3"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/httpapi"
)

// strictDescription is the server's own OpenAPI description, changed to refuse any field that it does not name.
var strictDescription = sync.OnceValue(func() *openapi3.T {
	text := strings.NewReplacer(
		`"properties":{"`, `"additionalProperties":false,"properties":{"`,
		// This library reads an open schema as OpenAPI 3.0 does, where it excludes null.
		`"Any JSON value"`, `"", "nullable": true`,
	).Replace(string(httpapi.OpenAPI()))
	return testkit.Must(openapi3.NewLoader().LoadFromData([]byte(text)))
})

// routePatterns has, for each path of the description, the paths of requests that it matches.
var routePatterns = sync.OnceValue(func() map[string]*regexp.Regexp {
	wildcards := strings.NewReplacer(":id", "[^/]+", "*", ".+")
	patterns := map[string]*regexp.Regexp{}
	for _, r := range httpapi.Routes() {
		patterns[r.OpenAPIPath()] = regexp.MustCompile("^(/v1|/api/iam)?" + wildcards.Replace(r.Path) + "$")
	}
	return patterns
})

// findOperation returns nil for a request that the description does not cover.
func findOperation(req *http.Request) *openapi3.Operation {
	for path, pattern := range routePatterns() {
		operation := strictDescription().Paths.Value(path).GetOperation(req.Method)
		if operation != nil && pattern.MatchString(req.URL.EscapedPath()) {
			return operation
		}
	}
	return nil
}

// checkAgainstOpenAPI says how an answer differs from the OpenAPI description, or returns nil.
func checkAgainstOpenAPI(req *http.Request, a Answer) error {
	operation := findOperation(req)
	if operation == nil || req.Method == http.MethodHead {
		return nil
	}
	described := operation.Responses.Status(a.Status)
	if a.Status >= http.StatusBadRequest {
		described = operation.Responses.Default()
	}
	if described == nil {
		return fmt.Errorf("the status %d is not described", a.Status)
	}
	content := described.Value.Content.Get(a.Header.Get("Content-Type"))
	wantsBody := content != nil
	hasBody := a.Raw != ""
	if hasBody != wantsBody {
		return fmt.Errorf("a body of type %q is not as described", a.Header.Get("Content-Type"))
	}
	if !wantsBody || content.Schema == nil {
		return nil
	}
	var body any
	if err := json.Unmarshal([]byte(a.Raw), &body); err != nil {
		return err
	}
	return content.Schema.Value.VisitJSON(body)
}
