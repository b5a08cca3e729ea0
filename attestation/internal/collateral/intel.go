package collateral

import (
	"crypto/ecdsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// A Document is the signed part of Intel's TCB info for a family of TDX
// platforms, or of its identity of the quoting enclave.
type Document struct {
	ID         string    `json:"id"`
	Version    int       `json:"version"`
	IssueDate  time.Time `json:"issueDate"`
	NextUpdate time.Time `json:"nextUpdate"`
	Evaluation int       `json:"tcbEvaluationDataNumber"`
	Levels     []Level   `json:"tcbLevels"`

	// TCB info only.
	FMSPC   Hex        `json:"fmspc"`
	PCEID   Hex        `json:"pceId"`
	TCBType int        `json:"tcbType"`
	Module  Identity   `json:"tdxModule"`
	Modules []Identity `json:"tdxModuleIdentities"`

	// QE identity only.
	Signer         Hex    `json:"mrsigner"`
	ProductID      uint32 `json:"isvprodid"`
	Attributes     Hex    `json:"attributes"`
	AttributesMask Hex    `json:"attributesMask"`
	MiscSelect     Hex    `json:"miscselect"`
	MiscSelectMask Hex    `json:"miscselectMask"`

	body, signed, signature []byte
	root                    *x509.Certificate
	simulated               bool
	signers                 []*x509.Certificate // Intel reissues the certificate of one key
}

// An Identity describes one major version of the TDX module.
type Identity struct {
	ID             string  `json:"id"`
	Signer         Hex     `json:"mrsigner"`
	Attributes     Hex     `json:"attributes"`
	AttributesMask Hex     `json:"attributesMask"`
	Levels         []Level `json:"tcbLevels"`
}

// A Level gives the status of whatever has at least these security versions.
// Intel lists the newest first.
type Level struct {
	TCB struct {
		SGX    []Component `json:"sgxtcbcomponents"`
		TDX    []Component `json:"tdxtcbcomponents"`
		PCESVN uint16      `json:"pcesvn"`
		ISVSVN uint32      `json:"isvsvn"`
	} `json:"tcb"`
	Status     string   `json:"tcbStatus"`
	Advisories []string `json:"advisoryIDs"`
}

// A Component is the security version of one part of a platform.
type Component struct {
	SVN uint8 `json:"svn"`
}

// Hex is bytes written as hex digits of either case.
type Hex []byte

// UnmarshalText decodes the digits.
func (h *Hex) UnmarshalText(text []byte) (err error) {
	*h, err = hex.DecodeString(string(text))
	return err
}

const (
	tcbInfoID         = "TDX"
	tcbInfoVersion    = 3
	qeIdentityID      = "TD_QE"
	qeIdentityVersion = 2

	fmspcSize     = 6
	tcbSignerName = "Intel SGX TCB Signing"
)

// parseDocument reads a body as Intel's PCS serves it. Only the signed field is decoded,
// so that nothing which is added beside it has any effect.
func parseDocument(body []byte) (*Document, error) {
	var outer struct {
		TCBInfo    json.RawMessage `json:"tcbInfo"`
		QEIdentity json.RawMessage `json:"enclaveIdentity"`
		Signature  Hex             `json:"signature"`
	}
	if err := strictjson.Unmarshal(body, &outer); err != nil {
		return nil, err
	}
	d := &Document{body: body, signed: outer.TCBInfo, signature: outer.Signature}
	wantID := tcbInfoID
	wantVersion := tcbInfoVersion
	if d.signed == nil {
		d.signed = outer.QEIdentity
		wantID = qeIdentityID
		wantVersion = qeIdentityVersion
	}
	if d.signed == nil {
		return nil, errNotCollateral
	}
	if err := strictjson.Unmarshal(d.signed, d); err != nil {
		return nil, err
	}
	// The same key signs the collateral for SGX, whose levels must not be applied to TDX.
	if d.ID != wantID || d.Version != wantVersion || d.TCBType != 0 {
		return nil, fmt.Errorf("it has id %.16q, version %d and TCB type %d; TDX needs %q, %d and 0",
			d.ID, d.Version, d.TCBType, wantID, wantVersion)
	}
	if d.ID == tcbInfoID && len(d.FMSPC) != fmspcSize {
		return nil, errors.New("its FMSPC does not have 6 bytes")
	}
	return d, nil
}

func (d *Document) name() string {
	if d.ID == qeIdentityID {
		return qeIdentityName
	}
	return tcbInfoPrefix + hex.EncodeToString(d.FMSPC)
}

// authenticate finds, among certs, those of the TCB signing key that signed d.
func (d *Document) authenticate(roots []Root, certs []*x509.Certificate) error {
	for _, cert := range certs {
		if !d.signedBy(cert) {
			continue
		}
		for _, root := range roots {
			if CheckIssued(cert, root.Cert) == nil {
				d.root = root.Cert
				d.simulated = root.Simulated
				d.signers = append(d.signers, cert)
			}
		}
	}
	if d.root == nil {
		return errors.New("no TCB signing certificate under Intel's root verifies it; " +
			"add its issuer chain, and do not reformat it")
	}
	return nil
}

// signedBy is true only for a TCB signing certificate, so that no other key under the root can sign collateral.
func (d *Document) signedBy(cert *x509.Certificate) bool {
	key, isECDSA := cert.PublicKey.(*ecdsa.PublicKey)
	if !isECDSA || cert.Subject.CommonName != tcbSignerName {
		return false
	}
	return VerifyP256(key, d.signed, d.signature)
}

func (d *Document) newerThan(other *Document) bool {
	if d.Evaluation != other.Evaluation {
		return d.Evaluation > other.Evaluation
	}
	return d.IssueDate.After(other.IssueDate)
}

// VerifyP256 checks a signature in Intel's form: r and s, 32 bytes each, over SHA-256.
func VerifyP256(key *ecdsa.PublicKey, message, signature []byte) bool {
	const scalarSize = 32
	if len(signature) != 2*scalarSize {
		return false
	}
	r := new(big.Int).SetBytes(signature[:scalarSize])
	s := new(big.Int).SetBytes(signature[scalarSize:])
	digest := sha256.Sum256(message)
	return ecdsa.Verify(key, digest[:], r, s)
}
