package object

import (
	"cmp"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// ReferenceSets is the kind of [ReferenceSet].
var ReferenceSets = &Kind{
	Name:              "reference-set",
	Fields:            []string{"name", "account_id"},
	idPrefix:          "set-",
	hasQualifiedNames: true,
	inManifests:       true,
	newObject:         func() Object { return new(ReferenceSet) },
}

// A ReferenceSet lists the releases of a workload, for approved().
type ReferenceSet struct {
	Meta
	AccountID string                 `json:"account_id,omitzero"`
	Releases  []policyengine.Release `json:"releases"`

	// reinstated has the indexes of the releases for which the request says "revoked": false.
	reinstated map[int]bool
}

func (s *ReferenceSet) owner() *string { return &s.AccountID }

// inspectJSON reads from a set's JSON which releases say "revoked": false, as opposed to nothing.
func (s *ReferenceSet) inspectJSON(body []byte) error {
	var given struct {
		Releases []struct {
			Revoked *bool `json:"revoked"`
		} `json:"releases"`
	}
	if err := strictjson.UnmarshalOwn(body, &given); err != nil {
		return Invalid("%v", err)
	}
	s.reinstated = map[int]bool{}
	for i, r := range given.Releases {
		if r.Revoked != nil && !*r.Revoked {
			s.reinstated[i] = true
		}
	}
	return nil
}

// Reinstates reports whether the request says "revoked": false for the release with an index.
func (s *ReferenceSet) Reinstates(index int) bool { return s.reinstated[index] }

// Validate implements [Object].
func (s *ReferenceSet) Validate(old Object, _ time.Time) ([]string, error) {
	if s.AccountID == sts.SystemAccount {
		return nil, Invalid("%v; leave account_id out for a set of the system", ErrSystemAccount)
	}
	before, replaces := old.(*ReferenceSet)
	if replaces && before.HasOwnName() {
		s.Name = cmp.Or(s.Name, before.Name) // policies may refer to the set by it
	}
	return nil, nil
}

// HasOwnName reports whether the set has a name besides its id.
func (s *ReferenceSet) HasOwnName() bool { return s.Name != "" && s.Name != s.ID }

// Names returns what a policy can call the set: its id, and its name if it has one of its own.
func (s *ReferenceSet) Names() []string {
	if s.HasOwnName() {
		return []string{s.ID, s.Name}
	}
	return []string{s.ID}
}

// Compile returns the set as decisions read it, or nil and a refusal.
func (s *ReferenceSet) Compile() (*policyengine.ReferenceSet, error) {
	set, err := policyengine.CompileSet(s.ID, s.Releases)
	if err != nil {
		return nil, PolicyField{}.Refusal(err)
	}
	return set, nil
}

// ParseReferenceSet compiles a set as the API takes it, with no server.
func ParseReferenceSet(document []byte) (set *policyengine.ReferenceSet, name string, err error) {
	o, err := Decode(ReferenceSets, document, "", "")
	if err != nil {
		return nil, "", err
	}
	set, err = policyengine.CompileSet(o.Metadata().ID, o.(*ReferenceSet).Releases)
	return set, o.Metadata().Name, err
}
