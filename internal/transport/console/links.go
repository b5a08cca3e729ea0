package console

import (
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
)

// link returns a page's relative URL. The arguments are names and values in turn, and empty values are left out.
func link(page string, arguments ...string) string {
	query := url.Values{}
	for pair := range slices.Chunk(arguments, 2) {
		if value := pair[1]; value != "" {
			query.Set(pair[0], value)
		}
	}
	if len(query) == 0 {
		return "./" + page
	}
	return "./" + page + "?" + query.Encode()
}

func objectLink(kind, id string) string {
	return link("object", "kind", kind, "id", id)
}

// arnLink returns the link to the object that an ARN stands for, or "".
func arnLink(resource string) string {
	// An ARN has four parts, and then a path that may itself contain colons.
	const pathIndex = 4
	parts := strings.SplitN(resource, ":", pathIndex+1)
	if len(parts) <= pathIndex || parts[0] != "arn" {
		return ""
	}
	objectPath, isObject := strings.CutPrefix(parts[pathIndex], "iam/")
	if !isObject {
		return objectLink(object.Resources.Name, resource)
	}
	kind, id, _ := strings.Cut(objectPath, "/")
	if kind == object.Resources.Name {
		// This ARN stands for the registration of a resource, whose id is the resource's own ARN.
		parts[pathIndex] = id
		return objectLink(kind, strings.Join(parts, ":"))
	}
	if object.KindNamed(kind) == nil {
		return ""
	}
	return objectLink(kind, id)
}

// pageLinks returns the links to the next and the first page of a list. Each is "" where there is no such page
// to go to.
func (r *request) pageLinks(nextToken string) (next, first string) {
	query := maps.Clone(r.form)
	if r.param("page_token") != "" {
		query.Del("page_token")
		first = "./" + r.pageName + "?" + query.Encode()
	}
	if nextToken != "" {
		query.Set("page_token", nextToken)
		next = "./" + r.pageName + "?" + query.Encode()
	}
	return next, first
}
