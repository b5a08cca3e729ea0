package azure

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/snp"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// Evidence is the vTPM's part of the evidence. It is parsed, and not yet verified.
type Evidence struct {
	version int // 0 if the JSON has none
	hcl     hclReport
	quote   *tpmQuote
}

// jsonEvidence is guest-components' JSON of any version.
type jsonEvidence struct {
	Quote    *tpmQuote `json:"tpm_quote"`
	HCL      urlBytes  `json:"hcl_report"`
	TDQuote  urlBytes  `json:"td_quote"`
	VCEK     urlBytes  `json:"vcek"`
	OldQuote *tpmQuote `json:"quote"`
	OldHCL   urlBytes  `json:"report"`
}

// ParseTDX splits the evidence of a vTPM over TDX into the vTPM's part and the hardware's.
func ParseTDX(data json.RawMessage) (*Evidence, envelope.TDXEvidence, error) {
	e, given, err := parse(data, reportTypeTDX)
	if err != nil {
		return nil, envelope.TDXEvidence{}, err
	}
	return e, envelope.TDXEvidence{Quote: given.TDQuote}, nil
}

// ParseSNP is [ParseTDX] for a vTPM over SNP.
func ParseSNP(data json.RawMessage) (*Evidence, envelope.SNPEvidence, error) {
	e, given, err := parse(data, reportTypeSNP)
	if err != nil {
		return nil, envelope.SNPEvidence{}, err
	}
	return e, envelope.SNPEvidence{Report: e.hcl.hardwareReport(), VCEK: given.VCEK}, nil
}

func parse(data json.RawMessage, reportType uint32) (*Evidence, *jsonEvidence, error) {
	version, err := parseVersion(data)
	if err != nil {
		return nil, nil, err
	}
	var given jsonEvidence
	if err := strictjson.Unmarshal(data, &given); err != nil {
		return nil, nil, err
	}
	if given.Quote == nil {
		given.Quote = given.OldQuote
	}
	if given.HCL == nil {
		given.HCL = given.OldHCL
	}
	if given.Quote == nil {
		return nil, nil, errors.New(`it has no "tpm_quote"`)
	}
	hcl, err := parseHCLReport(given.HCL, reportType)
	if err != nil {
		return nil, nil, err
	}
	return &Evidence{version: version, hcl: hcl, quote: given.Quote}, &given, nil
}

// parseVersion reads the version alone, so that an unknown one is reported before any field that it changes.
func parseVersion(data json.RawMessage) (int, error) {
	var versioned struct {
		Version *int `json:"version"`
	}
	if err := strictjson.Unmarshal(data, &versioned); err != nil {
		return 0, err
	}
	if versioned.Version == nil {
		return 0, nil
	}
	version := *versioned.Version
	if version != 1 && version != 2 {
		return 0, fmt.Errorf("evidence version %d is not supported; 1, 2 and the form without a version are", version)
	}
	return version, nil
}

// hexBytes and urlBytes are arrays of numbers in the JSON without a version, and text after it.
type (
	hexBytes []byte
	urlBytes []byte
)

func (b *hexBytes) UnmarshalJSON(data []byte) (err error) {
	*b, err = readBytes(data, "hex", hex.DecodeString)
	return err
}

func (b *urlBytes) UnmarshalJSON(data []byte) (err error) {
	*b, err = readBytes(data, "base64url", decodeBase64OrPEM)
	return err
}

// decodeBase64OrPEM takes either alphabet of base64. It leaves PEM, which is the older form's VCEK, as it is.
func decodeBase64OrPEM(text string) ([]byte, error) {
	if strings.HasPrefix(strings.TrimSpace(text), "-----BEGIN ") {
		return []byte(text), nil
	}
	unpadded := strings.TrimRight(text, "=")
	return base64.RawURLEncoding.DecodeString(strings.NewReplacer("+", "-", "/", "_").Replace(unpadded))
}

func readBytes(data []byte, encoding string, decode func(string) ([]byte, error)) ([]byte, error) {
	var text string
	if strictjson.Unmarshal(data, &text) != nil {
		var list snp.ByteList
		err := list.UnmarshalJSON(data)
		return list, err
	}
	decoded, err := decode(text)
	if err != nil {
		return nil, errors.New("not " + encoding)
	}
	return decoded, nil
}
