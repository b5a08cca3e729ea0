package kbshook

import (
	"errors"
	"regexp"

	"github.com/vouchsafe-sts/vouchsafe/arn"
)

// resourcePath admits only the names that a KBS does, and none that a server might clean or decode.
var resourcePath = regexp.MustCompile(`^/kbs/v0/resource/([\w-][\w.-]*)/([\w-][\w.-]*)/([\w-][\w.-]*)$`)

// ResourceARN maps /kbs/v0/resource/<repo>/<type>/<tag>, as it came on the wire,
// to arn:trustee::<repo>:kbs/<type>/<tag>. Any other path is refused, never cleaned.
func ResourceARN(escapedPath string) (arn.ARN, error) {
	segments := resourcePath.FindStringSubmatch(escapedPath)
	if segments == nil {
		return arn.ARN{}, errors.New("the path must be /kbs/v0/resource/<repository>/<type>/<tag>, each of letters, digits and _ - . with no leading dot")
	}
	return arn.New(segments[1], "kbs/"+segments[2], segments[3])
}

var prefixForm = regexp.MustCompile(`^(/[\w-][\w.-]*)*$`)
