package iam

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A Kind is a type of object. Routes, actions, commands and storage all follow from it.
type Kind struct {
	// Name is the singular, as in ARNs and commands. Paths add an "s".
	Name string
	// Fields are those that tables show and lists filter by.
	Fields []string

	idPrefix string
	new      func() object
}

// The kinds of object.
var (
	Accounts      = &Kind{"account", []string{"name"}, "acct-", func() object { return new(account) }}
	Principals    = &Kind{"principal", []string{"name", "account_id", "principal_type", "project", "enabled"}, "prn-", func() object { return new(principal) }}
	Roles         = &Kind{"role", []string{"name", "account_id", "accept_risks"}, "role-", func() object { return new(role) }}
	Resources     = &Kind{"resource", []string{"name", "owner_account_id", "resource_type", "project"}, "res-", func() object { return new(resource) }}
	ReferenceSets = &Kind{"reference-set", []string{"name", "account_id"}, "set-", func() object { return new(referenceSet) }}
	Revocations   = &Kind{"revocation", []string{"account_id", "claim", "value", "reason"}, "rev-", func() object { return new(revocation) }}
	Bindings      = &Kind{"binding", []string{"principal_id", "role_id", "scope", "account_id", "enabled", "expires_at"}, "bind-", func() object { return new(binding) }}
	APIKeys       = &Kind{"api-key", []string{"name", "principal_id", "account_id", "scopes", "enabled", "expires_at", "last_used_at"}, "key-", func() object { return new(apiKey) }}
)

// Kinds returns the kinds of object, each after those that it may use.
func Kinds() []*Kind {
	return []*Kind{Accounts, ReferenceSets, Principals, Roles, Resources, Bindings, APIKeys, Revocations}
}

// KindNamed returns the kind with a name, or nil.
func KindNamed(name string) *Kind {
	if i := slices.IndexFunc(Kinds(), func(k *Kind) bool { return k.Name == name }); i >= 0 {
		return Kinds()[i]
	}
	return nil
}

// Sample returns an empty object of the kind, whose type says what its JSON has.
func (k *Kind) Sample() any { return k.new() }

// Member returns the singular as a JSON member, such as "reference_set".
func (k *Kind) Member() string { return strings.ReplaceAll(k.Name, "-", "_") }

// Action returns the name of a verb on the kind, such as "iam:CreateRole" or "iam:ListRoles".
func (k *Kind) Action(verb string) string {
	name := "iam:" + verb
	for word := range strings.SplitSeq(k.Name, "-") {
		name += strings.ToUpper(word[:1]) + word[1:]
	}
	if verb == "List" {
		name += "s"
	}
	return name
}

// An object is one of the kinds' structs.
type object interface {
	meta() *Meta
	// owner points to the id of the object's account, which is empty for the system's.
	owner() *string
	// identify settles the object's id and account, given what the user sent.
	identify(*Kind) error
	// check applies the kind's rules and fills in defaults. old is nil for a new object.
	check(c *checker, old object) error
	// enter compiles the object, and returns what puts it where decisions find it.
	// With an error, what it returns still works, and allows nothing.
	enter(incarnation string, c *checker) (func(*view), error)
	// locate fills in what scopes and policies see of the object.
	locate(*view, *sts.Target)
	// permit checks that the author holds whatever it gives or takes by putting this object
	// in place of old, which may be nil; or, if c.deleting, by deleting it.
	permit(c *checker, old object) error
}

// Meta holds the fields of every object.
type Meta struct {
	ID          string            `json:"id"`
	Name        string            `json:"name"`
	Description string            `json:"description,omitzero"`
	Labels      map[string]string `json:"labels"`
	// The server sets these, and ignores what is sent, so that an answer can be edited and sent back.
	CreatedAt time.Time `json:"created_at"`
	CreatedBy string    `json:"created_by"`
	UpdatedAt time.Time `json:"updated_at"`
	Warnings  []string  `json:"warnings,omitzero"`

	// qualifiedID is the id as it was sent, if that was <account>/<name>. displacedName is
	// the name that was sent, if that id had to take its place. Neither is stored.
	qualifiedID   string
	displacedName string
}

func (m *Meta) locate(*view, *sts.Target) {}

func (m *Meta) permit(*checker, object) error { return nil }

func (m *Meta) meta() *Meta { return m }

var idForm = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._@-]{0,127}$`)

func checkID(field, id string) error {
	if !idForm.MatchString(id) {
		return invalid("%s must be 1 to 128 letters, digits and . _ @ -, beginning with a letter or digit", field)
	}
	return nil
}

// CheckAccountID returns why no account can have an id, or nil.
func CheckAccountID(id string) error { return checkID("an account's id", id) }

func (m *Meta) identify(k *Kind) error {
	m.ID = cmp.Or(m.ID, k.idPrefix+uuid.NewString())
	return checkID("id", m.ID)
}

const maxName, maxDescription = 256, 4096

func (m *Meta) checkText() error {
	if len(m.Name) > maxName || len(m.Description) > maxDescription {
		return api.Errorf(api.LimitExceeded, "the limit is %d bytes for a name, and %d for a description", maxName, maxDescription)
	}
	return nil
}

// attributes are written as {"values": {…}}, and read in that form or as a plain object.
type attributes map[string]any

func (a attributes) MarshalJSON() ([]byte, error) {
	return strictjson.Marshal(map[string]map[string]any{"values": a})
}

func (a *attributes) UnmarshalJSON(data []byte) error {
	var given map[string]any
	err := strictjson.UnmarshalOwn(data, &given) // the document around it has passed the limit on nesting
	*a = policyengine.Attributes(given)
	return err
}

func invalid(format string, args ...any) error {
	return api.Errorf(api.InvalidRequest, format, args...)
}

func notFound(k *Kind, id string) error {
	return api.Errorf(api.NotFound, "there is no %s %.200q that you may see", k.Name, id)
}

var errSystemAccount = invalid("the account %q is reserved", sts.SystemAccount)
