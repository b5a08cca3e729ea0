package iam

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Recovery is the registry for its operator, who has stopped the server and holds the master key. It authorizes nothing, and audits all.
type Recovery struct{ *Registry }

// operator is no id that a principal can have.
var operator = author{principal: "(operator)"}

// Note records something that the operator did, and that is no change to an object.
func (g Recovery) Note(action, resource string) error {
	r := sts.NewRecord("change", sts.Caller{}, g.now())
	r.Caller, r.Action, r.Resource, r.Allowed = operator.principal, action, resource, true
	return g.auditor.Write(r)
}

// Read returns one object, or with no id all of a kind.
func (g Recovery) Read(ctx context.Context, k *Kind, id string) (objects []json.RawMessage, err error) {
	if err := g.Note(k.Action(map[bool]string{true: "List", false: "Get"}[id == ""]), id); err != nil {
		return nil, err
	}
	if id != "" {
		s, err := g.begin(ctx).loadNamed(operator, k, id)
		if s == nil {
			return nil, cmp.Or(err, notFound(k, id))
		}
		return []json.RawMessage{s.JSON}, nil
	}
	for s, err := range g.inAccount(ctx, k, "", "") {
		if err != nil {
			return nil, err
		}
		objects = append(objects, s.JSON)
	}
	return objects, nil
}

// Check reads every object, and returns how many there are of each kind and what is wrong.
func (g Recovery) Check(ctx context.Context) (counts map[string]int, faults []string, err error) {
	t, counts := g.begin(ctx), map[string]int{}
	for _, k := range Kinds() {
		for s, err := range g.inAccount(ctx, k, "", "") {
			if err != nil {
				return nil, nil, err
			}
			counts[k.Name]++
			for _, fault := range g.faultsOf(t, s) {
				faults = append(faults, fmt.Sprintf("%s %q: %v", k.Name, s.object.meta().ID, fault))
			}
		}
	}
	if err := t.checkAnAdministratorRemains(); api.CodeOf(err) == api.InUse {
		faults = append(faults, "no administrator of the system can sign in")
	} else if err != nil {
		return nil, nil, err
	}
	return counts, faults, nil
}

func (g Recovery) faultsOf(t *transaction, s *stored) (faults []error) {
	_, err := s.enter()
	faults = append(faults, err)
	if s.Hidden.Secret != nil {
		_, err := g.sealer.Open(s.Hidden.Secret, "secret "+s.object.meta().ID)
		faults = append(faults, err)
	}
	for _, key := range s.Indexes {
		needed := []string{key}
		if parts := strings.SplitN(key, "/", 4); parts[0] == "use" && (parts[1] != Roles.Name || builtIn[parts[2]] == nil) {
			id, _ := url.PathUnescape(parts[2]) // a damaged id is then missing
			needed = append(needed, objectPrefix+parts[1]+"/"+id)
		}
		for _, key := range needed {
			if item, err := t.get(key); item.Revision == 0 {
				faults = append(faults, cmp.Or(err, fmt.Errorf("%s is missing", key)))
			}
		}
	}
	return slices.DeleteFunc(faults, func(err error) bool { return err == nil })
}

// NewRootKey makes root an administrator again, with a new key in place of its first, and ends its tokens.
func (g Recovery) NewRootKey(ctx context.Context, keep func(secret string) error) error {
	err := g.transact(ctx, func(t *transaction) error {
		if existing, err := t.load(Principals, RootID); err != nil || existing != nil && *existing.object.owner() != sts.SystemAccount {
			return cmp.Or(err, error(api.Errorf(api.InUse, "root was deleted, and a tenant now has a principal of that id; reset another administrator's password")))
		}
		return cmp.Or(t.endTokens(operator, RootID, "", "the operator made a new root key"), t.freeRoot(), t.makeRoot(operator, keep))
	})
	return err
}

// freeRoot deletes the bindings that could deny root anything.
func (t *transaction) freeRoot() error {
	var bindings []sts.Binding
	t.directory.read(func(v *view) {
		if root := v.principals[RootID]; root != nil {
			bindings = v.everBound(root)
		}
	})
	for _, b := range bindings {
		s, err := t.load(Bindings, b.ID)
		if err == nil && s != nil && b.Role.Access.HasDeny() {
			err = t.delete(operator, Bindings, s)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// ChangeCredentials changes those of any person.
func (g Recovery) ChangeCredentials(ctx context.Context, id string, change CredentialChange) error {
	return g.changeCredentials(ctx, change, func(t *transaction) (*stored, author, error) {
		s, err := t.loadNamed(operator, Principals, id)
		if s == nil {
			err = cmp.Or(err, notFound(Principals, id))
		}
		return s, operator, err
	})
}

// EndTokens ends all that a principal has been issued.
func (g Recovery) EndTokens(ctx context.Context, id string) error {
	err := g.transact(ctx, func(t *transaction) error {
		s, err := t.loadNamed(operator, Principals, id)
		if s == nil {
			return cmp.Or(err, notFound(Principals, id))
		}
		return t.endTokens(operator, s.object.meta().ID, "", "the operator ended them")
	})
	return err
}

// ClearGuardrails removes those of an account, or of the system.
func (g Recovery) ClearGuardrails(ctx context.Context, id string) error {
	err := g.transact(ctx, func(t *transaction) error {
		old, err := t.load(Accounts, id)
		if old == nil {
			return cmp.Or(err, notFound(Accounts, id))
		}
		_, err = t.save(operator, Accounts, &account{Meta: *old.object.meta()}, old, nil)
		return err
	})
	return err
}
