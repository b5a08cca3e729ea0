package iam

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Resolve returns the id that text, an id or a qualified name, stands for. It authorizes nothing.
//
// A name that no object has comes back as it is, and so is no object's id. So does one that several
// objects have, unless the caller may see them: then it is an error. authority is nil for a stranger.
func (r *Registry) Resolve(ctx context.Context, authority *sts.Authority, k *Kind, text string) (string, error) {
	if authority == nil {
		return r.begin(ctx).resolveFor(func(object) bool { return false }, k, text)
	}
	return r.begin(ctx).resolve(author{Authority: authority}, k, text)
}

// resolve is [Registry.Resolve] as this transaction has the objects.
func (t *transaction) resolve(by author, k *Kind, text string) (string, error) {
	maySee := func(o object) bool {
		return by.Authority == nil || by.Can(k.Action("Get"), t.directory.target(k, o))
	}
	return t.resolveFor(maySee, k, text)
}

func (t *transaction) resolveFor(maySee func(object) bool, k *Kind, text string) (string, error) {
	wanted, isQualified := parseQualified(text)
	if !isQualified || !k.HasQualifiedNames() {
		return text, nil
	}
	matches, err := t.match(k, wanted)
	if err != nil {
		return "", err
	}
	if len(matches) == 1 {
		return matches[0].meta().ID, nil
	}
	var seen []string
	for _, o := range matches {
		if maySee(o) {
			seen = append(seen, o.meta().ID)
		}
	}
	// To one who sees only one of them, the error would tell of the others.
	if len(seen) < 2 {
		return text, nil
	}
	return "", api.Errorf(api.InvalidRequest,
		"the name %.200q is ambiguous: several %ss have it, such as %q and %q; give an id, or rename one",
		text, k.Name, seen[0], seen[1])
}

// mostMatches bounds the work on a name that very many objects share.
const mostMatches = 32

// match returns the account's object with this id, or else those with this name, in the order of their ids.
func (t *transaction) match(k *Kind, wanted qualifiedName) ([]object, error) {
	if k == Roles && wanted.account == sts.SystemAccount && builtIn[wanted.name] != nil {
		return []object{builtIn[wanted.name].role}, nil
	}
	withID, err := t.load(k, wanted.name)
	if err != nil {
		return nil, err
	}
	if withID != nil && accountOf(withID.object) == wanted.account {
		return []object{withID.object}, nil
	}
	ids, err := t.idsNamed(k, wanted)
	if err != nil {
		return nil, err
	}
	var matches []object
	for _, id := range ids {
		found, err := t.load(k, id)
		if err != nil {
			return nil, err
		}
		// This transaction may have renamed or deleted it.
		if found != nil && nameOf(found.object) == wanted {
			matches = append(matches, found.object)
		}
		if len(matches) == mostMatches {
			break
		}
	}
	return matches, nil
}

// idsNamed returns the ids that have a name in the directory, or that this transaction has given it.
func (t *transaction) idsNamed(k *Kind, wanted qualifiedName) ([]string, error) {
	// Another node may just have acknowledged a change that this one has yet to see.
	head, err := t.store.Get(t.ctx, headKey)
	if err != nil {
		return nil, err
	}
	if err := t.directory.await(t.ctx, head.Revision); err != nil {
		return nil, err
	}
	var ids []string
	t.directory.read(func(v *view) { ids = slices.Clone(v.names[k].byName[wanted]) })
	if t.named != nil {
		ids = append(ids, t.named[k].byName[wanted]...)
	}
	slices.Sort(ids)
	return slices.Compact(ids), nil
}

// noteName lets later objects of this transaction refer to o by its name.
func (t *transaction) noteName(k *Kind, o object) {
	if !k.HasQualifiedNames() {
		return
	}
	if t.named == nil {
		t.named = newNameIndexes()
	}
	t.named[k].put(o.meta().ID, nameOf(o))
}

// resolveReferences puts ids in place of the qualified names by which o refers to other objects.
func (c *checker) resolveReferences(o object) error {
	switch o := o.(type) {
	case *principal:
		return c.resolveGroups(o)
	case *apiKey:
		return c.resolveKeyHolder(o)
	case *binding:
		if err := c.mustResolve(Roles, &o.RoleID, func(found object) bool { return c.mayBind(o, found) }); err != nil {
			return err
		}
		return c.mustResolve(Principals, &o.PrincipalID, nil)
	case *revocation:
		return c.resolveRevoked(o)
	default:
		return nil
	}
}

// mustResolve replaces a qualified name with its id. An object for which usable, if not nil,
// is false counts as missing, so that no later error gives its id away.
func (c *checker) mustResolve(k *Kind, field *string, usable func(object) bool) error {
	if _, isQualified := parseQualified(*field); !isQualified {
		return nil
	}
	id, err := c.t.resolve(c.by, k, *field)
	if err != nil {
		return err
	}
	found, err := c.t.load(k, id)
	if err != nil {
		return err
	}
	isBuiltIn := k == Roles && builtIn[id] != nil
	if !isBuiltIn && (found == nil || usable != nil && !usable(found.object)) {
		return notFound(k, *field)
	}
	*field = id
	return nil
}

// mayBind reports whether a role is the system's, the binding's account's, or one that the author may see.
func (c *checker) mayBind(b *binding, given object) bool {
	if account := *given.owner(); account == "" || account == b.AccountID {
		return true
	}
	return c.by.Authority == nil || c.by.Can(Roles.Action("Get"), c.t.directory.target(Roles, given))
}

func (c *checker) resolveKeyHolder(key *apiKey) error {
	inAccount := func(holder object) bool { return *holder.owner() == key.AccountID }
	return c.mustResolve(Principals, &key.PrincipalID, inAccount)
}

// resolveGroups looks only in the principal's own account. Any other text stays as it is:
// a principal's groups may be plain labels, such as "eng/ml".
func (c *checker) resolveGroups(p *principal) error {
	for i, text := range p.Groups {
		if !strings.HasPrefix(text, p.AccountID+"/") {
			continue
		}
		id, err := c.t.resolve(c.by, Principals, text)
		if err != nil {
			return err
		}
		p.Groups[i] = id
	}
	return nil
}

func (c *checker) resolveRevoked(r *revocation) error {
	k := map[string]*Kind{sts.ClaimPrincipal: Principals, sts.ClaimRole: Roles}[r.Claim]
	value, isText := r.Value.(string)
	if k == nil || !isText {
		return nil
	}
	value = strings.TrimSpace(value)
	err := c.mustResolve(k, &value, nil)
	r.Value = value
	return err
}

// IsNotFound reports whether a refusal says that this id or name, and no other, was not found.
func IsNotFound(err error, k *Kind, text string) bool {
	refusal, isRefusal := errors.AsType[*api.Error](err)
	if !isRefusal || refusal.Code != api.NotFound {
		return false
	}
	return strings.HasPrefix(refusal.Message, notFound(k, text).Error())
}
