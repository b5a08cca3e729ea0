package iam

import (
	"cmp"
	"context"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// resolveReferences puts ids in place of the qualified names by which o refers to other objects.
func (c *checker) resolveReferences(o object) error {
	switch o := o.(type) {
	case *principal:
		return c.resolveGroups(o)
	case *apiKey:
		return c.resolveKeyHolder(o)
	case *binding:
		return c.resolveBinding(o)
	case *revocation:
		return c.resolveRevoked(o)
	default:
		return nil
	}
}

// mustResolve replaces a qualified name with its id. An object for which usable, if not nil,
// is false counts as missing, so that no later error gives its id away.
func (c *checker) mustResolve(k *Kind, field *string, usable func(object) bool) error {
	if !isQualified(*field) {
		return nil
	}
	id, err := c.t.resolve(c.by, k, *field)
	if err != nil {
		return err
	}
	if k == Roles && builtIn[id] != nil {
		*field = id
		return nil
	}
	found, err := c.t.load(k, id)
	if err != nil {
		return err
	}
	if found == nil || usable != nil && !usable(found.object) {
		return notFound(k, *field)
	}
	*field = id
	return nil
}

// ScopeAccount returns the account in which a binding's scope lies: "system" for the system's, and "" for no scope.
func ScopeAccount(text string) string {
	scope, err := parseScope(text)
	if err != nil {
		return ""
	}
	return cmp.Or(scope.Account, sts.SystemAccount)
}

func (c *checker) resolveBinding(b *binding) error {
	mayBind := func(given object) bool {
		account := *given.owner()
		return account == "" || account == b.AccountID || c.t.maySee(c.by, Roles, given)
	}
	if err := c.mustResolve(Roles, &b.RoleID, mayBind); err != nil {
		return err
	}
	return c.mustResolve(Principals, &b.PrincipalID, nil)
}

func (c *checker) resolveKeyHolder(key *apiKey) error {
	inAccount := func(holder object) bool { return *holder.owner() == key.AccountID }
	return c.mustResolve(Principals, &key.PrincipalID, inAccount)
}

// resolveNewKeyHolder resolves the principal of a new key before the key is authorized, since the
// key lies where its principal does. A principal that the caller may not see is as if it were not there.
func (r *Registry) resolveNewKeyHolder(ctx context.Context, by author, key *apiKey) error {
	if !isQualified(key.PrincipalID) {
		return nil
	}
	t, create := r.begin(ctx), APIKeys.Action("Create")
	holder, err := t.loadNamed(by, Principals, key.PrincipalID)
	if err != nil {
		return err
	}
	if holder != nil && (key.AccountID == "" || key.AccountID == *holder.object.owner()) {
		resolved := *key
		resolved.PrincipalID = holder.object.meta().ID
		if by.Can(create, r.directory.target(APIKeys, &resolved)) || t.maySee(by, Principals, holder.object) {
			*key = resolved
			return nil
		}
	}
	if _, err := r.service.AuthorizeAnywhere(ctx, by.Caller, create); err != nil {
		return err
	}
	return notFound(Principals, key.PrincipalID)
}

// resolveGroups looks only for groups of the principal's own account. Any other text stays
// as it is, since a principal's groups may be plain labels, such as "eng/ml".
func (c *checker) resolveGroups(p *principal) error {
	for i, text := range p.Groups {
		if !strings.HasPrefix(text, p.AccountID+"/") {
			continue
		}
		found, err := c.t.loadNamed(c.by, Principals, text)
		if err != nil {
			return err
		}
		group, exists := found.get().(*principal)
		if exists && group.Type == "group" {
			p.Groups[i] = group.ID
		}
	}
	return nil
}

// revokedKinds has the claims of a revocation whose value is an object's id.
var revokedKinds = map[string]*Kind{sts.ClaimPrincipal: Principals, sts.ClaimRole: Roles}

func (c *checker) resolveRevoked(r *revocation) error {
	k := revokedKinds[r.Claim]
	value, isText := r.Value.(string)
	if k == nil || !isText {
		return nil
	}
	value = strings.TrimSpace(value)
	if err := c.mustResolve(k, &value, nil); err != nil {
		return err
	}
	r.Value = value
	return nil
}
