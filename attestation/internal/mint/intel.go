package mint

import (
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math/big"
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
	in := &Intel{Root: root, TCBSigner: root.issue(leafTemplate("Intel SGX TCB Signing"), newECKey(elliptic.P256()))}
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
	t.BasicConstraintsValid, t.KeyUsage, t.SubjectKeyId = true, x509.KeyUsageDigitalSignature, []byte(name)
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
var LastingCollateral = Collateral{ValidFrom, ValidUntil, 1, "OutOfDate"}

type object = map[string]any

func (c Collateral) levels(advisory string, tcb func(svn int) object) []object {
	return []object{
		{"tcb": tcb(CurrentSVN), "tcbDate": c.From, "tcbStatus": "UpToDate"},
		{"tcb": tcb(OutdatedSVN), "tcbDate": c.From, "tcbStatus": c.OutdatedStatus, "advisoryIDs": []string{advisory}},
	}
}

func isvLevel(svn int) object { return object{"isvsvn": svn} }

// TCBInfo returns TCB info as Intel's PCS serves it.
func (in *Intel) TCBInfo(c Collateral) []byte {
	module := func() object {
		return object{"mrsigner": strings.Repeat("00", 48), "attributes": strings.Repeat("00", 8), "attributesMask": strings.Repeat("FF", 8)}
	}
	identity := module()
	identity["id"], identity["tcbLevels"] = "TDX_01", c.levels("SIM-SA-00002", isvLevel)
	return in.sign("tcbInfo", c, object{
		"id": "TDX", "version": 3, "fmspc": FMSPC, "pceId": "0000", "tcbType": 0,
		"tdxModule": module(), "tdxModuleIdentities": []object{identity},
		"tcbLevels": c.levels("SIM-SA-00001", func(svn int) object {
			components := slices.Repeat([]object{{"svn": svn}}, 16)
			tdxComponents := slices.Repeat([]object{{"svn": 0}}, 16)
			tdxComponents[0], tdxComponents[2] = object{"svn": svn}, object{"svn": svn}
			return object{"sgxtcbcomponents": components, "tdxtcbcomponents": tdxComponents, "pcesvn": svn}
		}),
	})
}

// QEIdentity returns the quoting enclave's identity as Intel's PCS serves it.
func (in *Intel) QEIdentity(c Collateral) []byte {
	return in.sign("enclaveIdentity", c, object{
		"id": "TD_QE", "version": 2, "mrsigner": strings.ToUpper(tdx.QESigner), "isvprodid": tdx.QEProductID,
		"miscselect": "00000000", "miscselectMask": "FFFFFFFF",
		"attributes": "11" + strings.Repeat("00", 15), "attributesMask": "FB" + strings.Repeat("FF", 7) + strings.Repeat("00", 8),
		"tcbLevels": c.levels("SIM-SA-00003", isvLevel),
	})
}

func (in *Intel) sign(member string, c Collateral, body object) []byte {
	body["issueDate"], body["nextUpdate"], body["tcbEvaluationDataNumber"] = c.From, c.Until, c.Evaluation
	signed := must(json.Marshal(body))
	return fmt.Appendf(nil, `{%q:%s,"signature":"%x"}`, member, signed, signP256(in.TCBSigner.Key, signed))
}

// A TDXHost describes a machine. Start from [HealthyTDXHost].
type TDXHost struct {
	PPID                          [16]byte
	Serial                        *big.Int // of the PCK certificate; random if nil
	PlatformSVN, ModuleSVN, QESVN uint8
	ModuleMajor                   uint8
	ModuleSigner                  [48]byte
	QESigner                      [32]byte
	QEAttributes                  uint8
}

// HealthyTDXHost returns a machine that is up to date.
func HealthyTDXHost() TDXHost {
	return TDXHost{
		PPID: [16]byte{0x51, 0x4d}, PlatformSVN: CurrentSVN, ModuleSVN: CurrentSVN, QESVN: CurrentSVN, ModuleMajor: 1,
		QESigner: [32]byte(must(hex.DecodeString(tdx.QESigner))), QEAttributes: 0x15,
	}
}

// A TD describes a guest.
type TD struct {
	Version        uint16 // of its quotes: 4 or 5
	Attributes     uint64
	MRTD, ConfigID [48]byte
	RTMRs          [4][48]byte
}

var le = binary.LittleEndian

// Quoter provisions a machine, and returns the function that signs its quotes.
func (in *Intel) Quoter(host TDXHost) func(td TD, reportData [64]byte) []byte {
	pck, key := in.pck(host), newECKey(elliptic.P256())
	public, authData := must(key.PublicKey.Bytes())[1:], []byte("simulator")

	qe := make([]byte, 384)
	qe[48] = host.QEAttributes
	copy(qe[128:], host.QESigner[:])
	le.PutUint16(qe[256:], tdx.QEProductID)
	le.PutUint16(qe[258:], uint16(host.QESVN))
	binding := sha256.Sum256(slices.Concat(public, authData))
	copy(qe[320:], binding[:])
	const pckChain, qeReport = 5, 6
	certification := typed(qeReport, slices.Concat(qe, signP256(pck.Key, qe),
		le.AppendUint16(nil, uint16(len(authData))), authData, typed(pckChain, PEM(pck, in.CA, in.Root))))

	return func(td TD, reportData [64]byte) []byte {
		header := make([]byte, 48)
		le.PutUint16(header, td.Version)
		header[2], header[4] = 2, 0x81 // P-256, TDX
		copy(header[12:], must(hex.DecodeString(tdx.QEVendorID)))

		body := make([]byte, 584)
		copy(body, []byte{host.ModuleSVN, host.ModuleMajor, host.PlatformSVN})
		copy(body[64:], host.ModuleSigner[:])
		le.PutUint64(body[120:], td.Attributes)
		le.PutUint64(body[128:], 0x602e7) // XFAM
		copy(body[136:], td.MRTD[:])
		copy(body[184:], td.ConfigID[:])
		for i, rtmr := range td.RTMRs {
			copy(body[328+48*i:], rtmr[:])
		}
		copy(body[520:], reportData[:])
		if td.Version == 5 {
			const tdx15 = 3
			body = typed(tdx15, slices.Concat(body, body[:16], make([]byte, 48)))
		}
		signed := slices.Concat(header, body)
		auth := slices.Concat(signP256(key, signed), public, certification)
		return slices.Concat(signed, le.AppendUint32(nil, uint32(len(auth))), auth)
	}
}

func typed(kind uint16, data []byte) []byte {
	return append(le.AppendUint32(le.AppendUint16(nil, kind), uint32(len(data))), data...)
}

func (in *Intel) pck(host TDXHost) Identity {
	type member struct {
		ID    asn1.ObjectIdentifier
		Value any
	}
	sgx := func(arcs ...int) asn1.ObjectIdentifier {
		return append(asn1.ObjectIdentifier{1, 2, 840, 113741, 1, 13, 1}, arcs...)
	}
	var tcb []member
	for i := 1; i <= 17; i++ { // 16 components, then the PCE's version
		tcb = append(tcb, member{sgx(2, i), int(host.PlatformSVN)})
	}
	tcb = append(tcb, member{sgx(2, 18), slices.Repeat([]byte{host.PlatformSVN}, 16)})

	t := leafTemplate("Intel SGX PCK Certificate")
	t.SerialNumber = host.Serial
	t.ExtraExtensions = []pkix.Extension{{Id: sgx(), Value: must(asn1.Marshal([]member{
		{sgx(1), host.PPID[:]}, {sgx(2), tcb}, {sgx(3), []byte{0, 0}}, {sgx(4), must(hex.DecodeString(FMSPC))},
	}))}}
	return in.CA.issue(t, newECKey(elliptic.P256()))
}
