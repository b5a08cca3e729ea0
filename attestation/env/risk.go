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
	RiskAsserted:      {"the claims are the caller's word", "send evidence instead"},
	RiskDebug:         {"the host can read the guest's memory", "launch the guest without debugging or migration"},
	RiskIssuerWarning: {"the attestation service did not affirm the guest", "mend what its policy warns of"},
	RiskSimulated:     {"no real TEE made this evidence", "run the guest on TEE hardware"},
	RiskTCBOutdated:   {"the platform's firmware is not up to date", "update the host"},
	RiskTCBUnchecked:  {"the platform's TCB level or revocation could not be checked", "give the server current collateral and, for SNP, a minimum TCB"},
	RiskUnfresh:       {"nothing shows that the evidence is not a replay", "bind a nonce from /sts/challenge when attesting"},
	RiskUnpinned:      {"the policy does not say which workload it admits", "use approved(…), or tie env.image_digest, or env.measurement and what the guest boots, to known values"},
	RiskPlaintext:     {"the session has no key of its TEE, so another account would get the secret unencrypted", "attest with a key, and prove it"},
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
		e.Risks = slices.Insert(slices.Clone(e.Risks), i, r)
	}
}

// tcbStatuses are Intel's names, from best to worst.
var tcbStatuses = []string{
	UpToDate, "SWHardeningNeeded", "ConfigurationNeeded", "ConfigurationAndSWHardeningNeeded",
	"TDRelaunchAdvised", "TDRelaunchAdvisedConfigurationNeeded",
	OutOfDate, "OutOfDateConfigurationNeeded", Revoked,
}

// WorseTCB returns the worse of two TCB statuses. One that is unknown counts
// as [Revoked].
func WorseTCB(a, b string) string {
	i, j := slices.Index(tcbStatuses, a), slices.Index(tcbStatuses, b)
	if i < 0 || j < 0 {
		return Revoked
	}
	return tcbStatuses[max(i, j)]
}
