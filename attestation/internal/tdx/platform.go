package tdx

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/google/go-tdx-guest/abi"
	"github.com/google/go-tdx-guest/pcs"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
)

// What marks Intel's quoting enclave for TDX. The first two are in hex.
const (
	QEVendorID  = "939a7233f79c4ca9940a0db3957f0607"
	QESigner    = "dc9e2a7c6f948f17474e34a7fc43ed030f7c1563f1babddf6340c82e0e54a8c5"
	QEProductID = 2
)

const (
	// enclaveDebug is DEBUG, in the first byte of an SGX enclave's ATTRIBUTES.
	enclaveDebug = 1 << 1
	// uncompressedPoint is the prefix, in SEC 1, of a public key that has both coordinates. Quotes leave it out.
	uncompressedPoint = 4
	// pckChainLength counts the PCK certificate, its CA and the root.
	pckChainLength = 3
)

// A platform is a machine whose attestation key chains to a root. It holds only
// what time and collateral cannot change, so it may be cached for ever.
type platform struct {
	*pcs.PckExtensions

	attestationKey *ecdsa.PublicKey
	pck, ca        *x509.Certificate
	root           collateral.Root
}

// verifyPlatform checks each link from a root to the quote's attestation key.
func verifyPlatform(q *quote, roots []collateral.Root) (*platform, error) {
	p, err := verifyPCKChain(q.qe.GetPckCertificateChainData().GetPckCertChain(), roots)
	if err != nil {
		return nil, fmt.Errorf("PCK certificate chain: %w", err)
	}
	if err := verifyQuotingEnclave(q, p.pck); err != nil {
		return nil, fmt.Errorf("quoting enclave: %w", err)
	}
	point := append([]byte{uncompressedPoint}, q.auth.GetEcdsaAttestationKey()...)
	p.attestationKey, err = ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point)
	if err != nil {
		return nil, fmt.Errorf("attestation key: %w", err)
	}
	return p, nil
}

func verifyPCKChain(chainPEM []byte, roots []collateral.Root) (*platform, error) {
	chain, err := collateral.ParseChain(chainPEM)
	if err != nil {
		return nil, err
	}
	if len(chain) != pckChainLength {
		return nil, fmt.Errorf("it has %d certificates, not %d", len(chain), pckChainLength)
	}
	pck := chain[0]
	ca := chain[1]
	root, err := findRoot(chain[2], roots)
	if err != nil {
		return nil, err
	}
	// Only Intel's PCK CAs may certify a platform, whatever else its root has signed.
	if !collateral.IsPCKCA(ca) {
		return nil, fmt.Errorf("%.64q is not a PCK CA", ca.Subject.CommonName)
	}
	// If both links are broken, the error names both.
	caErr := collateral.CheckIssued(ca, root.Cert)
	pckErr := collateral.CheckIssued(pck, ca)
	if err := errors.Join(caErr, pckErr); err != nil {
		return nil, err
	}
	extensions, err := pcs.PckCertificateExtensions(pck)
	if err != nil {
		return nil, err
	}
	return &platform{PckExtensions: extensions, pck: pck, ca: ca, root: root}, nil
}

// findRoot picks one of the trusted roots. The quote's own root is never trusted: it only says which to use.
func findRoot(claimed *x509.Certificate, roots []collateral.Root) (collateral.Root, error) {
	for _, root := range roots {
		if root.Cert.Equal(claimed) || collateral.CheckIssued(claimed, root.Cert) == nil {
			return root, nil
		}
	}
	return collateral.Root{}, errors.New("it does not end at Intel's root " +
		"(simulated evidence needs --dev and that server's simulator)")
}

func verifyQuotingEnclave(q *quote, pck *x509.Certificate) error {
	report := q.qe.GetQeReport()
	signed, err := abi.EnclaveReportToAbiBytes(report)
	if err != nil {
		return err
	}
	key, isECDSA := pck.PublicKey.(*ecdsa.PublicKey)
	if !isECDSA || !collateral.VerifyP256(key, signed, q.qe.GetQeReportSignature()) {
		return errors.New("the PCK certificate did not sign its report")
	}
	// This prevents a genuine report from being sent with an attestation key of the sender's own.
	binding := sha256.Sum256(slices.Concat(q.auth.GetEcdsaAttestationKey(), q.qe.GetQeAuthData().GetData()))
	if !finding.HasPaddedPrefix(report.GetReportData(), binding[:]) {
		return errors.New("its report does not vouch for the attestation key")
	}
	// A machine's owner can have the PCK sign an enclave of their own, which could
	// then sign any quote. So this is checked even when there is no QE identity.
	isIntels := finding.Hex(report.GetMrSigner()) == QESigner && report.GetIsvProdId() == QEProductID
	isDebug := report.GetAttributes()[0]&enclaveDebug != 0
	if !isIntels || isDebug {
		return errors.New("it is not Intel's quoting enclave for TDX in production mode")
	}
	return nil
}
