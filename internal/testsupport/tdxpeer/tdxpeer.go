// Package tdxpeer runs go-tdx-guest's own verification, for tests and benchmarks to compare with.
//
// It guarantees that the library gets its collateral from memory, and never calls Intel.
package tdxpeer

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"net/url"
	"strings"
	"time"

	"github.com/google/go-tdx-guest/verify"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// A Library has a root, and what Intel's service would answer.
type Library struct {
	Root        *x509.Certificate
	TCBInfo     []byte
	QEIdentity  []byte
	PCKCRL      []byte
	RootCRL     []byte
	SignerChain []byte
	PCKChain    []byte
}

// Simulated trusts a simulator, given one of its quotes.
func Simulated(s *simulator.Simulator, quote []byte) Library {
	root, _ := pem.Decode(s.Roots()[0])
	_, issuers, _ := bytes.Cut(quote, []byte("-----END CERTIFICATE-----\n"))
	collateral := s.Collateral()
	return Library{
		Root:        testkit.Must(x509.ParseCertificate(root.Bytes)),
		TCBInfo:     collateral[0],
		QEIdentity:  collateral[1],
		SignerChain: collateral[2],
		RootCRL:     collateral[3],
		PCKCRL:      collateral[4],
		PCKChain:    bytes.TrimRight(issuers, "\x00"),
	}
}

// Get is the library's getter.
func (l Library) Get(address string) (map[string][]string, []byte, error) {
	signer := []string{url.QueryEscape(string(l.SignerChain))}
	switch {
	case strings.Contains(address, "/tcb?"):
		return map[string][]string{"Tcb-Info-Issuer-Chain": signer}, l.TCBInfo, nil
	case strings.Contains(address, "/qe/identity"):
		return map[string][]string{"Sgx-Enclave-Identity-Issuer-Chain": signer}, l.QEIdentity, nil
	case strings.Contains(address, "/pckcrl"):
		return map[string][]string{"Sgx-Pck-Crl-Issuer-Chain": {url.QueryEscape(string(l.PCKChain))}}, l.PCKCRL, nil
	default:
		return nil, l.RootCRL, nil
	}
}

// Verify checks a quote, with collateral and revocation lists.
func (l Library) Verify(quote []byte, at time.Time) error {
	roots := x509.NewCertPool()
	roots.AddCert(l.Root)
	return verify.RawTdxQuote(quote, &verify.Options{
		GetCollateral:    true,
		CheckRevocations: true,
		Getter:           l,
		TrustedRoots:     roots,
		Now:              &verify.TimeSet{PckCertChain: at, TcbInfo: at, QeIdentity: at, PckCrl: at, RootCaCrl: at},
	})
}
