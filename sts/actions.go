package sts

import "github.com/vouchsafe-sts/vouchsafe/arn"

// Actions of the service itself.
const (
	// ActionAssertEnv, on a role's ARN, makes a caller's bare claims count for that role.
	ActionAssertEnv = "sts:AssertEnv"
	// ActionRelayAttestation, on a role's ARN, marks a key broker: one that encrypts what it
	// releases to the TEE's key, so that a young token of an issuer counts as fresh from it.
	ActionRelayAttestation = "sts:RelayAttestation"
	// ActionIntrospect, on a principal's ARN, shows that principal's tokens.
	ActionIntrospect = "sts:IntrospectToken"
	// ActionRevokeToken, on a principal's ARN, revokes them.
	ActionRevokeToken = "sts:RevokeToken"
	// ActionRegister lets a key broker register an ARN on its first use.
	ActionRegister = "iam:RegisterResource"
	// ActionEvaluatePrincipal, on a resource, lets a service ask what any principal may do with it.
	ActionEvaluatePrincipal = "sts:EvaluatePrincipal"
	// ActionGrantAccess lets a principal give, within its scope, any action that is not Vouchsafe's own,
	// without having permission for that action itself.
	ActionGrantAccess = "iam:GrantAccess"
	// ActionEvaluate, on a resource, lets a key broker ask, where [Config.RequireBrokerAuth] is set.
	ActionEvaluate = "sts:Evaluate"
)

// A Target is the object of one of Vouchsafe's own actions.
type Target struct {
	ARN arn.ARN
	// About is the ARN of the resource that the object describes, if any. A scope of that ARN contains it.
	About string
	// Facts are what policies and scopes see of the object. It may be nil, and its Policy plays no part.
	Facts *Resource
}

// ResourceTarget is what administering an ARN is about. facts is nil if it is not registered.
func ResourceTarget(name arn.ARN, facts *Resource) Target {
	return Target{ARN: ObjectARN(name.Account, "resource/"+name.Type, name.Name), About: name.String(), Facts: facts}
}

func roleTarget(role *Role) Target {
	return Target{ARN: ObjectARN(role.Account, "role", role.ID)}
}

// principalTarget is the target of an action on a token's principal.
func (s *Service) principalTarget(t *token) Target {
	target := Target{ARN: ObjectARN(t.Tenant, "principal", t.Subject)}
	// If this lookup fails, so does that of the decision which the target is for.
	objects, err := s.lookup(Query{Principal: t.Subject})
	if err == nil && objects.Principal != nil {
		target.Facts = &Resource{Project: objects.Principal.Project}
	}
	return target
}
