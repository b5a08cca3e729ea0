package servertest

import (
	"bytes"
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

// closedDescription is the server's own, but takes no member that it does not name.
var closedDescription = sync.OnceValue(func() *openapi3.T {
	closed := bytes.ReplaceAll(httpapi.OpenAPI(), []byte(`"properties":{"`), []byte(`"additionalProperties":false,"properties":{"`))
	closed = bytes.ReplaceAll(closed, []byte(`"Any JSON value"`), []byte(`"", "nullable": true`)) // this library reads an open schema as in 3.0
	return testkit.Must(openapi3.NewLoader().LoadFromData(closed))
})

var routePatterns = sync.OnceValue(func() map[string]*regexp.Regexp {
	patterns := map[string]*regexp.Regexp{}
	for _, r := range httpapi.Routes() {
		patterns[r.OpenAPIPath()] = regexp.MustCompile("^(/v1|/api/iam)?" + strings.NewReplacer(":id", "[^/]+", "*", ".+").Replace(r.Path) + "$")
	}
	return patterns
})

// disagreement says how an answer differs from the OpenAPI description, or returns nil.
func disagreement(req *http.Request, a Answer) error {
	var operation *openapi3.Operation
	for path, pattern := range routePatterns() {
		if found := closedDescription().Paths.Value(path).GetOperation(req.Method); found != nil && pattern.MatchString(req.URL.EscapedPath()) {
			operation = found
		}
	}
	if operation == nil || req.Method == http.MethodHead {
		return nil
	}
	described := operation.Responses.Status(a.Status)
	if a.Status >= http.StatusBadRequest {
		described = operation.Responses.Default()
	} else if described == nil {
		return fmt.Errorf("the status %d is not described", a.Status)
	}
	content := described.Value.Content.Get(a.Header.Get("Content-Type"))
	if (content == nil) != (a.Raw == "") {
		return fmt.Errorf("a body of type %q is not as described", a.Header.Get("Content-Type"))
	} else if content == nil || content.Schema == nil {
		return nil
	}
	var body any
	if err := json.Unmarshal([]byte(a.Raw), &body); err != nil {
		return err
	}
	return content.Schema.Value.VisitJSON(body)
}
