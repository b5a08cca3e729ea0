package policyengine

// sources says where the values that a part of an expression reads come from, and so who can choose them.
type sources uint16

const (
	// fromRequest marks the request, its claims and its session.
	fromRequest sources = 1 << iota
	// fromResourceName marks the resource's ARN, type and name.
	fromResourceName
	// fromResourceAccount marks the account in that ARN.
	fromResourceAccount
	// fromRegistration marks what the resource's owner has stored about it.
	fromRegistration
	// fromPrincipal marks any field of the principal.
	fromPrincipal
	// fromProfile marks the fields that the principal's own account fills in as it likes.
	fromProfile
	// fromChosenID marks principal.id and principal.role, which an account chooses among the free ids.
	fromChosenID
	// fromSignIn marks principal.authenticated.
	fromSignIn
	// fromHex marks a claim that is hex text.
	fromHex

	// fromCaller is all that the caller chooses. Comparing with such a value neither pins nor names anything.
	fromCaller = fromRequest | fromResourceName | fromResourceAccount
	// fromProfileOrSignIn is all that is absent unless an [admission] has seesProfile.
	fromProfileOrSignIn = fromProfile | fromSignIn

	allSources = ^sources(0)
)

// has reports whether s includes any of some.
func (s sources) has(some sources) bool { return s&some != 0 }
