package sts

import (
	"cmp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	maxName            = 256
	maxAssumeContext   = 4 << 10
	maxEvaluateContext = 64 << 10
	maxBatch           = 1000
	maxExplained       = 100
)

// checkText refuses text that is long or does not print. It does not quote it: a
// token in the wrong field must not reach a log.
func checkText(field, value string, limit int) error {
	switch {
	case len(value) > limit:
		return api.Errorf(api.LimitExceeded, "%s has %d bytes, and the limit is %d", field, len(value), limit)
	case !utf8.ValidString(value) || strings.ContainsFunc(value, func(r rune) bool { return (r < ' ' || r > '~') && !unicode.IsPrint(r) }):
		return api.Errorf(api.InvalidRequest, "%s holds a character that does not print", field)
	default:
		return nil
	}
}

func required(field, value string) error {
	if value == "" {
		return api.Errorf(api.InvalidRequest, "%s is required", field)
	}
	return nil
}

// checkAction refuses what an Allow's pattern could cover while a Deny's name does not.
func checkAction(field, action string) error {
	if strings.ContainsAny(action, "* ") {
		return api.Errorf(api.InvalidRequest, "%s must be the name of one action, with no * or space", field)
	}
	return cmp.Or(required(field, action), checkText(field, action, maxName))
}

func checkContext(context map[string]any, limit int) error {
	if size := strictjson.Size(context); size > limit {
		return api.Errorf(api.LimitExceeded, "context has %d bytes, and the limit is %d (%d KiB)", size, limit, limit>>10)
	}
	return nil
}

// An access is an [api.Access] that is well formed.
type access struct {
	api.Access

	arn   arn.ARN // zero for an opaque name
	about string  // see [Target]
	// ownContext is set for an item of a batch that does not take the batch's.
	ownContext bool
}

func (a access) liesIn(scope Scope, project string) bool {
	return scope.Contains(Scope{a.arn.Account, project, a.Resource}) || a.about != "" && scope.ARN == a.about
}

func checkAccess(given api.Access) (access, error) {
	a := access{Access: given}
	if err := cmp.Or(checkAction("action", a.Action), required("resource", a.Resource), checkContext(a.Context, maxEvaluateContext)); err != nil {
		return a, err
	}
	if !arn.Is(a.Resource) {
		return a, checkText("resource", a.Resource, arn.MaxLength)
	}
	var err error
	if a.arn, err = arn.Parse(a.Resource); err != nil {
		return a, api.Errorf(api.InvalidRequest, "resource: %v", err)
	}
	return a, nil
}
