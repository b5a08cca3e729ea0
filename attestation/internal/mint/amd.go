package mint

import (
	"crypto"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha512"
	"crypto/x509/pkix"
	"encoding/asn1"

	"github.com/google/go-sev-guest/abi"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/snp"
)

// NewRSAKey makes a key for one of AMD's CAs. AMD's have 4096 bits, which would
// take seconds to make.
func NewRSAKey() crypto.Signer { return must(rsa.GenerateKey(rand.Reader, 2048)) }

// NewARK makes a root like AMD's.
func NewARK() Identity { return Identity{}.issue(caTemplate("ARK-Simulator"), NewRSAKey()) }

// Intermediate issues, under an ARK, the CA for a product's VCEKs or VLEKs.
func (issuer Identity) Intermediate(product string, vlek bool, key crypto.Signer) Identity {
	return issuer.issue(caTemplate(IntermediateName(product, vlek)), key)
}

// IntermediateName returns the name that AMD gives such a CA.
func IntermediateName(product string, vlek bool) string {
	if vlek {
		return "SEV-VLEK-" + product
	}
	return "SEV-" + product
}

// A Chip describes a machine.
type Chip struct {
	Product       string
	ID            [64]byte
	TCB           collateral.TCB
	CloudProvider string // if set, the chip signs with a VLEK
}

// Certify issues, under an intermediate, the chip's VCEK or VLEK.
func (issuer Identity) Certify(chip Chip) Identity {
	t := template("SEV-VCEK")
	add := func(id asn1.ObjectIdentifier, value []byte) {
		t.ExtraExtensions = append(t.ExtraExtensions, pkix.Extension{Id: id, Value: value})
	}
	version := func(id asn1.ObjectIdentifier, v uint8) { add(id, must(asn1.Marshal(int(v)))) }
	add(collateral.OIDProductName, must(asn1.MarshalWithParams(chip.Product, "ia5")))
	version(collateral.OIDBootloader, chip.TCB.Bootloader)
	version(collateral.OIDTEE, chip.TCB.TEE)
	version(collateral.OIDSNP, chip.TCB.SNP)
	version(collateral.OIDMicrocode, chip.TCB.Microcode)

	if chip.Product == collateral.Turin {
		version(collateral.OIDFMC, chip.TCB.FMC)
	}
	if chip.CloudProvider != "" {
		t.Subject.CommonName = "SEV-VLEK"
		add(collateral.OIDCloudProvider, must(asn1.MarshalWithParams(chip.CloudProvider, "ia5")))
	} else {
		add(collateral.OIDHardwareID, chip.ID[:collateral.HardwareIDSize(chip.Product)])
	}
	return issuer.issue(t, newECKey(elliptic.P384()))
}

// An SNPGuest describes a guest.
type SNPGuest struct {
	Version     uint32 // of its reports
	Policy      uint64
	VMPL        uint32
	Measurement [48]byte
	HostData    [32]byte
	LaunchTCB   *collateral.TCB // by default the chip's
}

// SNPPolicy allows SMT and nothing else.
const SNPPolicy = 0x30000

// cpuids has the family, model and stepping of each product.
var cpuids = map[string][]byte{
	collateral.Milan: {0x19, 0x01, 1},
	collateral.Genoa: {0x19, 0x11, 1},
	collateral.Turin: {0x1a, 0x02, 1},
}

// Report signs, with a VCEK or VLEK, a report that claims to come from chip.
func (issuer Identity) Report(chip Chip, guest SNPGuest, reportData [64]byte) []byte {
	r := make([]byte, abi.ReportSize)
	le.PutUint32(r[snp.OffsetVersion:], guest.Version)
	le.PutUint64(r[snp.OffsetPolicy:], guest.Policy)
	le.PutUint32(r[snp.OffsetVMPL:], guest.VMPL)
	le.PutUint32(r[snp.OffsetSignatureAlgo:], abi.SignEcdsaP384Sha384)
	if chip.CloudProvider != "" {
		le.PutUint32(r[snp.OffsetKeyInfo:], abi.ComposeSignerInfo(abi.SignerInfo{SigningKey: abi.VlekReportSigner}))
	}
	copy(r[snp.OffsetReportData:], reportData[:])
	copy(r[snp.OffsetMeasurement:], guest.Measurement[:])
	copy(r[snp.OffsetHostData:], guest.HostData[:])
	copy(r[snp.OffsetChipID:], chip.ID[:])
	tcb := chip.TCB.Encode(chip.Product)
	copy(r[snp.OffsetCurrentTCB:], tcb[:])
	copy(r[snp.OffsetReportedTCB:], tcb[:])
	copy(r[snp.OffsetCommittedTCB:], tcb[:])
	launchTCB := tcb
	if guest.LaunchTCB != nil {
		launchTCB = guest.LaunchTCB.Encode(chip.Product)
	}
	copy(r[snp.OffsetLaunchTCB:], launchTCB[:])
	if guest.Version >= 3 {
		copy(r[snp.OffsetCPUIDFamID:], cpuids[chip.Product])
	}
	digest := sha512.Sum384(abi.SignedComponent(r))
	sigR, sigS := signECDSA(issuer.Key, digest[:])
	return must(r, abi.SetSignature(sigR, sigS, r))
}
