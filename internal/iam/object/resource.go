package object

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// Resources is the kind of [Resource].
var Resources = &Kind{
	Name:           "resource",
	Fields:         []string{"name", "owner_account_id", "resource_type", "project"},
	listParameters: []string{"tag", "account_id", "has_secret"},
	idPrefix:       "res-",
	inManifests:    true,
	newObject:      func() Object { return new(Resource) },
}

// A Resource is a registered ARN, which is also its id.
type Resource struct {
	Meta

	ARN         string            `json:"arn"`
	Owner       string            `json:"owner_account_id"`
	Type        string            `json:"resource_type"`
	Project     string            `json:"project,omitzero"`
	Tags        map[string]string `json:"tags"`
	Attributes  attributes        `json:"attributes"`
	Policy      json.RawMessage   `json:"policy,omitzero"`
	AcceptRisks []env.Risk        `json:"accept_risks"`
	// The server sets this.
	HasSecret bool `json:"has_secret,omitzero"`
}

func (r *Resource) owner() *string { return &r.Owner }

// Identify fills in the fields that follow from the ARN, and refuses any that disagrees with it.
func (r *Resource) Identify(k *Kind) error {
	name, err := r.parseARN(k)
	if err != nil {
		return err
	}
	parts := []struct {
		field string
		value *string
		inARN string
	}{
		{field: "id", value: &r.ID, inARN: name.String()},
		{field: "arn", value: &r.ARN, inARN: name.String()},
		{field: "owner_account_id", value: &r.Owner, inARN: name.Account},
		{field: "resource_type", value: &r.Type, inARN: name.Type},
	}
	for _, part := range parts {
		*part.value = cmp.Or(*part.value, part.inARN)
		if *part.value != part.inARN {
			return Invalid("%s is %.200q, but the ARN makes it %q; a resource never moves",
				part.field, *part.value, part.inARN)
		}
	}
	if r.Name == "" && len(name.Name) <= maxNameBytes {
		r.Name = name.Name
	}
	return nil
}

// parseARN returns the ARN that was given, or else one made from the owner, the type and the name.
func (r *Resource) parseARN(k *Kind) (arn.ARN, error) {
	var name arn.ARN
	var err error
	given := cmp.Or(r.ARN, r.ID)
	switch {
	case given != "":
		name, err = arn.Parse(given)
	case r.Owner == "" || r.Type == "":
		return name, Invalid("a resource needs an arn, or an owner_account_id and a resource_type")
	default:
		name, err = arn.New(r.Owner, r.Type, cmp.Or(r.Name, k.RandomID()))
	}
	if err != nil {
		return name, Invalid("%v", err)
	}
	return name, nil
}

// Validate implements [Object].
func (r *Resource) Validate(Object, time.Time) (warnings []string, err error) {
	if r.Owner == sts.SystemAccount {
		return nil, ErrSystemAccount
	}
	// Objects have ARNs of that type, and a resource must not pass for one.
	if strings.HasPrefix(r.Type+"/", "iam/") {
		return nil, Invalid(`the resource type "iam/…" is reserved`)
	}
	if len(r.AcceptRisks) > len(r.EffectiveRisks()) {
		warnings = append(warnings, `accept_risks has no effect on a resource without a policy, except for "plaintext"`)
	}
	if err := CheckProject(r.Project); err != nil {
		return nil, err
	}
	return warnings, checkRisks(r.AcceptRisks)
}

// EffectiveRisks returns the accepted risks that make a difference.
func (r *Resource) EffectiveRisks() []env.Risk {
	if !strictjson.IsNull(r.Policy) {
		return r.AcceptRisks
	}
	if slices.Contains(r.AcceptRisks, env.RiskPlaintext) {
		return []env.Risk{env.RiskPlaintext}
	}
	return nil
}

// PolicyField returns the resource's own policy as a policy field.
func (r *Resource) PolicyField() PolicyField {
	return PolicyField{Name: "policy", Document: r.Policy, Kind: policyengine.OnResource}
}

// Policies implements [Object].
func (r *Resource) Policies() []PolicyField { return []PolicyField{r.PolicyField()} }

// Compile returns the resource as decisions read it. With an error, its policy allows nothing.
func (r *Resource) Compile(names PolicyNames) (*sts.Resource, error) {
	policy, err := names.Compile(r.PolicyField())
	if err != nil {
		policy = new(policyengine.Policy) // nil would mean that there is none
	}
	return &sts.Resource{
		Project:     r.Project,
		CreatedBy:   r.CreatedBy,
		Tags:        r.Tags,
		Attributes:  r.Attributes,
		Policy:      policy,
		AcceptRisks: r.EffectiveRisks(),
	}, err
}

// Locate implements [Object].
func (r *Resource) Locate(_ Index, target *sts.Target) {
	name, _ := arn.Parse(r.ARN) // Identify has checked it
	target.Facts.Project = r.Project
	target.Facts.Tags = r.Tags
	target.Facts.Attributes = r.Attributes
	*target = sts.ResourceTarget(name, target.Facts)
}
