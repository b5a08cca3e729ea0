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

const (
	headerSize = 48
	bodySize   = 584
	teeTypeTDX = 0x81
)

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
	return len(raw) >= 8 && binary.LittleEndian.Uint32(raw[4:]) == teeTypeTDX && binary.LittleEndian.Uint16(raw[2:]) != 0
}

func parseQuote(raw []byte) (q *quote, err error) {
	switch {
	case len(raw) > MaxQuoteSize:
		return nil, fmt.Errorf("it has %d bytes, and the limit is %d", len(raw), MaxQuoteSize)
	case len(raw) < headerSize+bodySize:
		return nil, fmt.Errorf("it is cut short at %d bytes", len(raw))
	}
	if version := binary.LittleEndian.Uint16(raw); version != 4 && version != 5 {
		return nil, fmt.Errorf("quote version %d is not supported; 4 and 5 are", version)
	}
	defer func() {
		if recover() != nil { // go-tdx-guest slices by the lengths that it reads
			q, err = nil, errors.New("a length field points outside the quote")
		}
	}()
	parsed, err := abi.QuoteToProto(raw)
	if err != nil {
		return nil, err
	}
	q = new(quote)
	signedSize, authSize := headerSize, 0
	switch parsed := parsed.(type) {
	case *pb.QuoteV4:
		q.header, q.body, q.auth = parsed.GetHeader(), parsed.GetTdQuoteBody(), parsed.GetSignedData()
		signedSize, authSize = signedSize+bodySize, int(parsed.GetSignedDataSize())
	case *pb.QuoteV5:
		const descriptorSize = 6
		descriptor := parsed.GetTdQuoteBodyDescriptor()
		q.header, q.body, q.auth = parsed.GetHeader(), descriptor.GetTdQuoteBodyV5(), parsed.GetSignedData()
		signedSize, authSize = signedSize+descriptorSize+int(descriptor.GetTdQuoteBodySize()), int(parsed.GetSignedDataSize())
	}
	const lengthSize, signatureSize = 4, 64
	q.qe = q.auth.GetCertificationData().GetQeReportCertificationData()
	q.signed = raw[:signedSize]
	q.endorsement = raw[signedSize+lengthSize:][signatureSize:authSize]
	return q, nil
}
