package attestation

import (
	"bytes"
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
	if tdx.IsQuote(content) || snp.IsReport(content) {
		return evidenceToken(content, attached)
	}
	text := strings.Join(strings.Fields(string(content)), "")
	if decoded, err := hex.DecodeString(strings.TrimPrefix(text, "0x")); err == nil {
		return evidenceToken(decoded, attached)
	}
	if decoded, err := decodeBase64(text); err == nil {
		return evidenceToken(decoded, attached)
	}
	if !isJWT(text) || strings.HasPrefix(text, "{") {
		return evidenceToken(content, attached)
	}
	if attached.Certificate != nil || attached.EventLog != nil {
		return "", fmt.Errorf("%w: a JWT takes no certificate or event log", ErrMalformed)
	}
	return text, nil
}

// evidenceToken makes a token of a bare quote or report, or of JSON.
func evidenceToken(content []byte, attached Attachments) (string, error) {
	e, err := toEnvelope(content)
	if err != nil {
		return "", malformed(err)
	}
	e.Evidence, err = attached.addTo(e)
	if err != nil {
		return "", malformed(err)
	}
	return e.Token()
}

func toEnvelope(content []byte) (envelope.Envelope, error) {
	switch {
	case tdx.IsQuote(content):
		return envelope.New(envelope.TDX, envelope.TDXEvidence{Quote: content})
	case snp.IsReport(content):
		evidence, err := snp.Split(content)
		if err != nil {
			return envelope.Envelope{}, err
		}
		return envelope.New(envelope.SNP, evidence)
	case bytes.HasPrefix(bytes.TrimSpace(content), []byte("{")):
		return envelopeFromJSON(content)
	default:
		return envelope.Envelope{}, fmt.Errorf("it is no token, JSON, TDX quote or SNP report (%d bytes)", len(content))
	}
}

// envelopeFromJSON takes the JSON of an envelope, or of the evidence alone.
func envelopeFromJSON(content []byte) (envelope.Envelope, error) {
	var e envelope.Envelope
	if err := strictjson.Unmarshal(content, &e); err != nil {
		return envelope.Envelope{}, err
	}
	if e.Evidence != nil {
		return e, nil
	}
	e, err := envelope.Wrap(content)
	if err != nil {
		return envelope.Envelope{}, errors.New(`the JSON has no "evidence", and bare claims prove nothing`)
	}
	return e, nil
}

// addTo returns the envelope's evidence with the attachments in it.
func (a Attachments) addTo(e envelope.Envelope) (json.RawMessage, error) {
	if a.EventLog != nil {
		return withEventLog(e, a.EventLog)
	}
	if len(a.Certificate) > 0 && e.TEE == envelope.SNP {
		return withCertificate(e, a.Certificate)
	}
	return e.Evidence, nil
}

func withEventLog(e envelope.Envelope, eventLog []byte) (json.RawMessage, error) {
	if e.TEE != envelope.TDX {
		return nil, errors.New("an event log goes only with a TDX quote")
	}
	if len(eventLog) == 0 {
		return nil, errors.New("the event log is empty")
	}
	var evidence envelope.TDXEvidence
	if err := strictjson.Unmarshal(e.Evidence, &evidence); err != nil {
		return nil, err
	}
	evidence.EventLog = eventLog
	return strictjson.Marshal(evidence)
}

func withCertificate(e envelope.Envelope, certificate []byte) (json.RawMessage, error) {
	evidence, err := snp.ParseEvidence(e.Evidence)
	if err != nil {
		return nil, err
	}
	// A VLEK can go here too, because the verifier tells the two kinds apart by their issuer.
	evidence.VCEK = certificate
	evidence.VLEK = nil
	return strictjson.Marshal(evidence)
}
