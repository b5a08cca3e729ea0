// Package collateral holds the vendors' roots and what they publish for checking
// evidence: TCB info, QE identity, revocation lists and VCEKs.
//
// It guarantees that only signed bytes are decoded, that nothing is used unless
// it chains to a root, and that older collateral never replaces newer. Expired
// collateral can still show that a platform is revoked or outdated, but never
// that it is up to date.
//
// A [Store] is what is held in memory. A [Refresher] fills it from a cache and from
// the vendors.
package collateral

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

// ErrRevoked means that a vendor has revoked a certificate.
var ErrRevoked = errors.New("revoked")

// clockSkew lets collateral count that a vendor, whose clock is ahead, has just issued.
const clockSkew = 5 * time.Minute

// A File is collateral of any kind. Its name only serves in messages.
type File struct {
	Name string
	Data []byte
}

// A Store is safe for concurrent use.
type Store struct {
	roots Roots

	mu         sync.RWMutex
	issuers    []*x509.Certificate            // roots, CAs and TCB signers
	crlIssuers map[string][]*x509.Certificate // by the name of their list
	crls       map[string][]*crl              // by the issuer's subject
	documents  map[string][]*Document         // by name
	vceks      map[string]vcek                // by name
}

// A vcek is kept unparsed, as there is one for each chip of a fleet.
type vcek struct {
	der         []byte
	from, until time.Time
}

// NewStore returns an empty store under the given roots.
func NewStore(roots Roots) *Store {
	s := &Store{
		roots:      roots,
		crlIssuers: map[string][]*x509.Certificate{},
		crls:       map[string][]*crl{},
		documents:  map[string][]*Document{},
		vceks:      map[string]vcek{},
	}
	for _, root := range roots.Intel {
		s.addIssuer(root.Cert, root, rootCRLName)
	}
	for _, authority := range roots.AMD {
		s.addIssuer(authority.Cert, authority.Root, AMDCRLName(authority.Product))
	}
	return s
}

func (s *Store) addIssuer(cert *x509.Certificate, root Root, crlName string) {
	if !slices.ContainsFunc(s.issuers, cert.Equal) {
		s.issuers = append(s.issuers, cert)
	}
	// The simulator's lists have no name, so they are never cached, listed or taken for a vendor's.
	if crlName == "" || root.Simulated {
		return
	}
	if !slices.ContainsFunc(s.crlIssuers[crlName], cert.Equal) {
		s.crlIssuers[crlName] = append(s.crlIssuers[crlName], cert)
	}
}

// Roots returns the roots that the store trusts.
func (s *Store) Roots() Roots { return s.roots }

// Add verifies and adds files that belong together, in any order. It skips what is
// not collateral. It returns the names of the vendors' items that it found, and
// an error for each piece that is damaged or forged.
func (s *Store) Add(files ...File) (names []string, rejected []error) {
	record := func(f File, found []string, err error) {
		names = append(names, found...)
		if err != nil && !errors.Is(err, errNotCollateral) {
			rejected = append(rejected, fmt.Errorf("%s: %w", f.Name, err))
		}
	}
	// The certificates of all files come first, because lists and documents are verified with them.
	parsed := make([]contents, len(files))
	for i, f := range files {
		var err error
		parsed[i], err = parse(f.Data)
		record(f, nil, err)
		for _, cert := range parsed[i].certs {
			found, err := s.addCertificate(cert)
			record(f, found, err)
		}
	}
	for i, f := range files {
		for _, list := range parsed[i].crls {
			found, err := s.addCRL(list)
			record(f, found, err)
		}
		for _, d := range parsed[i].documents {
			found, err := s.addDocument(d)
			record(f, found, err)
		}
	}
	slices.Sort(names)
	return slices.Compact(names), rejected
}

func (s *Store) addCertificate(cert *x509.Certificate) ([]string, error) {
	if Extension(cert, OIDHardwareID) != nil {
		return s.addVCEK(cert)
	}
	s.AddIssuer(cert)
	return nil, nil
}

// AddIssuer keeps cert if a root like Intel's issued it.
func (s *Store) AddIssuer(cert *x509.Certificate) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if slices.ContainsFunc(s.issuers, cert.Equal) {
		return
	}
	for _, root := range s.roots.Intel {
		if CheckIssued(cert, root.Cert) == nil {
			s.addIssuer(cert, root, pckCRLNames[cert.Subject.CommonName])
		}
	}
}

// nameVCEK returns the name of a certificate that AMD issued.
func (s *Store) nameVCEK(cert *x509.Certificate) (string, error) {
	for _, a := range s.roots.AMD {
		if a.Signer != SignerVCEK || a.Simulated || CheckIssued(cert, a.Intermediate) != nil {
			continue
		}
		tcb, err := CertifiedTCB(cert, a.Product)
		if err != nil {
			return "", err
		}
		return VCEKName(a.Product, Extension(cert, OIDHardwareID), tcb), nil
	}
	return "", errors.New("the VCEK does not chain to an AMD root")
}

func (s *Store) addVCEK(cert *x509.Certificate) ([]string, error) {
	name, err := s.nameVCEK(cert)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if cert.NotAfter.After(s.vceks[name].until) {
		s.vceks[name] = vcek{der: cert.Raw, from: cert.NotBefore, until: cert.NotAfter}
	}
	return []string{name}, nil
}

// addCRL refuses a list that names a known issuer, but is not signed by it. A list of an
// unknown issuer is kept, and has no effect until [crl.signedBy] is true for a trusted certificate.
func (s *Store) addCRL(list *crl) (names []string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	subject := string(list.RawIssuer)
	held := slices.IndexFunc(s.crls[subject], func(c *crl) bool { return bytes.Equal(c.Raw, list.Raw) })
	if held >= 0 {
		list = s.crls[subject][held] // its signature may have been checked already
	}
	hasSubject := func(c *x509.Certificate) bool { return string(c.RawSubject) == subject }
	signedIt := func(c *x509.Certificate) bool { return hasSubject(c) && list.signedBy(c) }
	if slices.ContainsFunc(s.issuers, hasSubject) && !slices.ContainsFunc(s.issuers, signedIt) {
		return nil, fmt.Errorf("the revocation list is not signed by %q", list.Issuer.CommonName)
	}
	if held < 0 {
		s.crls[subject] = append(s.crls[subject], list)
	}
	for name, issuers := range s.crlIssuers {
		if slices.ContainsFunc(issuers, signedIt) {
			names = append(names, name)
		}
	}
	return names, nil
}

func (s *Store) addDocument(d *Document) ([]string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := d.authenticate(s.roots.Intel, s.issuers); err != nil {
		return nil, err
	}
	name := d.name()
	isSame := func(old *Document) bool { return old.root == d.root && bytes.Equal(old.signed, d.signed) }
	s.documents[name] = append(slices.DeleteFunc(s.documents[name], isSame), d)
	if d.simulated {
		return nil, nil
	}
	return []string{name}, nil
}
