package tdx

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/google/go-tdx-guest/abi"
	pb "github.com/google/go-tdx-guest/proto/tdx"
)

// MaxQuoteSize leaves room for the padding that real quotes carry, which is not signed.
const MaxQuoteSize = 16 << 10

// The layout of a quote, in Intel's "TDX DCAP Quoting Library API". In order: the header; in
// version 5, a body descriptor; the body; the length of the signature data; and the signature data,
// which begins with the quote's signature.
const (
	HeaderSize               = 48
	VersionOffset            = 0
	AttestationKeyTypeOffset = 2
	TEETypeOffset            = 4

	bodyDescriptorSize      = 6   // the body's type and size
	BodySize                = 584 // in version 4
	SignatureDataLengthSize = 4
	SignatureSize           = 64
)

// TEETypeTDX is the header's TEE type for TDX.
const TEETypeTDX = 0x81

// A quote is parsed, and not yet verified.
type quote struct {
	header *pb.Header
	body   body
	auth   *pb.Ecdsa256BitQuoteV4AuthData
	qe     *pb.QEReportCertificationData

	signed []byte // the header and body
	// endorsement is the attestation key and all that vouches for it. It is the
	// same in every quote of one platform.
	endorsement []byte
}

// body is what versions 4 and 5 have in common.
type body interface {
	GetTeeTcbSvn() []byte
	GetMrSeam() []byte
	GetMrSignerSeam() []byte
	GetSeamAttributes() []byte
	GetTdAttributes() []byte
	GetXfam() []byte
	GetMrTd() []byte
	GetMrConfigId() []byte
	GetMrOwner() []byte
	GetMrOwnerConfig() []byte
	GetRtmrs() [][]byte
	GetReportData() []byte
}

// IsQuote reports whether raw begins like a TDX quote.
func IsQuote(raw []byte) bool {
	const teeTypeEnd = TEETypeOffset + 4
	if len(raw) < teeTypeEnd {
		return false
	}
	teeType := binary.LittleEndian.Uint32(raw[TEETypeOffset:])
	// An SNP report has zero here, and could have the TEE type's bytes as its guest SVN.
	keyType := binary.LittleEndian.Uint16(raw[AttestationKeyTypeOffset:])
	return teeType == TEETypeTDX && keyType != 0
}

func parseQuote(raw []byte) (*quote, error) {
	if len(raw) > MaxQuoteSize {
		return nil, fmt.Errorf("it has %d bytes, and the limit is %d", len(raw), MaxQuoteSize)
	}
	if len(raw) < HeaderSize+BodySize {
		return nil, fmt.Errorf("it is cut short at %d bytes", len(raw))
	}
	version := binary.LittleEndian.Uint16(raw[VersionOffset:])
	if version != 4 && version != 5 {
		return nil, fmt.Errorf("quote version %d is not supported; 4 and 5 are", version)
	}
	return decodeQuote(raw)
}

func decodeQuote(raw []byte) (q *quote, err error) {
	// go-tdx-guest slices by the lengths that it reads, and so panics on some damaged quotes.
	defer func() {
		if recover() != nil {
			q = nil
			err = errors.New("a length field points outside the quote")
		}
	}()
	parsed, err := abi.QuoteToProto(raw)
	if err != nil {
		return nil, err
	}
	q = new(quote)
	var signedSize, signatureDataSize int
	switch parsed := parsed.(type) {
	case *pb.QuoteV4:
		q.header = parsed.GetHeader()
		q.body = parsed.GetTdQuoteBody()
		q.auth = parsed.GetSignedData()
		signedSize = HeaderSize + BodySize
		signatureDataSize = int(parsed.GetSignedDataSize())
	case *pb.QuoteV5:
		descriptor := parsed.GetTdQuoteBodyDescriptor()
		q.header = parsed.GetHeader()
		q.body = descriptor.GetTdQuoteBodyV5()
		q.auth = parsed.GetSignedData()
		signedSize = HeaderSize + bodyDescriptorSize + int(descriptor.GetTdQuoteBodySize())
		signatureDataSize = int(parsed.GetSignedDataSize())
	}
	q.qe = q.auth.GetCertificationData().GetQeReportCertificationData()
	q.signed = raw[:signedSize]
	signatureData := raw[signedSize+SignatureDataLengthSize:]
	q.endorsement = signatureData[SignatureSize:signatureDataSize]
	return q, nil
}
