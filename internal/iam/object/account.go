package object

import (
	"cmp"
	"encoding/json"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// Accounts is the kind of [Account].
var Accounts = &Kind{
	Name:        "account",
	Fields:      []string{"name"},
	idPrefix:    "acct-",
	inManifests: true,
	newObject:   func() Object { return new(Account) },
}

// An Account is the boundary of a tenant. The one named "system" holds the system's guardrails.
type Account struct {
	Meta
	Guardrails json.RawMessage `json:"guardrails,omitzero"`
	// StrictPins makes a pin on a measurement alone count as none.
	StrictPins *bool `json:"strict_pins,omitzero"`
}

func (a *Account) owner() *string { return &a.ID }

func (a *Account) inspectJSON(body []byte) error {
	if isNullField(body, "strict_pins") {
		return Invalid("strict_pins has no value; write true or false, or leave it out")
	}
	return nil
}

// Validate implements [Object].
func (a *Account) Validate(old Object, _ time.Time) ([]string, error) {
	if before, replaces := old.(*Account); replaces {
		// A client that does not know the field must not switch it off by leaving it out.
		a.StrictPins = cmp.Or(a.StrictPins, before.StrictPins)
	}
	return nil, nil
}

// GuardrailsField returns the guardrails as a policy field.
func (a *Account) GuardrailsField() PolicyField {
	return PolicyField{Name: "guardrails", Document: a.Guardrails, Kind: policyengine.Guardrail}
}

// Policies implements [Object].
func (a *Account) Policies() []PolicyField { return []PolicyField{a.GuardrailsField()} }

// Compile returns the account as decisions read it. With an error, its guardrails deny everything.
func (a *Account) Compile(names PolicyNames) (*sts.Account, error) {
	guardrails, err := names.Compile(a.GuardrailsField())
	if err != nil {
		guardrails = DenyAll
	}
	return &sts.Account{ID: a.ID, Guardrails: guardrails, StrictPins: a.StrictPins != nil && *a.StrictPins}, err
}
