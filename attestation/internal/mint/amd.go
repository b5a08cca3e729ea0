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
	hardwareID := chip.ID[:]
	if chip.Product == collateral.Turin {
		version(collateral.OIDFMC, chip.TCB.FMC)
		hardwareID = hardwareID[:8]
	}
	if chip.CloudProvider != "" {
		t.Subject.CommonName = "SEV-VLEK"
		add(collateral.OIDCloudProvider, must(asn1.MarshalWithParams(chip.CloudProvider, "ia5")))
	} else {
		add(collateral.OIDHardwareID, hardwareID)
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

// Report signs, with a VCEK or VLEK, a report that claims to come from chip.
func (issuer Identity) Report(chip Chip, guest SNPGuest, reportData [64]byte) []byte {
	r := make([]byte, abi.ReportSize)
	le.PutUint32(r, guest.Version)
	le.PutUint64(r[0x08:], guest.Policy)
	le.PutUint32(r[0x30:], guest.VMPL)
	le.PutUint32(r[0x34:], abi.SignEcdsaP384Sha384)
	if chip.CloudProvider != "" {
		le.PutUint32(r[0x48:], abi.ComposeSignerInfo(abi.SignerInfo{SigningKey: abi.VlekReportSigner}))
	}
	copy(r[0x50:], reportData[:])
	copy(r[0x90:], guest.Measurement[:])
	copy(r[0xc0:], guest.HostData[:])
	copy(r[0x1a0:], chip.ID[:])
	tcb := chip.TCB.Encode(chip.Product)
	for _, offset := range []int{0x38, 0x180, 0x1e0, 0x1f0} { // current, reported, committed, at launch
		copy(r[offset:], tcb[:])
	}
	if guest.LaunchTCB != nil {
		launch := guest.LaunchTCB.Encode(chip.Product)
		copy(r[0x1f0:], launch[:])
	}
	if guest.Version >= 3 {
		copy(r[0x188:], map[string][]byte{"Milan": {0x19, 0x01, 1}, "Genoa": {0x19, 0x11, 1}, collateral.Turin: {0x1a, 0x02, 1}}[chip.Product])
	}
	digest := sha512.Sum384(abi.SignedComponent(r))
	sigR, sigS := signECDSA(issuer.Key, digest[:])
	return must(r, abi.SetSignature(sigR, sigS, r))
}
