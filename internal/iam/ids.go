package iam

// This file says who may have an id, given that all accounts draw on the same ones.

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

func alreadyExists(k *Kind, id string) error {
	return api.Errorf(api.AlreadyExists, "%s %q already exists", k.Name, id)
}

// The versions of the UUIDs in derived ids.
const (
	derivedVersion = 5
	taggedVersion  = 8
)

// derivedID is the id that a manifest gives to an object without one.
func derivedID(k *Kind, identity ...string) string {
	return k.idPrefix + uuid.NewSHA1(uuid.Nil, fmt.Appendf(nil, "%q", identity)).String()
}

// accountTag returns the bytes with which a tagged id of an account begins.
func accountTag(account string) [6]byte {
	sum := sha256.Sum256([]byte(account))
	return [6]byte(sum[:6])
}

// taggedID is [derivedID] for an identity that the stored object will not show, such as a binding's
// qualified names. It begins with a tag of the account, so that whose it is can still be checked.
func taggedID(k *Kind, account string, identity ...string) string {
	id := uuid.NewHash(sha256.New(), uuid.Nil, fmt.Appendf(nil, "%q", identity), taggedVersion)
	tag := accountTag(account)
	copy(id[:], tag[:])
	return k.idPrefix + id.String()
}

// derivedForAnother reports whether a manifest could derive o's id, but not for o.
func derivedForAnother(k *Kind, o object) bool {
	id := o.meta().ID
	parsed, err := uuid.Parse(strings.TrimPrefix(id, k.idPrefix))
	if err != nil || id != k.idPrefix+parsed.String() {
		return false
	}
	b, isBinding := o.(*binding)
	switch {
	case isBinding && parsed.Version() == taggedVersion:
		return [6]byte(parsed[:6]) != accountTag(accountOf(o))
	case isBinding && id == derivedID(k, b.PrincipalID, b.RoleID, b.Scope):
		return false
	default:
		return parsed.Version() == derivedVersion && id != derivedID(k, accountOf(o), o.meta().Name)
	}
}

// checkNewID requires that a new object's id was never another account's, and that no other account's
// manifest would derive it. The server and its operator are exempt, so that root can always be made again.
func (t *transaction) checkNewID(by author, k *Kind, o object) error {
	if by.Authority == nil {
		return nil
	}
	id := o.meta().ID
	former, err := t.formerAccount(k, id)
	if err != nil {
		return err
	}
	if former == accountOf(o) {
		return nil
	}
	if former != "" {
		return errRetired(by, k, id, former)
	}
	isDerivable := slices.Contains([]*Kind{Principals, Roles, ReferenceSets, Bindings}, k)
	if !isDerivable || !derivedForAnother(k, o) {
		return nil
	}
	// An export has the ids of objects that were renamed since. The system's administrators may bring those.
	if by.Can(k.Action("Create"), sts.Target{ARN: sts.ObjectARN("", k.Name, id)}) {
		return nil
	}
	return invalid("the id %q has the form that manifests derive, and does not follow from this object; "+
		"leave it out, or choose another", id)
}

// errRetired tells a stranger only that the id is taken, in the words that a live object would get.
func errRetired(by author, k *Kind, id, former string) error {
	if !by.Can(k.Action("Get"), sts.Target{ARN: sts.ObjectARN(former, k.Name, id)}) {
		return alreadyExists(k, id)
	}
	return api.Errorf(api.AlreadyExists,
		"the id %q belonged to a deleted %s of account %q, and never passes to another account", id, k.Name, former)
}

// takeQualifiedID reads an id that is given as <account>/<name>. It puts o in that account, and keeps
// the name for [Meta.settleID]. Until then the name is o's id, if it has the form of one.
func takeQualifiedID(k *Kind, o object) error {
	m := o.meta()
	wanted, qualified := parseQualified(m.ID)
	if !qualified || !k.HasQualifiedNames() {
		return nil
	}
	if !idForm.MatchString(wanted.account) || wanted.name == "" {
		return checkID("id, unless it is <account>/<name>,", m.ID)
	}
	if *o.owner() != "" && *o.owner() != wanted.account {
		return invalid("the id %.200q is not in the object's account, %.200q", m.ID, *o.owner())
	}
	// The system's roles and reference sets have no account.
	if wanted.account != sts.SystemAccount || k == Principals || k == APIKeys {
		*o.owner() = wanted.account
	}
	m.qualifiedID, m.ID = m.ID, ""
	if idForm.MatchString(wanted.name) {
		m.ID = wanted.name
	}
	return nil
}

