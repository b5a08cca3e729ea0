package rules

import (
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
)

// kindRules are the rules of one kind that need other objects, or the author.
// The methods take the object, and the one that it replaces, from the [Checker].
type kindRules interface {
	// resolveNames puts ids in place of the qualified names by which the object refers to others.
	resolveNames(*Checker) error
	// check follows [object.Object.Validate]. It checks the object against others, and notes which it uses.
	check(*Checker) error
	// compile follows the compiling of the object's policies. It is for anything else that decisions need compiled.
	compile(*Checker) error
	// checkAuthor requires that the author has whatever rights it gives or takes by saving or deleting the object.
	checkAuthor(*Checker) error
}

// rulesOf returns the rules of an object's kind.
func rulesOf(o object.Object) kindRules {
	switch o := o.(type) {
	case *object.Account:
		return accountRules{Account: o}
	case *object.ReferenceSet:
		return setRules{ReferenceSet: o}
	case *object.Principal:
		return principalRules{Principal: o}
	case *object.Role:
		return roleRules{Role: o}
	case *object.Resource:
		return resourceRules{Resource: o}
	case *object.Binding:
		return bindingRules{Binding: o}
	case *object.APIKey:
		return keyRules{APIKey: o}
	case *object.Revocation:
		return revocationRules{Revocation: o}
	default:
		return noRules{}
	}
}

// noRules is embedded in each kind's rules, for the steps that the kind does not need.
type noRules struct{}

func (noRules) resolveNames(*Checker) error { return nil }
func (noRules) check(*Checker) error        { return nil }
func (noRules) compile(*Checker) error      { return nil }
func (noRules) checkAuthor(*Checker) error  { return nil }
