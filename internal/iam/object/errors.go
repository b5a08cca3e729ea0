package object

import (
	"cmp"
	"errors"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Invalid returns the refusal of a malformed request.
func Invalid(format string, args ...any) error {
	return api.Errorf(api.InvalidRequest, format, args...)
}

// NotFound is the same for an object that is missing and for one that the caller may not see.
func NotFound(k *Kind, id string) error {
	return api.Errorf(api.NotFound, "there is no %s %.200q that you may see", k.Name, id)
}

// AlreadyExists returns the refusal of an id that is taken.
func AlreadyExists(k *Kind, id string) error {
	return api.Errorf(api.AlreadyExists, "%s %q already exists", k.Name, id)
}

// MovesError returns the refusal to move an object out of its account.
func MovesError(account string) error {
	return Invalid("the object belongs to %q, and never moves to another account", cmp.Or(account, sts.SystemAccount))
}

var (
	// ErrSystemAccount refuses to create or delete the system's account, or to put an object in it.
	ErrSystemAccount = Invalid("the account %q is reserved", sts.SystemAccount)
	// ErrIDChanges refuses an update with another id than its target's.
	ErrIDChanges = Invalid("the id in the body is not the one in the path; an id never changes")
)

// IsNotFound reports whether a refusal says that this id or name, and no other, was not found.
func IsNotFound(err error, k *Kind, text string) bool {
	refusal, isRefusal := errors.AsType[*api.Error](err)
	if !isRefusal || refusal.Code != api.NotFound {
		return false
	}
	return strings.HasPrefix(refusal.Message, NotFound(k, text).Error())
}
