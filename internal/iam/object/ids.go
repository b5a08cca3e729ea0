package object

import (
	"crypto/sha256"
	"fmt"
	"regexp"
	"strings"

	"github.com/google/uuid"

	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// All accounts draw on the same ids. This file has the forms of ids, and of the names that stand for them.

var idForm = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._@-]{0,127}$`)

// IsID reports whether text has the form of an id.
func IsID(text string) bool { return idForm.MatchString(text) }

// CheckID returns why a field's value is no id, or nil.
func CheckID(field, id string) error {
	if !idForm.MatchString(id) {
		return Invalid("%s must be 1 to 128 letters, digits and . _ @ -, beginning with a letter or digit", field)
	}
	return nil
}

// CheckAccountID returns why no account can have an id, or nil.
func CheckAccountID(id string) error { return CheckID("an account's id", id) }

// RandomID returns a new id for an object of the kind.
func (k *Kind) RandomID() string { return k.idPrefix + uuid.NewString() }

// The versions of the UUIDs in derived ids.
const (
	derivedVersion = 5
	taggedVersion  = 8
)

// DerivedID is the id that a manifest gives to an object without one.
func DerivedID(k *Kind, identity ...string) string {
	return k.idPrefix + uuid.NewSHA1(uuid.Nil, fmt.Appendf(nil, "%q", identity)).String()
}

const accountTagBytes = 6

// accountTag returns the bytes with which a tagged id of an account begins.
func accountTag(account string) [accountTagBytes]byte {
	sum := sha256.Sum256([]byte(account))
	return [accountTagBytes]byte(sum[:accountTagBytes])
}

// TaggedID is [DerivedID] for an identity that the stored object will not show, such as a binding's
// qualified names. It begins with a tag of the account, so that whose it is can still be checked.
func TaggedID(k *Kind, account string, identity ...string) string {
	id := uuid.NewHash(sha256.New(), uuid.Nil, fmt.Appendf(nil, "%q", identity), taggedVersion)
	tag := accountTag(account)
	copy(id[:], tag[:])
	return k.idPrefix + id.String()
}

// IsDerivedForAnother reports whether a manifest could derive o's id, but not for o.
func IsDerivedForAnother(k *Kind, o Object) bool {
	id := o.Metadata().ID
	parsed, err := uuid.Parse(strings.TrimPrefix(id, k.idPrefix))
	if err != nil || id != k.idPrefix+parsed.String() {
		return false
	}
	b, isBinding := o.(*Binding)
	switch {
	case isBinding && parsed.Version() == taggedVersion:
		return [accountTagBytes]byte(parsed[:accountTagBytes]) != accountTag(AccountOf(o))
	case isBinding && id == DerivedID(k, b.PrincipalID, b.RoleID, b.Scope):
		return false
	default:
		return parsed.Version() == derivedVersion && id != DerivedID(k, AccountOf(o), o.Metadata().Name)
	}
}

// A QualifiedName is <account>/<name>. It means that account's object with this id,
// or else its only one with this name. The account of the system's objects is "system".
type QualifiedName struct {
	Account string
	Name    string
}

// ParseQualified reports false for a bare word, which is an id. No id has a slash, but a name may.
func ParseQualified(text string) (QualifiedName, bool) {
	account, name, found := strings.Cut(text, "/")
	return QualifiedName{account, name}, found
}

// IsQualified reports whether text is <account>/<name> rather than an id.
func IsQualified(text string) bool { return strings.Contains(text, "/") }

func (q QualifiedName) String() string { return q.Account + "/" + q.Name }

// NameOf returns an object's account and name.
func NameOf(o Object) QualifiedName { return QualifiedName{AccountOf(o), o.Metadata().Name} }

// splitQualifiedID reads an id that is given as <account>/<name>. It puts o in that account, and keeps
// the name for [Meta.AssignID]. Until then the name is o's id, if it has the form of one.
func splitQualifiedID(k *Kind, o Object) error {
	m := o.Metadata()
	wanted, qualified := ParseQualified(m.ID)
	if !qualified || !k.HasQualifiedNames() {
		return nil
	}
	if !idForm.MatchString(wanted.Account) || wanted.Name == "" {
		return CheckID("id, unless it is <account>/<name>,", m.ID)
	}
	if *o.owner() != "" && *o.owner() != wanted.Account {
		return Invalid("the id %.200q is not in the object's account, %.200q", m.ID, *o.owner())
	}
	// The system's roles and reference sets have no account.
	if wanted.Account != sts.SystemAccount || k == Principals || k == APIKeys {
		*o.owner() = wanted.Account
	}
	m.qualifiedID = m.ID
	m.ID = ""
	if idForm.MatchString(wanted.Name) {
		m.ID = wanted.Name
	}
	return nil
}

// AssignID gives the id to an object that asked for <account>/<name>. If the two differ,
// that name becomes the object's, since nothing else would let the qualified name find it.
func (m *Meta) AssignID(id string) {
	wanted, _ := ParseQualified(m.qualifiedID)
	m.ID = id
	if id == wanted.Name {
		return
	}
	if m.Name != wanted.Name {
		m.displacedName = m.Name
	}
	m.Name = wanted.Name
}

// IDWarnings tells whoever asked for <account>/<name> what the new object got in place of that id.
func (m *Meta) IDWarnings(isNew bool) []string {
	wanted, qualified := ParseQualified(m.qualifiedID)
	if !qualified || m.ID == wanted.Name {
		return nil
	}
	var warnings []string
	if isNew {
		warnings = append(warnings, fmt.Sprintf(
			"%.200q is not available as an id, so it is the name, and the id is %q; "+
				"refer to it as %.200q, and in a policy's principal.id, .role or .groups by its id",
			wanted.Name, m.ID, m.qualifiedID))
	}
	if m.displacedName != "" {
		warnings = append(warnings, fmt.Sprintf(
			"the name %.200q is not kept, since %.200q must find the object", m.displacedName, m.qualifiedID))
	}
	return warnings
}

// QualifiedID returns the id as it was sent if that was <account>/<name>, or else "".
func (m *Meta) QualifiedID() string { return m.qualifiedID }
