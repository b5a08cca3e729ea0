// Package azure verifies the vTPM of an Azure confidential VM.
//
// There the hardware attests to Microsoft's paravisor, the HCL, which names the
// key of its vTPM in runtime claims; that key signs the PCRs and the guest's nonce.
// The package guarantees each link of that chain, given a verified hardware report.
package azure

import (
	"errors"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
)

// Verify takes what the verified hardware report showed, and returns it with the vTPM's claims added.
// An error begins with the step that failed.
func (e *Evidence) Verify(f *finding.Finding) (*finding.Finding, error) {
	// Below the paravisor runs the guest, which must not be able to name a key of its own.
	if vmpl := f.Env.SNP.VMPL; vmpl != nil && *vmpl != 0 {
		return nil, fmt.Errorf("HCL report: it comes from VMPL %d, and the paravisor runs at 0", *vmpl)
	}
	claims, err := e.hcl.verifyRuntimeClaims(f.Bound)
	if err != nil {
		return nil, fmt.Errorf("HCL runtime claims: %w", err)
	}
	nonce, err := e.quote.verify(claims.attestationKey)
	if err != nil {
		return nil, fmt.Errorf("TPM quote: %w", err)
	}
	// In version 2 the hardware signs the nonce too, so that an old report cannot go with a new quote.
	if e.version == 2 && !finding.HasPaddedPrefix(claims.userData, nonce) {
		return nil, errors.New("HCL runtime claims: their user-data is not the nonce of the TPM quote")
	}
	f.SetSharedFirmware()
	f.Bound = nonce
	for i, pcr := range e.quote.PCRs {
		f.SetPCR(i, finding.Hex(pcr))
	}
	return f, nil
}
