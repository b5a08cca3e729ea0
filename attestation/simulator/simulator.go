// Package simulator stands in for TDX and SEV-SNP hardware.
//
// It makes evidence, collateral and revocation lists in the vendors' formats,
// signed under roots of its own, so its evidence takes the same path as real
// evidence. Whoever can read its folder can make any evidence: a verifier trusts
// it only when told to, and then raises the risk "simulated".
package simulator

import (
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"math/big"
	"os"
	"path/filepath"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/mint"
)

const keysFile = "keys.pem"

var (
	products = []string{"Milan", "Genoa", "Turin"}
	// revokedPCK is the serial number that the simulator's PCK revocation list names.
	revokedPCK = big.NewInt(0xdead)
)

// A Simulator is a pair of vendors. It is safe for concurrent use.
type Simulator struct {
	intel mint.Intel
	ark   mint.Identity
	// For each product: an ASK, an ASVK, and then a revoked one of each.
	intermediates []mint.Identity
}

// New makes a simulator with new keys, in memory.
func New() *Simulator {
	s := &Simulator{intel: *mint.NewIntel(), ark: mint.NewARK()}
	// A revoked certificate needs a key of its own, or the sound one would vouch for the same chips.
	sound, revoked := mint.NewRSAKey(), mint.NewRSAKey()
	for _, product := range products {
		for _, key := range []crypto.Signer{sound, revoked} {
			s.intermediates = append(s.intermediates, s.ark.Intermediate(product, false, key), s.ark.Intermediate(product, true, key))
		}
	}
	return s
}

func (s *Simulator) intermediate(product string, vlek, revoked bool) mint.Identity {
	i := 4 * slices.Index(products, product)
	if vlek {
		i++
	}
	if revoked {
		i += 2
	}
	return s.intermediates[i]
}

// Create opens the simulator in dir, and makes it first if there is none.
func Create(dir string) (*Simulator, error) {
	if s, err := Open(dir); !errors.Is(err, fs.ErrNotExist) {
		return s, err
	}
	var keys []byte
	s := New()
	for _, id := range append([]mint.Identity{s.intel.Root, s.intel.CA, s.intel.TCBSigner, s.ark}, s.intermediates...) {
		der, err := x509.MarshalPKCS8PrivateKey(id.Key)
		if err != nil {
			return nil, err
		}
		keys = slices.Concat(keys, mint.PEM(id), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	partial := filepath.Join(dir, keysFile+".partial")
	if err := os.WriteFile(partial, keys, 0o600); err != nil {
		return nil, err
	}
	return s, os.Rename(partial, filepath.Join(dir, keysFile))
}

// Open reads the simulator that [Create] made in dir.
func Open(dir string) (*Simulator, error) {
	path := filepath.Join(dir, keysFile)
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("no simulator (`vouchsafe serve --dev` makes one in its data folder): %w", err)
	}
	ids := parseIdentities(data)
	if len(ids) != 4+4*len(products) {
		return nil, fmt.Errorf("%s is damaged; delete it to get a new simulator", path)
	}
	return &Simulator{mint.Intel{Root: ids[0], CA: ids[1], TCBSigner: ids[2]}, ids[3], ids[4:]}, nil
}

// parseIdentities reads certificates, each followed by its key, up to the first fault.
func parseIdentities(data []byte) (ids []mint.Identity) {
	for {
		certBlock, rest := pem.Decode(data)
		keyBlock, rest := pem.Decode(rest)
		if certBlock == nil || keyBlock == nil {
			return ids
		}
		cert, certErr := x509.ParseCertificate(certBlock.Bytes)
		key, keyErr := x509.ParsePKCS8PrivateKey(keyBlock.Bytes)
		signer, canSign := key.(crypto.Signer)
		if certErr != nil || keyErr != nil || !canSign {
			return ids
		}
		if public, ok := signer.Public().(interface{ Equal(crypto.PublicKey) bool }); !ok || !public.Equal(cert.PublicKey) {
			return ids
		}
		ids, data = append(ids, mint.Identity{Cert: cert, Key: signer}), rest
	}
}

// Roots returns what a verifier must trust, in PEM: the root that stands in for
// Intel's, and the intermediates and root that stand in for AMD's.
func (s *Simulator) Roots() [][]byte {
	return [][]byte{mint.PEM(s.intel.Root), mint.PEM(append(slices.Clone(s.intermediates), s.ark)...)}
}

// Collateral returns the signed TCB info, QE identity, their issuer chain, and
// the revocation lists, as the vendors' services would.
func (s *Simulator) Collateral() [][]byte {
	var revoked []*big.Int
	for _, product := range products {
		revoked = append(revoked, s.intermediate(product, false, true).Cert.SerialNumber, s.intermediate(product, true, true).Cert.SerialNumber)
	}
	from, until := mint.ValidFrom, mint.ValidUntil
	return [][]byte{
		s.intel.TCBInfo(mint.LastingCollateral), s.intel.QEIdentity(mint.LastingCollateral), mint.PEM(s.intel.TCBSigner, s.intel.Root),
		s.intel.Root.CRL(from, until), s.intel.CA.CRL(from, until, revokedPCK), s.ark.CRL(from, until, revoked...),
	}
}
