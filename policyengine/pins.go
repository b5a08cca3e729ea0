package policyengine

import (
	"slices"
	"strings"
)

// facts are what must be so whenever a condition has a given value. They are
// gathered bottom-up: both sides of && count, and only what || has on each side.
type facts uint8

const (
	// pinned: the measurement or image digest is one of some values that the caller did not supply.
	pinned facts = 1 << iota
	// beyondFirmware: more than firmware is fixed, or the guest is SNP, whose measurement can cover the kernel.
	beyondFirmware
	// authenticated: the principal showed a credential of its own.
	authenticated

	// impossible is what follows from a value that the condition never has.
	impossible = ^facts(0)
)

// tie returns what follows from subject being equal to, or among, the values of other.
func tie(subject, other *node) facts {
	if other.sources.has(fromCaller) {
		return 0
	}
	switch field := subject.field; {
	case field == "env.measurement":
		return pinned
	case field == "env.image_digest":
		return pinned | beyondFirmware
	case other.constant && onlyZeros(other.value): // a register that nothing has extended says nothing
		return 0
	case field == "env.tee_type" && other.constant && !mentions(other.value, "TDX"):
		return beyondFirmware
	case field == "env.init_data", field == "env.tdx.mr_config_id":
		return beyondFirmware
	default:
		// RTMR0 and PCR0 are the firmware's own.
		for _, prefix := range []string{"env.tdx.rtmr", "env.tpm.pcr", "env.boot.", "env.snp."} {
			if strings.HasPrefix(field, prefix) && field != "env.tdx.rtmr0" && field != "env.tpm.pcr0" {
				return beyondFirmware
			}
		}
		return 0
	}
}

func mentions(value any, s string) bool {
	switch value := value.(type) {
	case []any:
		for _, element := range value {
			if element == s {
				return true
			}
		}
	case map[string]any:
		return value[s] != nil
	}
	return value == s
}

func onlyZeros(value any) bool {
	if list, isList := value.([]any); isList {
		return slices.ContainsFunc(list, onlyZeros)
	}
	text, _ := value.(string)
	return text != "" && strings.Trim(text, "0") == ""
}
