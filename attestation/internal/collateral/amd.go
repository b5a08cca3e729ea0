package collateral

import (
	"crypto/x509"
	"encoding/asn1"
	"encoding/binary"
	"fmt"
	"math"
)

// Extensions of AMD's VCEK and VLEK certificates.
var (
	OIDProductName   = amdOID(2)
	OIDBootloader    = amdOID(3, 1)
	OIDTEE           = amdOID(3, 2)
	OIDSNP           = amdOID(3, 3)
	OIDMicrocode     = amdOID(3, 8)
	OIDFMC           = amdOID(3, 9)
	OIDHardwareID    = amdOID(4)
	OIDCloudProvider = amdOID(5)
)

func amdOID(arcs ...int) asn1.ObjectIdentifier {
	return append(asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 3704, 1}, arcs...)
}

// Extension returns the value of one of a certificate's extensions, or nil.
func Extension(cert *x509.Certificate, id asn1.ObjectIdentifier) []byte {
	for _, extension := range cert.Extensions {
		if extension.Id.Equal(id) {
			return extension.Value
		}
	}
	return nil
}

// AMD's products.
const (
	Milan = "Milan"
	Genoa = "Genoa"
	// Turin is the first product with an FMC, a new TCB layout and a short hardware ID.
	Turin = "Turin"
)

// Products lists them all, oldest first.
var Products = []string{Milan, Genoa, Turin}

// The kinds of key that sign reports.
const (
	SignerVCEK = "vcek" // the chip's own
	SignerVLEK = "vlek" // a cloud provider's
)

// A TCB holds the security versions of a platform's firmware.
type TCB struct {
	Bootloader, TEE, SNP, Microcode, FMC uint8
}

// Encode lays the versions out as TCB_VERSION in a product's reports.
func (t TCB) Encode(product string) [8]byte {
	if product == Turin {
		return [8]byte{0: t.FMC, 1: t.Bootloader, 2: t.TEE, 3: t.SNP, 7: t.Microcode}
	}
	return [8]byte{0: t.Bootloader, 1: t.TEE, 6: t.SNP, 7: t.Microcode}
}

// DecodeTCB is ours because go-sev-guest applies the older layout to every product.
func DecodeTCB(version uint64, product string) TCB {
	b := binary.LittleEndian.AppendUint64(nil, version)
	if product == Turin {
		return TCB{FMC: b[0], Bootloader: b[1], TEE: b[2], SNP: b[3], Microcode: b[7]}
	}
	return TCB{Bootloader: b[0], TEE: b[1], SNP: b[6], Microcode: b[7]}
}

// CertifiedTCB returns the versions for which AMD issued cert.
func CertifiedTCB(cert *x509.Certificate, product string) (TCB, error) {
	type part struct {
		id      asn1.ObjectIdentifier
		version *uint8
	}
	var tcb TCB
	parts := []part{
		{id: OIDBootloader, version: &tcb.Bootloader},
		{id: OIDTEE, version: &tcb.TEE},
		{id: OIDSNP, version: &tcb.SNP},
		{id: OIDMicrocode, version: &tcb.Microcode},
	}
	if product == Turin {
		parts = append(parts, part{id: OIDFMC, version: &tcb.FMC})
	}
	for _, p := range parts {
		var version int
		_, err := asn1.Unmarshal(Extension(cert, p.id), &version)
		if err != nil || version < 0 || version > math.MaxUint8 {
			return TCB{}, fmt.Errorf("it has no security version in extension %s", p.id)
		}
		*p.version = uint8(version)
	}
	return tcb, nil
}

// Reaches reports whether no version is below the minimum.
func (t TCB) Reaches(minimum TCB) bool {
	return t.Bootloader >= minimum.Bootloader &&
		t.TEE >= minimum.TEE &&
		t.SNP >= minimum.SNP &&
		t.Microcode >= minimum.Microcode &&
		t.FMC >= minimum.FMC
}

// HardwareIDSize returns how much of a product's chip ID its VCEKs name.
func HardwareIDSize(product string) int {
	if product == Turin {
		return 8
	}
	return 64
}
