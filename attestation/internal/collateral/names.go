package collateral

import (
	"crypto/x509"
	"fmt"
	"regexp"
	"strings"
)

// Each item that a vendor publishes has a name, which says where to fetch it.
const (
	intelPrefix    = "intel/"
	tcbInfoPrefix  = "intel/tcb-info/" // and the FMSPC
	qeIdentityName = "intel/qe-identity"
	intelCRLPrefix = "intel/crl/"
	rootCRLName    = intelCRLPrefix + "root"
	amdCRLPrefix   = "amd/crl/"  // and the product
	vcekPrefix     = "amd/vcek/" // and the product, the hardware ID and the TCB
)

// pckCRLNames has the name of the revocation list of each of Intel's PCK CAs, by the CA's common name.
var pckCRLNames = map[string]string{
	"Intel SGX PCK Platform CA":  intelCRLPrefix + "platform",
	"Intel SGX PCK Processor CA": intelCRLPrefix + "processor",
}

// IsPCKCA reports whether cert has the name of one of Intel's CAs for PCK certificates.
func IsPCKCA(cert *x509.Certificate) bool {
	_, known := pckCRLNames[cert.Subject.CommonName]
	return known
}

// nameForm is strict because the parts of a name go into a URL.
var nameForm = regexp.MustCompile(`^(` + strings.Join([]string{
	`intel/tcb-info/[0-9a-f]{12}`,
	`intel/qe-identity`,
	`intel/crl/(root|platform|processor)`,
	`amd/crl/(Milan|Genoa|Turin)`,
	`amd/vcek/(Milan|Genoa)/[0-9a-f]{128}/(\d{1,3}\.){3}\d{1,3}`,
	`amd/vcek/Turin/[0-9a-f]{16}/(\d{1,3}\.){4}\d{1,3}`,
}, "|") + `)$`)

// CheckName returns an error if name is not that of any item.
func CheckName(name string) error {
	if !nameForm.MatchString(name) {
		return fmt.Errorf("%.200q is not a name such as intel/tcb-info/<fmspc>, intel/qe-identity, "+
			"intel/crl/platform, intel/crl/root or amd/crl/Milan", name)
	}
	return nil
}

// IntelNames returns the items that are needed to check a TDX platform under a PCK CA.
func IntelNames(fmspc string, ca *x509.Certificate) []string {
	return []string{tcbInfoPrefix + fmspc, qeIdentityName, pckCRLNames[ca.Subject.CommonName], rootCRLName}
}

// AMDCRLName names the revocation list of a product's root, which covers both its ASK and its ASVK.
func AMDCRLName(product string) string { return amdCRLPrefix + product }

// VCEKName names a chip's certificate at one TCB.
func VCEKName(product string, hardwareID []byte, t TCB) string {
	versions := fmt.Sprintf("%d.%d.%d.%d", t.Bootloader, t.TEE, t.SNP, t.Microcode)
	if product == Turin {
		versions = fmt.Sprintf("%d.%s", t.FMC, versions)
	}
	return fmt.Sprintf("%s%s/%x/%s", vcekPrefix, product, hardwareID, versions)
}

func isVCEK(name string) bool { return strings.HasPrefix(name, vcekPrefix) }
