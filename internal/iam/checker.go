package iam

import (
	"encoding/json"
	"errors"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// A reference names an object.
type reference struct {
	kind *Kind
	id   string
}

// A checker gathers what one object's rules find.
type checker struct {
	warnings []string
	// uses are the objects that must exist, and cannot be deleted while this one uses them.
	uses []reference
}

func (c *checker) use(k *Kind, id string) { c.uses = append(c.uses, reference{k, id}) }

// policy compiles the policy in a field. Left out or null, it is nil.
func (c *checker) policy(field string, document json.RawMessage, kind policyengine.Kind) (*policyengine.Policy, error) {
	if strictjson.IsNull(document) {
		return nil, nil
	}
	policy, err := policyengine.Compile(document, policyengine.Options{Kind: kind})
	within := func(p policyengine.Problem) string {
		p.Where = strings.TrimSuffix(field+"."+p.Where, ".")
		return p.Error()
	}
	if problem, ok := errors.AsType[*policyengine.Problem](err); ok {
		return nil, invalid("%s", within(*problem))
	}
	for _, warning := range policy.Warnings() {
		c.warnings = append(c.warnings, within(warning))
	}
	return policy, err
}

func checkRisks(risks []env.Risk) error {
	for _, risk := range risks {
		if err := risk.Check(); err != nil {
			return invalid("accept_risks: %v", err)
		}
	}
	return nil
}
