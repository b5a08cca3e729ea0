package attestation

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/snp"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/tdx"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
)

func isJWT(token string) bool { return strings.Count(token, ".") == 2 }

func decodeToken(token string) ([]byte, error) {
	if isJWT(token) {
		return nil, invalid("it is a JWT, and no attestation service is configured as an issuer")
	}
	document, err := decodeBase64(token)
	if err != nil {
		return nil, fmt.Errorf("%w: it is neither a JWT nor base64", ErrMalformed)
	}
	return document, nil
}

// decodeBase64 takes either alphabet, with or without padding and line breaks.
func decodeBase64(text string) ([]byte, error) {
	text = strings.TrimRight(strings.TrimSpace(text), "=")
	if data, err := base64.RawStdEncoding.DecodeString(text); err == nil {
		return data, nil
	}
	return base64.RawURLEncoding.DecodeString(text)
}

func splitObject(document []byte) (map[string]json.RawMessage, error) {
	var members map[string]json.RawMessage
	if err := strictjson.Unmarshal(document, &members); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	if members == nil {
		return nil, fmt.Errorf("%w: the JSON must be an object", ErrMalformed)
	}
	return members, nil
}

// Attachments are files that go with a bare quote or report.
type Attachments struct {
	// Certificate is the VCEK or VLEK of an SNP report, in DER or PEM.
	Certificate []byte
}

// TokenFromFile makes an attestation token of whatever form a person has at
// hand: a token, its JSON, or a bare quote or report as bytes, hex or base64.
// Its error wraps [ErrMalformed].
func TokenFromFile(content []byte, attached Attachments) (string, error) {
	if !tdx.IsQuote(content) && !snp.IsReport(content) {
		text := strings.Join(strings.Fields(string(content)), "")
		if decoded, err := hex.DecodeString(strings.TrimPrefix(text, "0x")); err == nil {
			content = decoded
		} else if decoded, err := decodeBase64(text); err == nil {
			content = decoded
		} else if isJWT(text) && !strings.HasPrefix(text, "{") {
			return text, nil
		}
	}
	e, err := wrap(content, attached)
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	return e.Token()
}

func wrap(content []byte, attached Attachments) (e envelope.Envelope, err error) {
	switch {
	case tdx.IsQuote(content):
		return envelope.New(envelope.TDX, envelope.TDXEvidence{Quote: content})
	case snp.IsReport(content):
		evidence, err := snp.Split(content)
		if err != nil {
			return e, err
		}
		return wrapSNP(evidence, nil, attached)
	case !bytes.HasPrefix(bytes.TrimSpace(content), []byte("{")):
		return e, fmt.Errorf("it is no token, JSON, TDX quote or SNP report (%d bytes)", len(content))
	}
	if e, err = wrapJSON(content); err != nil || e.TEE != envelope.SNP || attached.Certificate == nil {
		return e, err
	}
	evidence, err := snp.ParseEvidence(e.Evidence)
	if err != nil {
		return e, err
	}
	return wrapSNP(evidence, e.RuntimeData, attached)
}

// wrapJSON takes an envelope, or just the evidence that belongs in one.
func wrapJSON(content []byte) (e envelope.Envelope, err error) {
	var members map[string]json.RawMessage
	if err := strictjson.Unmarshal(content, &members); err != nil {
		return e, err
	}
	switch {
	case members["evidence"] != nil:
		err := strictjson.Unmarshal(content, &e)
		return e, err
	case members["attestation_report"] != nil, members["report"] != nil:
		return envelope.Envelope{TEE: envelope.SNP, Evidence: content}, nil
	case members["quote"] != nil:
		return envelope.Envelope{TEE: envelope.TDX, Evidence: content}, nil
	default:
		return e, fmt.Errorf("the JSON has no %q, and bare claims prove nothing", "evidence")
	}
}

func wrapSNP(evidence envelope.SNPEvidence, runtimeData json.RawMessage, attached Attachments) (envelope.Envelope, error) {
	if attached.Certificate != nil {
		// Its issuer tells the verifier which of the two kinds it is.
		evidence.VCEK, evidence.VLEK = attached.Certificate, nil
	}
	e, err := envelope.New(envelope.SNP, evidence)
	e.RuntimeData = runtimeData
	return e, err
}
