package attestation

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/snp"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/tdx"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

func isJWT(token string) bool { return strings.Count(token, ".") == 2 }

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
	// EventLog is the CCEL of a TDX guest.
	EventLog []byte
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
			if attached.Certificate != nil || attached.EventLog != nil {
				return "", fmt.Errorf("%w: a JWT takes no certificate or event log", ErrMalformed)
			}
			return text, nil
		}
	}
	e, err := wrap(content)
	if err == nil {
		e.Evidence, err = attached.attach(e)
	}
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	return e.Token()
}

func wrap(content []byte) (e envelope.Envelope, err error) {
	switch {
	case tdx.IsQuote(content):
		return envelope.New(envelope.TDX, envelope.TDXEvidence{Quote: content})
	case snp.IsReport(content):
		evidence, err := snp.Split(content)
		if err != nil {
			return e, err
		}
		return envelope.New(envelope.SNP, evidence)
	case !bytes.HasPrefix(bytes.TrimSpace(content), []byte("{")):
		return e, fmt.Errorf("it is no token, JSON, TDX quote or SNP report (%d bytes)", len(content))
	}
	if err := strictjson.Unmarshal(content, &e); err != nil || e.Evidence != nil {
		return e, err
	}
	if e, err = envelope.Wrap(content); err != nil {
		return e, fmt.Errorf("the JSON has no %q, and bare claims prove nothing", "evidence")
	}
	return e, nil
}

// attach returns the envelope's evidence with the attachments in it.
func (a Attachments) attach(e envelope.Envelope) (json.RawMessage, error) {
	switch {
	case a.EventLog != nil && e.TEE != envelope.TDX:
		return nil, errors.New("an event log goes only with a TDX quote")
	case a.EventLog != nil && len(a.EventLog) == 0:
		return nil, errors.New("the event log is empty")
	case a.EventLog != nil:
		var evidence envelope.TDXEvidence
		if err := strictjson.Unmarshal(e.Evidence, &evidence); err != nil {
			return nil, err
		}
		evidence.EventLog = a.EventLog
		return strictjson.Marshal(evidence)
	case len(a.Certificate) > 0 && e.TEE == envelope.SNP:
		evidence, err := snp.ParseEvidence(e.Evidence)
		if err != nil {
			return nil, err
		}
		// Its issuer tells the verifier which of the two kinds it is.
		evidence.VCEK, evidence.VLEK = a.Certificate, nil
		return strictjson.Marshal(evidence)
	default:
		return e.Evidence, nil
	}
}
