package snp

import (
	"crypto/x509"
	"encoding/asn1"
	"encoding/binary"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
)

// Turin is the first product with an FMC, a new TCB layout and a short hardware ID.
const Turin = "Turin"

// A TCB holds the security versions of a platform's firmware.
type TCB struct {
	Bootloader, TEE, SNP, Microcode, FMC uint8
}

// Encode lays the versions out as a product's reports do.
func (t TCB) Encode(product string) [8]byte {
	if product == Turin {
		return [8]byte{0: t.FMC, 1: t.Bootloader, 2: t.TEE, 3: t.SNP, 7: t.Microcode}
	}
	return [8]byte{0: t.Bootloader, 1: t.TEE, 6: t.SNP, 7: t.Microcode}
}

// decodeTCB is ours because go-sev-guest applies the older layout to every product.
func decodeTCB(version uint64, product string) TCB {
	b := binary.LittleEndian.AppendUint64(nil, version)
	if product == Turin {
		return TCB{FMC: b[0], Bootloader: b[1], TEE: b[2], SNP: b[3], Microcode: b[7]}
	}
	return TCB{Bootloader: b[0], TEE: b[1], SNP: b[6], Microcode: b[7]}
}

// certifiedTCB returns the versions for which AMD issued cert.
func certifiedTCB(cert *x509.Certificate, product string) (TCB, error) {
	var t TCB
	for part, id := range map[*uint8]asn1.ObjectIdentifier{
		&t.Bootloader: collateral.OIDBootloader, &t.TEE: collateral.OIDTEE, &t.SNP: collateral.OIDSNP,
		&t.Microcode: collateral.OIDMicrocode, &t.FMC: collateral.OIDFMC,
	} {
		if part == &t.FMC && product != Turin {
			continue
		}
		var version int
		if _, err := asn1.Unmarshal(collateral.Extension(cert, id), &version); err != nil || version < 0 || version > 0xff {
			return TCB{}, fmt.Errorf("it has no security version in extension %s", id)
		}
		*part = uint8(version)
	}
	return t, nil
}

func (t TCB) reaches(minimum TCB) bool {
	return t.Bootloader >= minimum.Bootloader && t.TEE >= minimum.TEE && t.SNP >= minimum.SNP &&
		t.Microcode >= minimum.Microcode && t.FMC >= minimum.FMC
}

func (t TCB) claims(product string) env.SNPTCB {
	c := env.SNPTCB{Bootloader: new(int64(t.Bootloader)), TEE: new(int64(t.TEE)), SNP: new(int64(t.SNP)), Microcode: new(int64(t.Microcode))}
	if product == Turin {
		c.FMC = new(int64(t.FMC))
	}
	return c
}
