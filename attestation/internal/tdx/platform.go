package tdx

import (
	"bytes"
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

// What marks Intel's quoting enclave for TDX, in hex.
const (
	QEVendorID  = "939a7233f79c4ca9940a0db3957f0607"
	QESigner    = "dc9e2a7c6f948f17474e34a7fc43ed030f7c1563f1babddf6340c82e0e54a8c5"
	QEProductID = 2
)

// A platform is a machine whose attestation key chains to a root. It holds only
// what time and collateral cannot change, so it may be cached for ever.
type platform struct {
	key     *ecdsa.PublicKey
	pck, ca *x509.Certificate
	root    collateral.Root
	*pcs.PckExtensions
}

func endorse(q *quote, roots []collateral.Root) (*platform, error) {
	p, err := checkChain(q.qe.GetPckCertificateChainData().GetPckCertChain(), roots)
	if err != nil {
		return nil, fmt.Errorf("PCK certificate chain: %w", err)
	}
	if err := checkQuotingEnclave(q, p.pck); err != nil {
		return nil, fmt.Errorf("quoting enclave: %w", err)
	}
	p.key, err = ecdsa.ParseUncompressedPublicKey(elliptic.P256(), append([]byte{4}, q.auth.GetEcdsaAttestationKey()...))
	if err != nil {
		return nil, fmt.Errorf("attestation key: %w", err)
	}
	return p, nil
}

func checkChain(chainPEM []byte, roots []collateral.Root) (*platform, error) {
	chain, err := collateral.ParseChain(chainPEM)
	if err != nil {
		return nil, err
	}
	if len(chain) != 3 {
		return nil, fmt.Errorf("it has %d certificates, not 3", len(chain))
	}
	p := &platform{pck: chain[0], ca: chain[1]}
	// The quote's own root only says which of ours to use.
	i := slices.IndexFunc(roots, func(r collateral.Root) bool {
		return r.Cert.Equal(chain[2]) || collateral.CheckIssued(chain[2], r.Cert) == nil
	})
	if i < 0 {
		return nil, errors.New("it does not end at Intel's root (simulated evidence needs --dev and that server's simulator)")
	}
	p.root = roots[i]
	if name := p.ca.Subject.CommonName; name != "Intel SGX PCK Platform CA" && name != "Intel SGX PCK Processor CA" {
		return nil, fmt.Errorf("%.64q is not a PCK CA", name)
	}
	if err := errors.Join(collateral.CheckIssued(p.ca, p.root.Cert), collateral.CheckIssued(p.pck, p.ca)); err != nil {
		return nil, err
	}
	p.PckExtensions, err = pcs.PckCertificateExtensions(p.pck)
	return p, err
}

func checkQuotingEnclave(q *quote, pck *x509.Certificate) error {
	report := q.qe.GetQeReport()
	signed, err := abi.EnclaveReportToAbiBytes(report)
	if err != nil {
		return err
	}
	if key, ok := pck.PublicKey.(*ecdsa.PublicKey); !ok || !collateral.VerifyP256(key, signed, q.qe.GetQeReportSignature()) {
		return errors.New("the PCK certificate did not sign its report")
	}
	binding := sha256.Sum256(slices.Concat(q.auth.GetEcdsaAttestationKey(), q.qe.GetQeAuthData().GetData()))
	if data := report.GetReportData(); !bytes.Equal(data[:32], binding[:]) || !finding.AllZero(data[32:]) {
		return errors.New("its report does not vouch for the attestation key")
	}
	// A machine's owner can have the PCK sign an enclave of their own, which could
	// then sign any quote. So this holds even when there is no QE identity at hand.
	const debugBit = 1 << 1
	if finding.Hex(report.GetMrSigner()) != QESigner || report.GetIsvProdId() != QEProductID || report.GetAttributes()[0]&debugBit != 0 {
		return errors.New("it is not Intel's quoting enclave for TDX in production mode")
	}
	return nil
}
