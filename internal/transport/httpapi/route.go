package httpapi

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
)

// prefixes are where the table is served: bare, versioned, and behind a gateway that keeps its prefix.
var prefixes = []string{"", "/v1", "/api/iam"}

const anyMethod = "*"

// What a route needs, where that is not an action.
const (
	// Public routes need no credential, or take one that is no token.
	Public = "public"
	// Self routes need a token, and touch only that token or its principal.
	Self = "self"
	// Peer routes take only what another node of the cluster has sealed.
	Peer = "peer"
	// EachObject routes need, for each object that they touch, what its own route would.
	EachObject = "each object's own"
)

// A Route is a row of the route table.
type Route struct {
	Method string
	Path   string
	// Action is what the core requires of the caller, or one of the constants above.
	Action string

	handle handler
	spec
}

// A handler returns the body of its answer. [respond] lists the types that are not sent as JSON.
type handler = func(*request) (any, error)

// A spec says how a route is described in OpenAPI, and how it is served.
// The tests compare every real answer with the description.
type spec struct {
	summary string
	// request and response are samples of the bodies, or nil if there is none. See [schemaBuilder.ofSample].
	request  any
	response any
	// status is the status of success. Zero means 200.
	status int
	// query and headers are the names of optional parameters.
	query   []string
	headers []string

	// plansManifest marks a route that can take seconds, and so is admitted apart from the others.
	plansManifest bool
	// isBrief marks a route that is answered too soon to be worth canceling when its client leaves.
	isBrief bool
	// isRPC marks a route whose handler reads the body itself.
	isRPC bool
}

func (s spec) successStatus() int { return cmp.Or(s.status, http.StatusOK) }

// These make a row of the table for each method.
var (
	get        = routeMaker(http.MethodGet)
	post       = routeMaker(http.MethodPost)
	put        = routeMaker(http.MethodPut)
	patch      = routeMaker(http.MethodPatch)
	del        = routeMaker(http.MethodDelete)
	allMethods = routeMaker(anyMethod)
)

func routeMaker(method string) func(path, action string, handle handler, s spec) Route {
	return func(path, action string, handle handler, s spec) Route {
		return Route{Method: method, Path: path, Action: action, handle: handle, spec: s}
	}
}

// paths returns the route's path and, if its id may be a qualified name, the path that has one with a plain slash.
func (r Route) paths() []string {
	for _, kind := range object.Kinds() {
		_, item := objectPaths(kind)
		if kind.HasQualifiedNames() && strings.HasPrefix(r.Path, item) {
			return []string{r.Path, strings.Replace(r.Path, ":id", ":account/:id", 1)}
		}
	}
	return []string{r.Path}
}

// objectPaths returns the path of all objects of a kind, and the path of one.
func objectPaths(kind *object.Kind) (collection, item string) {
	collection = "/" + kind.Name + "s"
	if kind == object.Resources {
		return collection, collection + "/*" // an ARN has slashes
	}
	return collection, collection + "/:id"
}
