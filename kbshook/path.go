package kbshook

import (
	"errors"
	"regexp"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/arn"
)

// resourcePath admits only the names that a KBS does, and none that a server might clean or decode.
var resourcePath = regexp.MustCompile(`^/kbs/v0/resource/([\w-][\w.-]*)/([\w-][\w.-]*)/([\w-][\w.-]*)$`)

// ResourceARN maps /kbs/v0/resource/<repo>/<type>/<tag>, as it came on the wire,
// to arn:trustee::<repo>:kbs/<type>/<tag>. Any other path is refused, never cleaned.
func ResourceARN(escapedPath string) (arn.ARN, error) {
	segments := resourcePath.FindStringSubmatch(escapedPath)
	if segments == nil {
		return arn.ARN{}, errors.New("the path must be /kbs/v0/resource/<repository>/<type>/<tag>, " +
			"each of letters, digits and _ - . with no leading dot")
	}
	repository := segments[1]
	resourceType := segments[2]
	tag := segments[3]
	return arn.New(repository, "kbs/"+resourceType, tag)
}

// resourceName is the inverse of [ResourceARN]. It returns <repo>/<type>/<tag>.
func resourceName(resource arn.ARN) string {
	return resource.Account + "/" + strings.TrimPrefix(resource.Type, "kbs/") + "/" + resource.Name
}
