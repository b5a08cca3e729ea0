package collateral

import (
	"crypto/x509"
	"encoding/asn1"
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
