package env

import (
	"fmt"
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
)

// A Risk is one way in which genuine attestation can still be unsafe.
type Risk string

// The risks. [Risk.Meaning] explains each.
const (
	RiskAsserted      Risk = "asserted"
	RiskDebug         Risk = "debug"
	RiskIssuerWarning Risk = "issuer-warning"
	RiskSimulated     Risk = "simulated"
	RiskTCBOutdated   Risk = "tcb-outdated"
	RiskTCBUnchecked  Risk = "tcb-unchecked"
	RiskUnfresh       Risk = "unfresh"
	// RiskUnpinned arises from a trust policy, so it is never in [Env.Risks].
	RiskUnpinned Risk = "unpinned"
	// RiskPlaintext arises when a secret is asked for, so it is never there either.
	RiskPlaintext Risk = "plaintext"
)

var risks = map[Risk]struct{ meaning, remedy string }{
	RiskAsserted: {
		meaning: "the claims are the caller's word",
		remedy:  "send evidence instead",
	},
	RiskDebug: {
		meaning: "the host can read the guest's memory",
		remedy:  "launch the guest without debugging or migration",
	},
	RiskIssuerWarning: {
		meaning: "the attestation service did not affirm the guest",
		remedy:  "mend what its policy warns of",
	},
	RiskSimulated: {
		meaning: "no real TEE made this evidence",
		remedy:  "run the guest on TEE hardware",
	},
	RiskTCBOutdated: {
		meaning: "the platform's firmware is not up to date",
		remedy:  "update the host",
	},
	RiskTCBUnchecked: {
		meaning: "the platform's TCB level or revocation could not be checked",
		remedy:  "give the server current collateral and, for SNP, a minimum TCB",
	},
	RiskUnfresh: {
		meaning: "nothing shows that the evidence is not a replay",
		remedy:  "bind a nonce from /sts/challenge when attesting",
	},
	RiskUnpinned: {
		meaning: "the policy does not say which workload it admits",
		remedy: "use approved(…), or tie env.image_digest, or env.measurement and what the guest boots, " +
			"to known values",
	},
	RiskPlaintext: {
		meaning: "the session has no key of its TEE, so another account would get the secret unencrypted",
		remedy:  "attest with a key, and prove it",
	},
}

// Meaning says what the risk is.
func (r Risk) Meaning() string { return risks[r].meaning }

// Remedy says how to be rid of the risk without accepting it.
func (r Risk) Remedy() string { return risks[r].remedy }

// Check returns an error if r is not the name of a risk.
func (r Risk) Check() error {
	if _, known := risks[r]; !known {
		return fmt.Errorf("unknown risk %.64q%s", string(r), suggest.HintOrList(string(r), riskNames()))
	}
	return nil
}

// Risks returns all, by name.
func Risks() []Risk { return slices.Sorted(maps.Keys(risks)) }

func riskNames() []string {
	var names []string
	for _, r := range Risks() {
		names = append(names, string(r))
	}
	return names
}

// AddRisk adds r to [Env.Risks], once.
func (e *Env) AddRisk(r Risk) {
	if i, found := slices.BinarySearch(e.Risks, r); !found {
		// A copy of the Env may share the list.
		e.Risks = slices.Insert(slices.Clone(e.Risks), i, r)
	}
}
