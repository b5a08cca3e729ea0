package mint

import (
	"crypto/elliptic"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/tdx"
)

// FMSPC is the family of every platform made here. Intel spells it in upper case.
const FMSPC = "51AB00000000"

// The security versions that [Intel.TCBInfo] and [Intel.QEIdentity] list.
const (
	CurrentSVN  = 5
	OutdatedSVN = 3
)

// Intel stands in for Intel's PKI. Verifiers know its certificates by their names.
type Intel struct {
	Root, CA, TCBSigner Identity
}

// NewIntel makes a PKI with new keys.
func NewIntel() *Intel {
	root := Identity{}.issue(withCRLPoint(caTemplate("Intel SGX Root CA")), newECKey(elliptic.P256()))
	in := &Intel{Root: root}
	in.TCBSigner = root.issue(leafTemplate("Intel SGX TCB Signing"), newECKey(elliptic.P256()))
	in.CA = in.NewCA("Intel SGX PCK Platform CA")
	return in
}

// NewCA makes another CA under the root.
func (in *Intel) NewCA(name string) Identity {
	return in.Root.issue(withCRLPoint(caTemplate(name)), newECKey(elliptic.P256()))
}

func withCRLPoint(t *x509.Certificate) *x509.Certificate {
	t.CRLDistributionPoints = []string{"https://simulator.invalid/crl"}
	return t
}

func leafTemplate(name string) *x509.Certificate {
	t := withCRLPoint(template(name))
	t.BasicConstraintsValid = true
	t.KeyUsage = x509.KeyUsageDigitalSignature
	t.SubjectKeyId = []byte(name)
	return t
}

// Collateral says what TCB info and QE identity claim. Each lists two levels:
// [CurrentSVN] is up to date, and [OutdatedSVN] has OutdatedStatus.
type Collateral struct {
	From, Until    time.Time
	Evaluation     int
	OutdatedStatus string
}

// LastingCollateral does not expire.
var LastingCollateral = Collateral{From: ValidFrom, Until: ValidUntil, Evaluation: 1, OutdatedStatus: "OutOfDate"}

type object = map[string]any

func (c Collateral) levels(advisory string, tcb func(svn int) object) []object {
	return []object{
		{"tcb": tcb(CurrentSVN), "tcbDate": c.From, "tcbStatus": "UpToDate"},
		{"tcb": tcb(OutdatedSVN), "tcbDate": c.From, "tcbStatus": c.OutdatedStatus, "advisoryIDs": []string{advisory}},
	}
}

// tcbComponents is how many security versions a platform has for SGX, and for TDX.
const tcbComponents = 16

func isvLevel(svn int) object { return object{"isvsvn": svn} }

func platformLevel(svn int) object {
	sgxComponents := slices.Repeat([]object{{"svn": svn}}, tcbComponents)
	tdxComponents := slices.Repeat([]object{{"svn": 0}}, tcbComponents)
	tdxComponents[0] = object{"svn": svn} // [TDXHost.ModuleSVN]
	tdxComponents[2] = object{"svn": svn} // [TDXHost.PlatformSVN]
	return object{"sgxtcbcomponents": sgxComponents, "tdxtcbcomponents": tdxComponents, "pcesvn": svn}
}

func productionModule() object {
	return object{
		"mrsigner":       strings.Repeat("00", 48),
		"attributes":     strings.Repeat("00", 8),
		"attributesMask": strings.Repeat("FF", 8),
	}
}

// TCBInfo returns TCB info as Intel's PCS serves it.
func (in *Intel) TCBInfo(c Collateral) []byte {
	identity := productionModule()
	identity["id"] = "TDX_01"
	identity["tcbLevels"] = c.levels("SIM-SA-00002", isvLevel)
	return in.sign("tcbInfo", c, object{
		"id":                  "TDX",
		"version":             3,
		"fmspc":               FMSPC,
		"pceId":               "0000",
		"tcbType":             0,
		"tdxModule":           productionModule(),
		"tdxModuleIdentities": []object{identity},
		"tcbLevels":           c.levels("SIM-SA-00001", platformLevel),
	})
}

// QEIdentity returns the quoting enclave's identity as Intel's PCS serves it.
func (in *Intel) QEIdentity(c Collateral) []byte {
	return in.sign("enclaveIdentity", c, object{
		"id":             "TD_QE",
		"version":        2,
		"mrsigner":       strings.ToUpper(tdx.QESigner),
		"isvprodid":      tdx.QEProductID,
		"miscselect":     "00000000",
		"miscselectMask": "FFFFFFFF",
		"attributes":     "11" + strings.Repeat("00", 15),
		"attributesMask": "FB" + strings.Repeat("FF", 7) + strings.Repeat("00", 8),
		"tcbLevels":      c.levels("SIM-SA-00003", isvLevel),
	})
}

func (in *Intel) sign(field string, c Collateral, body object) []byte {
	body["issueDate"] = c.From
	body["nextUpdate"] = c.Until
	body["tcbEvaluationDataNumber"] = c.Evaluation
	signed := must(json.Marshal(body))
	return fmt.Appendf(nil, `{%q:%s,"signature":"%x"}`, field, signed, signP256(in.TCBSigner.Key, signed))
}

// The last arcs of the OIDs in a PCK certificate's SGX extension.
const (
	arcPPID  = 1
	arcTCB   = 2
	arcPCEID = 3
	arcFMSPC = 4
	// Below arcTCB, after one for each component.
	arcPCESVN = 17
	arcCPUSVN = 18
)

func sgxOID(arcs ...int) asn1.ObjectIdentifier {
	return append(asn1.ObjectIdentifier{1, 2, 840, 113741, 1, 13, 1}, arcs...)
}

// issuePCK makes the PCK certificate of a machine.
func (in *Intel) issuePCK(host TDXHost) Identity {
	type field struct {
		ID    asn1.ObjectIdentifier
		Value any
	}
	var tcb []field
	for i := range tcbComponents {
		tcb = append(tcb, field{ID: sgxOID(arcTCB, i+1), Value: int(host.PlatformSVN)})
	}
	tcb = append(tcb,
		field{ID: sgxOID(arcTCB, arcPCESVN), Value: int(host.PlatformSVN)},
		field{ID: sgxOID(arcTCB, arcCPUSVN), Value: slices.Repeat([]byte{host.PlatformSVN}, tcbComponents)},
	)
	extension := []field{
		{ID: sgxOID(arcPPID), Value: host.PPID[:]},
		{ID: sgxOID(arcTCB), Value: tcb},
		{ID: sgxOID(arcPCEID), Value: []byte{0, 0}},
		{ID: sgxOID(arcFMSPC), Value: must(hex.DecodeString(FMSPC))},
	}

	t := leafTemplate("Intel SGX PCK Certificate")
	t.SerialNumber = host.Serial
	t.ExtraExtensions = []pkix.Extension{{Id: sgxOID(), Value: must(asn1.Marshal(extension))}}
	return in.CA.issue(t, newECKey(elliptic.P256()))
}
