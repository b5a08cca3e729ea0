package policyengine

import (
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// Anyone can rent a confidential VM, so a policy must say which workload it trusts. We call that a pin.
// This file decides whether a statement has one, and whether it covers more than firmware.

// A pin is how well a statement says which workload it admits.
type pin int

const (
	noPin pin = iota
	// firmwarePin fixes a measurement that is, or may be, shared with other workloads.
	firmwarePin
	workloadPin
)

// bootClaims tell a guest from the others on a cloud's firmware: the image, the init data,
// and the TPM registers (PCRs) that measure the boot loader, the kernel and its command line.
var bootClaims = []string{
	"env.image_digest",
	"env.init_data", "env.tdx.mr_config_id", "env.snp.host_data",
	"env.tpm.pcr4", "env.tpm.pcr8", "env.tpm.pcr9", "env.tpm.pcr11",
}

// directBootClaims do so too, but only where the firmware itself starts the guest.
var directBootClaims = []string{
	"env.tdx.rtmr1", "env.tdx.rtmr2", "env.tdx.rtmr3",
	"env.boot.kernel", "env.boot.initrd", "env.boot.cmdline",
}

// cloudSigner is env.snp.signer for a report signed with a cloud provider's key, a VLEK.
const cloudSigner = "vlek"

// pins reports whether the fact fixes the code that the guest started with.
// Registers never do, because whoever chooses the firmware can set them to anything.
func (f *fact) pins() bool {
	return f.isApproval() || f.field == "env.measurement" || f.field == "env.image_digest"
}

// pinsForAnyone reports whether the fact is a pin whose values the principal's account cannot write.
func (f *fact) pinsForAnyone() bool {
	return f.pins() && !f.sources.has(fromPrincipal)
}

// tiesBoot reports whether the fact ties one of the [bootClaims].
func (f *fact) tiesBoot() bool {
	return f.tiesOneOf(bootClaims)
}

// narrows reports whether the fact says more about a guest than which firmware it has.
func (f *fact) narrows() bool {
	return f.tiesBoot() || f.tiesOneOf(directBootClaims)
}

// tiesOneOf does not count a fact that accepts zeros, since any guest can have those.
func (f *fact) tiesOneOf(claims []string) bool {
	return slices.Contains(claims, f.field) && !slices.ContainsFunc(f.literals, onlyZeros)
}

// mayNarrow is narrows for the warnings on saving. A release gets its own warning, so approved() passes.
func (f *fact) mayNarrow() bool {
	return f.isApproval() || f.narrows()
}

// onlyZeros finds a register that nothing has extended, or init data that nobody has set.
func onlyZeros(text string) bool {
	return text != "" && strings.Trim(text, "0") == ""
}

// hasSharedFirmware reports whether a guest's measurement is known to be a cloud's firmware.
func hasSharedFirmware(e *env.Env) bool {
	if e == nil {
		return false
	}
	if e.SharedFirmware != nil && *e.SharedFirmware {
		return true
	}
	// This is for tokens and records that were made before that claim existed.
	return e.TPM != nil || e.SNP.Signer == cloudSigner
}

// mayMeasureKernel reports whether a guest's measurement could cover its kernel.
func mayMeasureKernel(e *env.Env) bool {
	if e == nil || e.TEEType == env.TypeTDX || e.TPM != nil {
		return false
	}
	return !hasSharedFirmware(e) || e.SNP.Signer == cloudSigner
}

// pinFor returns how well a statement that applies pins this guest. Values that are stored on the
// principal count only if trustsPrincipal is set, since the principal's account writes them.
func (s *statement) pinFor(f *frame, trustsPrincipal bool) pin {
	if !s.pins {
		return noPin
	}
	if !trustsPrincipal && !s.pinsForAnyone {
		return noPin
	}
	sharedFirmware := hasSharedFirmware(f.in.Env)
	if !sharedFirmware && !f.in.Boundary.StrictPins {
		return workloadPin
	}
	fixesMore := s.guarantee.implies(func(known *fact) bool {
		if f.spend(1) != nil {
			return false
		}
		if known.sources.has(fromPrincipal) && !trustsPrincipal {
			return false
		}
		return known.fixesMoreThanFirmware(f, sharedFirmware)
	})
	if fixesMore {
		return workloadPin
	}
	return firmwarePin
}

// fixesMoreThanFirmware is narrows, or on shared firmware tiesBoot, for one guest.
func (f *fact) fixesMoreThanFirmware(fr *frame, sharedFirmware bool) bool {
	if f.isApproval() {
		return f.approvesMoreThanFirmware(fr, sharedFirmware)
	}
	if !f.narrows() {
		return false
	}
	if sharedFirmware && !f.tiesBoot() {
		return false
	}
	if f.literals != nil {
		return true
	}
	// The value is in a tag or an attribute, so only an evaluation can see whether it is zeros.
	value, _ := fields[f.field].get(fr.in).(string)
	return !onlyZeros(value)
}

// approvesMoreThanFirmware reports whether the best release that matches, in any of the fact's sets, is a full pin.
// If none matches, the statement was not true by way of this fact, so the fact does not count against it.
func (f *fact) approvesMoreThanFirmware(fr *frame, sharedFirmware bool) bool {
	best := noPin
	for _, id := range f.sets {
		set := fr.in.referenceSet(id)
		if set == nil {
			return false
		}
		if fr.spend(2*set.cost()) != nil { // pinOf matches twice
			return false
		}
		best = max(best, set.pinOf(fr.in, sharedFirmware))
	}
	return best != firmwarePin
}

// pinOf returns how well the best release that matches a guest pins it.
func (s *ReferenceSet) pinOf(in *Input, sharedFirmware bool) pin {
	// Errors need no check: with one, approved() was not true.
	matches, _, _ := s.match(in, nil)
	if !matches {
		return noPin
	}
	fixesMore, _, _ := s.match(in, func(i int) bool {
		if s.releases[i].MeasuresKernel && mayMeasureKernel(in.Env) {
			return true
		}
		if s.coverage[i].tiesBoot {
			return true
		}
		return s.coverage[i].narrows && !sharedFirmware
	})
	if fixesMore {
		return workloadPin
	}
	return firmwarePin
}
