// Package object defines what administrators manage: accounts, principals, roles, resources, reference sets,
// bindings, API keys and revocations. Each kind has one file, with its type, its [Kind] and its own validation.
//
// Nothing here reads a store or authorizes anyone. The rules that need other objects, or the author of a change,
// are in package rules. A refusal is an [*api.Error]. A stored policy that does not compile yields an error
// together with a replacement that allows nothing, so that ignoring the error cannot widen anyone's access.
//
// To add a kind, write its file and list it in [Kinds]. Storage, routes, commands, actions, audit records and
// quotas follow from that. It needs a case in package directory only if decisions read it, and an entry in
// package rules only if it refers to other objects or gives rights.
package object

import (
	"cmp"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// An Object is a pointer to one of the kinds' structs. Each embeds [Meta], which has the default methods.
type Object interface {
	// Metadata returns the fields that every object has.
	Metadata() *Meta
	// Identify fills in and checks the object's id and account, given what the user sent.
	Identify(*Kind) error
	// Validate applies the rules that need no other object, and fills in defaults. old is nil for a new object.
	Validate(old Object, now time.Time) (warnings []string, err error)
	// Policies returns the fields that can contain a policy, in the order in which they are compiled.
	Policies() []PolicyField
	// Locate fills in what scopes and policies see of the object.
	Locate(Index, *sts.Target)

	// owner points to the id of the object's account, which is empty for the system's.
	owner() *string
	// inspectJSON looks in a request's body for what decoding does not show, such as an explicit null.
	inspectJSON(body []byte) error
}

// An Index has what [Object.Locate] needs to know of other objects.
type Index interface {
	// Principal returns nil if there is none with that id.
	Principal(id string) *sts.Principal
	// ResourceProject returns the project of a registered ARN, or "".
	ResourceProject(name string) string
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

// Metadata implements [Object].
func (m *Meta) Metadata() *Meta { return m }

// Identify gives the object a random id if it has none.
func (m *Meta) Identify(k *Kind) error {
	if m.ID == "" {
		m.ID = k.RandomID()
	}
	return CheckID("id", m.ID)
}

// Policies returns none.
func (m *Meta) Policies() []PolicyField { return nil }

// Locate adds nothing.
func (m *Meta) Locate(Index, *sts.Target) {}

func (m *Meta) inspectJSON([]byte) error { return nil }

const (
	maxNameBytes        = 256
	maxDescriptionBytes = 4096
)

// CheckLengths checks the limits on the name and the description.
func (m *Meta) CheckLengths() error {
	if len(m.Name) > maxNameBytes || len(m.Description) > maxDescriptionBytes {
		return api.Errorf(api.LimitExceeded,
			"the limit is %d bytes for a name, and %d for a description", maxNameBytes, maxDescriptionBytes)
	}
	return nil
}

// OwnerOf returns the id of an object's account as the object has it, which is empty for most of the system's.
func OwnerOf(o Object) string { return *o.owner() }

// AccountOf returns the id of an object's account, which is "system" for the system's.
func AccountOf(o Object) string { return cmp.Or(*o.owner(), sts.SystemAccount) }

// IsAnotherTenant reports whether the account of a scope is neither the system nor own.
func IsAnotherTenant(account, own string) bool {
	return account != "" && account != sts.SystemAccount && account != own
}

// CheckProject returns why no project can have a name, or nil. The empty name means no project.
func CheckProject(name string) error {
	if len(name) > maxNameBytes || strings.Contains(name, "/") || name != strings.TrimSpace(name) {
		return Invalid("a project's name has at most %d bytes, no slash, and no space around it", maxNameBytes)
	}
	return nil
}

func checkRisks(risks []env.Risk) error {
	for _, risk := range risks {
		if err := risk.Check(); err != nil {
			return Invalid("accept_risks: %v", err)
		}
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
