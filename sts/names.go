package sts

import (
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// errNotFound is for a principal or role that a lookup did not find. Anyone may ask, so an
// ambiguous name gets the same answer as an unknown one, and that answer gives both causes.
func errNotFound(kind, given string) error {
	if strings.Contains(given, "/") {
		return api.Errorf(api.NotFound,
			"there is no %s %q, or the name is ambiguous because several have it; check it, or give the id",
			kind, given)
	}
	return api.Errorf(api.NotFound, "there is no %s %q", kind, given)
}
