package policyengine

import (
	"cmp"
	"fmt"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// An Input is what a policy is asked about. An empty string, a zero time and a
// nil pointer, slice or map are absent. Untyped values are those of decoded JSON.
type Input struct {
	Principal Principal `json:"principal"`
	Env       *env.Env  `json:"env,omitzero"`
	Resource  Resource  `json:"resource"`
	Request   Request   `json:"request"`
	Session   Session   `json:"session,omitzero"`
	// Sets are the reference sets that the policy asks about. See [Policy.Sets].
	Sets []*ReferenceSet `json:"-"`
	// Now decides which statements and releases are in force, if that is not the request's time.
	Now time.Time `json:"-"`
	// Boundary keeps the policy from believing what other accounts have written.
	Boundary Boundary `json:"-"`
	// Budget, if not nil, is shared with the request's other evaluations.
	Budget *Budget `json:"-"`
	// GuardsDeny is set if the policy is a condition whose being false would lift a Deny.
	// approved() on an absent claim is then an error, as it is in a Deny itself.
	GuardsDeny bool `json:"-"`
}

// now returns the time that decides what is in force. It is zero if the input has none.
func (in *Input) now() time.Time {
	return cmp.Or(in.Now, in.Request.Time)
}

// referenceSet returns the set with an id, or nil.
func (in *Input) referenceSet(id string) *ReferenceSet {
	for _, set := range in.Sets {
		if set.id == id {
			return set
		}
	}
	return nil
}

// A Session is what is known of the token.
type Session struct {
	// KeyBound is true if attestation has named the key that the session is bound to.
	KeyBound *bool `json:"key_bound,omitzero"`
}

// A Principal is who asks.
type Principal struct {
	ID            string         `json:"id,omitzero"`
	Account       string         `json:"account,omitzero"`
	Name          string         `json:"name,omitzero"`
	Type          string         `json:"type,omitzero"`
	Project       string         `json:"project,omitzero"`
	Groups        []string       `json:"groups,omitzero"`
	Role          string         `json:"role,omitzero"`
	Authenticated *bool          `json:"authenticated,omitzero"`
	Attributes    map[string]any `json:"attributes,omitzero"`
}

// PrincipalTypes returns the values that [Principal.Type] can have.
func PrincipalTypes() []string {
	return []string{"human", "service", "runtime", "external", "group", "unknown"}
}

// A Resource is what is asked for.
type Resource struct {
	ARN        string            `json:"arn,omitzero"`
	Account    string            `json:"account,omitzero"`
	Type       string            `json:"type,omitzero"`
	Name       string            `json:"name,omitzero"`
	Registered *bool             `json:"registered,omitzero"`
	Project    string            `json:"project,omitzero"`
	CreatedBy  string            `json:"created_by,omitzero"`
	Tags       map[string]string `json:"tags,omitzero"`
	Attributes map[string]any    `json:"attributes,omitzero"`
	// Aliases are further names by which a statement's resources may match it.
	Aliases []string `json:"-"`
}

// A Request is the act of asking.
type Request struct {
	Action   string         `json:"action,omitzero"`
	Resource string         `json:"resource,omitzero"`
	Time     time.Time      `json:"time,omitzero"`
	SourceIP string         `json:"source_ip,omitzero"`
	Audience string         `json:"audience,omitzero"`
	Context  map[string]any `json:"context,omitzero"`
}

// ParseInput reads an input that a person wrote in JSON. Claims may be spelled
// as in policies, and the parts of the resource follow from its ARN.
func ParseInput(data []byte) (*Input, error) {
	var given struct {
		Principal Principal      `json:"principal"`
		Env       map[string]any `json:"env"`
		Resource  Resource       `json:"resource"`
		Request   Request        `json:"request"`
		Session   Session        `json:"session"`
	}
	if err := strictjson.UnmarshalKnown(data, &given); err != nil {
		return nil, err
	}
	claims, err := env.FromClaims(given.Env)
	if err != nil {
		return nil, fmt.Errorf("env: %w", err)
	}
	in := &Input{
		Principal: given.Principal,
		Env:       claims,
		Resource:  given.Resource,
		Request:   given.Request,
		Session:   given.Session,
	}
	in.Principal.Attributes = Attributes(in.Principal.Attributes)
	in.Resource.Attributes = Attributes(in.Resource.Attributes)
	if in.Principal.Type != "" {
		in.Principal.Type, err = principalTypeSpelling{}.Spell(in.Principal.Type)
		if err != nil {
			return nil, err
		}
	}
	if err := in.completeResource(); err != nil {
		return nil, fmt.Errorf("resource: %w", err)
	}
	return in, nil
}

// completeResource fills in the names of the resource that were left out, from those that were given.
func (in *Input) completeResource() error {
	r := &in.Resource
	in.Request.Resource = cmp.Or(in.Request.Resource, r.ARN)
	if arn.Is(in.Request.Resource) {
		r.ARN = cmp.Or(r.ARN, in.Request.Resource)
	}
	if !arn.Is(r.ARN) {
		return nil
	}
	parsed, err := arn.Parse(r.ARN)
	if err != nil {
		return err
	}
	r.Account = cmp.Or(r.Account, parsed.Account)
	r.Type = cmp.Or(r.Type, parsed.Type)
	r.Name = cmp.Or(r.Name, parsed.Name)
	return nil
}

// Attributes returns attributes as policies see them: the object itself, or
// what it wraps in the original Trustee IAM's form, {"values": {…}}.
func Attributes(given map[string]any) map[string]any {
	values, wrapped := given["values"].(map[string]any)
	if wrapped && len(given) == 1 {
		return values
	}
	return given
}
