package mint

import (
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"math/big"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/tdx"
)

// Offsets in a quote's header and body, named as in Intel's "TDX DCAP Quoting Library API".
const (
	headerQEVendorID = 12

	bodyTEETCBSVN    = 0
	bodyMRSignerSEAM = 64
	bodyTDAttributes = 120
	bodyXFAM         = 128
	// BodyMRTD is exported for tests that forge a measurement.
	BodyMRTD       = 136
	bodyMRConfigID = 184
	bodyRTMR0      = 328
	bodyReportData = 520

	teeTCBSVNSize   = 16
	measurementSize = 48
)

// Offsets in the quoting enclave's report, which is an SGX report body.
const (
	qeAttributes = 48
	qeMRSigner   = 128
	qeISVProdID  = 256
	qeISVSVN     = 258
	qeReportData = 320
	qeReportSize = 384
)

// Values of the quote's type fields.
const (
	attestationKeyP256    = 2
	bodyTypeTDX15         = 3
	certificationPCKChain = 5
	certificationQEReport = 6
)

const (
	// productionQEAttributes are INIT, MODE64BIT and PROVISIONKEY.
	productionQEAttributes = 0x15
	typicalXFAM            = 0x602e7
)

var le = binary.LittleEndian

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
		PPID:         [16]byte{0x51, 0x4d},
		PlatformSVN:  CurrentSVN,
		ModuleSVN:    CurrentSVN,
		QESVN:        CurrentSVN,
		ModuleMajor:  1,
		QESigner:     [32]byte(must(hex.DecodeString(tdx.QESigner))),
		QEAttributes: productionQEAttributes,
	}
}

// A TD describes a guest.
type TD struct {
	Version        uint16 // of its quotes: 4 or 5
	Attributes     uint64
	MRTD, ConfigID [48]byte
	RTMRs          [4][48]byte
}

// Quoter provisions a machine, and returns the function that signs its quotes.
func (in *Intel) Quoter(host TDXHost) func(td TD, reportData [64]byte) []byte {
	key := newECKey(elliptic.P256())
	public := must(key.PublicKey.Bytes())[1:] // a quote has the coordinates without SEC 1's prefix
	certification := in.certifyAttestationKey(host, public)
	return func(td TD, reportData [64]byte) []byte {
		signed := slices.Concat(quoteHeader(td.Version), quoteBody(host, td, reportData))
		signatureData := slices.Concat(signP256(key, signed), public, certification)
		return slices.Concat(signed, le.AppendUint32(nil, uint32(len(signatureData))), signatureData)
	}
}

// certifyAttestationKey returns the quoting enclave's signed report on a key, with the PCK certificate chain.
func (in *Intel) certifyAttestationKey(host TDXHost, public []byte) []byte {
	authData := []byte("simulator")
	binding := sha256.Sum256(slices.Concat(public, authData))

	report := make([]byte, qeReportSize)
	report[qeAttributes] = host.QEAttributes
	copy(report[qeMRSigner:], host.QESigner[:])
	le.PutUint16(report[qeISVProdID:], tdx.QEProductID)
	le.PutUint16(report[qeISVSVN:], uint16(host.QESVN))
	copy(report[qeReportData:], binding[:])

	pck := in.issuePCK(host)
	return withTypeAndSize(certificationQEReport, slices.Concat(
		report,
		signP256(pck.Key, report),
		le.AppendUint16(nil, uint16(len(authData))),
		authData,
		withTypeAndSize(certificationPCKChain, PEM(pck, in.CA, in.Root)),
	))
}

func quoteHeader(version uint16) []byte {
	header := make([]byte, tdx.HeaderSize)
	le.PutUint16(header[tdx.VersionOffset:], version)
	le.PutUint16(header[tdx.AttestationKeyTypeOffset:], attestationKeyP256)
	le.PutUint32(header[tdx.TEETypeOffset:], tdx.TEETypeTDX)
	copy(header[headerQEVendorID:], must(hex.DecodeString(tdx.QEVendorID)))
	return header
}

func quoteBody(host TDXHost, td TD, reportData [64]byte) []byte {
	body := make([]byte, tdx.BodySize)
	copy(body[bodyTEETCBSVN:], []byte{host.ModuleSVN, host.ModuleMajor, host.PlatformSVN})
	copy(body[bodyMRSignerSEAM:], host.ModuleSigner[:])
	le.PutUint64(body[bodyTDAttributes:], td.Attributes)
	le.PutUint64(body[bodyXFAM:], typicalXFAM)
	copy(body[BodyMRTD:], td.MRTD[:])
	copy(body[bodyMRConfigID:], td.ConfigID[:])
	for i, rtmr := range td.RTMRs {
		copy(body[bodyRTMR0+i*measurementSize:], rtmr[:])
	}
	copy(body[bodyReportData:], reportData[:])
	if td.Version != 5 {
		return body
	}
	teeTCBSVN2 := body[bodyTEETCBSVN:][:teeTCBSVNSize]
	mrServiceTD := make([]byte, measurementSize)
	return withTypeAndSize(bodyTypeTDX15, slices.Concat(body, teeTCBSVN2, mrServiceTD))
}

func withTypeAndSize(kind uint16, data []byte) []byte {
	return slices.Concat(le.AppendUint16(nil, kind), le.AppendUint32(nil, uint32(len(data))), data)
}
