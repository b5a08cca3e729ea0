package iam

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A resource is a registered ARN, which is also its id.
type resource struct {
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

func (r *resource) owner() *string { return &r.Owner }

func (r *resource) identify(k *Kind) error {
	var name arn.ARN
	var err error
	switch given := cmp.Or(r.ARN, r.ID); {
	case given != "":
		name, err = arn.Parse(given)
	case r.Owner == "" || r.Type == "":
		return invalid("a resource needs an arn, or an owner_account_id and a resource_type")
	default:
		name, err = arn.New(r.Owner, r.Type, cmp.Or(r.Name, k.idPrefix+uuid.NewString()))
	}
	if err != nil {
		return invalid("%v", err)
	}
	for _, part := range []struct {
		field string
		value *string
		inARN string
	}{{"id", &r.ID, name.String()}, {"arn", &r.ARN, name.String()}, {"owner_account_id", &r.Owner, name.Account}, {"resource_type", &r.Type, name.Type}} {
		if *part.value = cmp.Or(*part.value, part.inARN); *part.value != part.inARN {
			return invalid("%s is %.200q, but the ARN makes it %q; a resource never moves", part.field, *part.value, part.inARN)
		}
	}
	if r.Name == "" && len(name.Name) <= maxName {
		r.Name = name.Name
	}
	return nil
}

func (r *resource) check(c *checker, old object) error {
	if before, replaces := old.(*resource); replaces {
		c.keepIfUnchanged("policy", before.Policy, r.Policy, policyengine.OnResource)
	}
	switch {
	case r.Owner == sts.SystemAccount:
		return errSystemAccount
	case strings.HasPrefix(r.Type+"/", "iam/"):
		return invalid(`the resource type "iam/…" is reserved`)
	case len(r.AcceptRisks) > len(r.effectiveRisks()):
		c.warnings = append(c.warnings, `accept_risks has no effect on a resource without a policy, except for "plaintext"`)
	}
	r.HasSecret = c.hidden.Secret != nil
	return cmp.Or(checkProject(r.Project), checkRisks(r.AcceptRisks))
}

// effectiveRisks returns the accepted risks that make a difference.
func (r *resource) effectiveRisks() []env.Risk {
	if !strictjson.IsNull(r.Policy) {
		return r.AcceptRisks
	}
	if slices.Contains(r.AcceptRisks, env.RiskPlaintext) {
		return []env.Risk{env.RiskPlaintext}
	}
	return nil
}

func (r *resource) enter(_ string, c *checker) (func(*view), error) {
	policy, err := c.policy("policy", r.Policy, policyengine.OnResource)
	if err != nil {
		policy = new(policyengine.Policy) // nil would mean that there is none
	}
	entry := &sts.Resource{Project: r.Project, CreatedBy: r.CreatedBy, Tags: r.Tags, Attributes: r.Attributes, Policy: policy, AcceptRisks: r.effectiveRisks()}
	packed := pack(entry)
	return func(v *view) { v.resources.put(r.ARN, entry, packed) }, err
}

func (r *resource) locate(_ *view, t *sts.Target) {
	name, _ := arn.Parse(r.ARN) // identify has checked it
	t.Facts.Project, t.Facts.Tags, t.Facts.Attributes = r.Project, r.Tags, r.Attributes
	*t = sts.ResourceTarget(name, t.Facts)
}

// permit treats any change of the policy as giving access: a new one can let other accounts in, and the old one may have kept people out.
// So does a move into the scopes of another project.
func (r *resource) permit(c *checker, old object) error {
	before, after := cmp.Or(old, object(new(resource))).(*resource), r
	if c.deleting {
		after = new(resource)
	}
	moves := old != nil && !c.deleting && before.Project != r.Project
	if !moves && sameJSON(before.Policy, after.Policy) && slices.Equal(before.effectiveRisks(), after.effectiveRisks()) {
		return nil
	}
	everything := policyengine.Reach{Action: arn.Wildcard("*"), Resource: arn.Wildcard("*")}
	return c.mustHold("a change of the resource's policy or project", []policyengine.Reach{everything}, sts.Scope{Account: r.Owner, Project: r.Project, ARN: r.ARN}, time.Time{})
}

func sameJSON(a, b json.RawMessage) bool {
	canonicalA, _ := strictjson.Canonical(a) // what is left out stays nil
	canonicalB, _ := strictjson.Canonical(b)
	return bytes.Equal(canonicalA, canonicalB) || strictjson.IsNull(a) && strictjson.IsNull(b)
}

// Register is what a key broker does on an ARN's first use. It can set nothing
// but tags, and leaves a resource that exists as it is.
func (r *Registry) Register(ctx context.Context, caller sts.Caller, given api.Registration) (registered bool, err error) {
	if _, err := r.service.Authority(caller); err != nil {
		return false, err
	}
	o := &resource{ARN: given.ARN, Tags: given.Tags}
	if err := o.identify(Resources); err != nil {
		return false, err
	}
	by, err := r.authorize(ctx, caller, Resources, "Register", o)
	if err == nil {
		_, err = r.add(ctx, by, Resources, "Register", o)
	}
	if api.CodeOf(err) == api.AlreadyExists {
		return false, nil
	}
	return err == nil, err
}
