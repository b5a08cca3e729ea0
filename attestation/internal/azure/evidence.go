package azure

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/snp"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// Evidence is parsed, and not yet verified.
type Evidence struct {
	// One of these is the hardware's evidence.
	SNP envelope.SNPEvidence
	TDX envelope.TDXEvidence

	version int // 0 if the JSON has none
	hcl     []byte
	quote   *tpmQuote
}

type tpmQuote struct {
	Signature hexBytes   `json:"signature"`
	Message   hexBytes   `json:"message"`
	PCRs      []hexBytes `json:"pcrs"`
}

// Parse reads guest-components' JSON of any version, for a vTPM over TDX or over SNP.
func Parse(data json.RawMessage, overTDX bool) (*Evidence, error) {
	var versioned struct {
		Version *int `json:"version"`
	}
	if err := strictjson.Unmarshal(data, &versioned); err != nil {
		return nil, err
	}
	e := new(Evidence)
	if v := versioned.Version; v != nil {
		if e.version = *v; *v != 1 && *v != 2 {
			return nil, fmt.Errorf("evidence version %d is not supported; 1, 2 and the form without a version are", *v)
		}
	}
	var given struct {
		Quote    *tpmQuote `json:"tpm_quote"`
		HCL      urlBytes  `json:"hcl_report"`
		TDQuote  urlBytes  `json:"td_quote"`
		VCEK     urlBytes  `json:"vcek"`
		OldQuote *tpmQuote `json:"quote"`
		OldHCL   urlBytes  `json:"report"`
	}
	if err := strictjson.Unmarshal(data, &given); err != nil {
		return nil, err
	}
	if e.quote, e.hcl = cmp.Or(given.Quote, given.OldQuote), given.HCL; e.hcl == nil {
		e.hcl = given.OldHCL
	}
	wantType := uint32(reportTypeSNP)
	if overTDX {
		wantType = reportTypeTDX
	}
	switch {
	case e.quote == nil:
		return nil, errors.New(`it has no "tpm_quote"`)
	case len(e.hcl) < claimsOffset || !bytes.HasPrefix(e.hcl, []byte("HCLA")):
		return nil, errors.New("its HCL report is missing, cut short, or no HCL report")
	case binary.LittleEndian.Uint32(e.hcl[requestOffset+8:]) != wantType:
		return nil, errors.New("its HCL report is for another TEE")
	case overTDX:
		e.TDX.Quote = given.TDQuote
	default:
		e.SNP = envelope.SNPEvidence{Report: e.hcl[hardwareOffset:requestOffset], VCEK: given.VCEK}
	}
	return e, nil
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
	*b, err = readBytes(data, "base64url", func(text string) ([]byte, error) {
		if strings.HasPrefix(strings.TrimSpace(text), "-----BEGIN ") { // the older form's VCEK
			return []byte(text), nil
		}
		return base64.RawURLEncoding.DecodeString(strings.NewReplacer("+", "-", "/", "_").Replace(strings.TrimRight(text, "=")))
	})
	return err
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
