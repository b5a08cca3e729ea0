// Package simulator stands in for TDX and SEV-SNP hardware.
//
// It makes evidence, collateral and revocation lists in the vendors' formats,
// signed under roots of its own, so its evidence takes the same path as real
// evidence. Whoever can read its folder can make any evidence: a verifier trusts
// it only when told to, and then raises the risk "simulated".
package simulator

import (
	"math/big"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/mint"
)

var (
	// products are those that have keys in a simulator's folder. Adding one changes the format of that file.
	products = []string{collateral.Milan, collateral.Genoa, collateral.Turin}
	// revokedPCK is the serial number that the simulator's PCK revocation list names.
	revokedPCK = big.NewInt(0xdead)
)

// An amdCA says which of the intermediates under AMD's root is meant.
type amdCA struct {
	product string
	vlek    bool // it is an ASVK, not an ASK
	revoked bool
}

// amdCAs has them in the order in which they are stored.
var amdCAs = listAMDCAs()

func listAMDCAs() (all []amdCA) {
	for _, product := range products {
		all = append(all,
			amdCA{product: product},
			amdCA{product: product, vlek: true},
			amdCA{product: product, revoked: true},
			amdCA{product: product, vlek: true, revoked: true},
		)
	}
	return all
}

// A Simulator is a pair of vendors. It is safe for concurrent use.
type Simulator struct {
	intel         mint.Intel
	ark           mint.Identity
	intermediates []mint.Identity // one for each of amdCAs
}

// New makes a simulator with new keys, in memory.
func New() *Simulator {
	s := &Simulator{intel: *mint.NewIntel(), ark: mint.NewARK()}
	// A revoked certificate needs a key of its own, or the valid one would vouch for the same chips.
	validKey := mint.NewRSAKey()
	revokedKey := mint.NewRSAKey()
	for _, ca := range amdCAs {
		key := validKey
		if ca.revoked {
			key = revokedKey
		}
		s.intermediates = append(s.intermediates, s.ark.Intermediate(ca.product, ca.vlek, key))
	}
	return s
}

func (s *Simulator) intermediate(ca amdCA) mint.Identity {
	return s.intermediates[slices.Index(amdCAs, ca)]
}

// Roots returns what a verifier must trust, in PEM: the root that stands in for
// Intel's, and the intermediates and root that stand in for AMD's.
func (s *Simulator) Roots() [][]byte {
	amdChain := append(slices.Clone(s.intermediates), s.ark)
	return [][]byte{mint.PEM(s.intel.Root), mint.PEM(amdChain...)}
}

// Collateral returns the signed TCB info, QE identity, their issuer chain, and
// the revocation lists, as the vendors' services would.
func (s *Simulator) Collateral() [][]byte {
	var revoked []*big.Int
	for _, ca := range amdCAs {
		if ca.revoked {
			revoked = append(revoked, s.intermediate(ca).Cert.SerialNumber)
		}
	}
	return [][]byte{
		s.intel.TCBInfo(mint.LastingCollateral),
		s.intel.QEIdentity(mint.LastingCollateral),
		mint.PEM(s.intel.TCBSigner, s.intel.Root),
		s.intel.Root.CRL(mint.ValidFrom, mint.ValidUntil),
		s.intel.CA.CRL(mint.ValidFrom, mint.ValidUntil, revokedPCK),
		s.ark.CRL(mint.ValidFrom, mint.ValidUntil, revoked...),
	}
}
