package object

// The actions that no [Kind.Action] gives.
const (
	// ActionGetSecret is about the resource's own ARN, as a key's release is.
	ActionGetSecret    = "secret:Get"
	ActionPutSecret    = "iam:PutSecret"
	ActionDeleteSecret = "iam:DeleteSecret"
	// ActionResetPassword sets another principal's password, or removes its second factor.
	ActionResetPassword = "iam:ResetPassword"
)

// GivingActions returns the actions whose author must have the rights that the change gives.
func GivingActions() []string {
	actions := []string{ActionResetPassword, APIKeys.Action("Rotate"), Bindings.Action("Delete")}
	for _, k := range []*Kind{Principals, Roles, Resources, Bindings, APIKeys} {
		actions = append(actions, k.Action("Create"), k.Action("Update"))
	}
	return actions
}