// chooseID gives an id to a new object whose id was given as <account>/<name>: the name itself if that is free,
// or else the id that a manifest would derive, or else a random one. claimed has ids that are as good as taken.
func (t *transaction) chooseID(k *Kind, o object, claimed map[reference]bool) (string, error) {
	wanted, _ := parseQualified(o.meta().qualifiedID)
	for _, id := range []string{wanted.name, derivedID(k, wanted.account, wanted.name)} {
		if !idForm.MatchString(id) || claimed[reference{k, id}] || k == Roles && builtIn[id] != nil {
			continue
		}
		existing, err := t.load(k, id)
		if err != nil {
			return "", err
		}
		former, err := t.formerAccount(k, id)
		if err != nil {
			return "", err
		}
		if existing == nil && cmp.Or(former, wanted.account) == wanted.account {
			return id, nil
		}
	}
	return k.idPrefix + uuid.NewString(), nil
}

// settleID gives the id to an object that asked for <account>/<name>. If the two differ,
// that name becomes the object's, since nothing else would let the qualified name find it.
func (m *Meta) settleID(id string) {
	wanted, _ := parseQualified(m.qualifiedID)
	m.ID = id
	if id == wanted.name {
		return
	}
	if m.Name != wanted.name {
		m.displacedName = m.Name
	}
	m.Name = wanted.name
}

// idWarnings tell whoever asked for <account>/<name> what the new object got in place of that id.
func (m *Meta) idWarnings(isNew bool) []string {
	wanted, qualified := parseQualified(m.qualifiedID)
	if !qualified || m.ID == wanted.name {
		return nil
	}
	var warnings []string
	if isNew {
		warnings = append(warnings, fmt.Sprintf(
			"%.200q is not available as an id, so it is the name, and the id is %q; "+
				"refer to it as %.200q, and in a policy's principal.id, .role or .groups by its id",
			wanted.name, m.ID, m.qualifiedID))
	}
	if m.displacedName != "" {
		warnings = append(warnings, fmt.Sprintf(
			"the name %.200q is not kept, since %.200q must find the object", m.displacedName, m.qualifiedID))
	}
	return warnings
}

// settleNewID is the step of creating an object that settles an id given as <account>/<name>.
func (r *Registry) settleNewID(t *transaction, by author, k *Kind, o object) error {
	m := o.meta()
	wanted, qualified := parseQualified(m.qualifiedID)
	if !qualified {
		return nil
	}
	matches, err := t.match(k, wanted)
	if err != nil {
		return err
	}
	if len(matches) > 0 {
		return alreadyExists(k, m.qualifiedID)
	}
	id, err := t.chooseID(k, o, nil)
	if err != nil {
		return err
	}
	m.settleID(id)
	return r.require(t, by, k, "Create", o) // a policy may test the id
}

// settleDeclaredIDs settles the ids that a manifest gives as <account>/<name>. Each means the object that
// has this qualified name, or else a new one.
func (r *Registry) settleDeclaredIDs(t *transaction, by author, all []declared) error {
	// claimed has each object by its id, and by the qualified names that will find it.
	claimed := map[reference]bool{}
	for _, d := range all {
		if d.object.meta().qualifiedID == "" {
			claimed[d.reference] = true
			claimed[reference{d.kind, qualifiedName{accountOf(d.object), d.id}.String()}] = true
			claimed[reference{d.kind, nameOf(d.object).String()}] = true
		}
	}
	for i, d := range all {
		if d.object.meta().qualifiedID == "" {
			continue
		}
		id, err := r.declaredID(t, by, d, claimed)
		if err != nil {
			return at(d.place, err)
		}
		if claimed[reference{d.kind, id}] {
			return at(d.place, errDeclaredTwice(d))
		}
		d.object.meta().settleID(id)
		all[i].id = id
		claimed[all[i].reference] = true
	}
	return nil
}

func (r *Registry) declaredID(t *transaction, by author, d declared, claimed map[reference]bool) (string, error) {
	k, m := d.kind, d.object.meta()
	existing, err := t.loadNamed(by, k, m.qualifiedID)
	if err != nil {
		return "", err
	}
	if existing != nil {
		mayUpdate := by.Authority == nil || by.Can(k.Action("Update"), r.directory.target(k, existing.object))
		if mayUpdate || t.maySee(by, k, existing.object) {
			return existing.object.meta().ID, nil
		}
	}
	// Whether the name is in use is only for those who may create such an object.
	m.CreatedBy = by.principal
	if err := r.require(t, by, k, "Create", d.object); err != nil {
		return "", err
	}
	wanted, _ := parseQualified(m.qualifiedID)
	matches, err := t.match(k, wanted)
	if err != nil {
		return "", err
	}
	if len(matches) > 0 {
		return "", alreadyExists(k, m.qualifiedID)
	}
	if claimed[d.reference] {
		return "", errDeclaredTwice(d)
	}
	return t.chooseID(k, d.object, claimed)
}

func errDeclaredTwice(d declared) error {
	return invalid("%s %.200q is declared twice, also by its id or its name", d.kind.Name, d.id)
}
