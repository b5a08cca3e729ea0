// Package collateral holds the vendors' roots and what they publish for judging
// evidence: TCB info, QE identity, revocation lists and VCEKs.
//
// It guarantees that only signed bytes are decoded, that nothing is used unless
// it chains to a root, and that older collateral never replaces newer. Expired
// collateral can still condemn a platform, but never clears one.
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

	mu        sync.RWMutex
	issuers   []*x509.Certificate            // roots, CAs and TCB signers
	crlOwners map[string][]*x509.Certificate // by the name of their list
	crls      map[string][]*crl              // by the issuer's subject
	documents map[string][]*Document         // by name
	vceks     map[string]vcek                // by name
}

// A vcek is kept unparsed, as there is one for each chip of a fleet.
type vcek struct {
	der         []byte
	from, until time.Time
}

// NewStore returns an empty store under the given roots.
func NewStore(roots Roots) *Store {
	s := &Store{
		roots: roots, crlOwners: map[string][]*x509.Certificate{}, crls: map[string][]*crl{},
		documents: map[string][]*Document{}, vceks: map[string]vcek{},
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
	if crlName != "" && !root.Simulated && !slices.ContainsFunc(s.crlOwners[crlName], cert.Equal) {
		s.crlOwners[crlName] = append(s.crlOwners[crlName], cert)
	}
}

// Roots returns the roots that the store trusts.
func (s *Store) Roots() Roots { return s.roots }

// Add takes in files that belong together, in any order. It passes over what is
// not collateral. It returns the names of the vendors' items that it found, and
// an error for each piece that is damaged or forged.
func (s *Store) Add(files ...File) (names []string, rejected []error) {
	note := func(f File, found []string, err error) {
		if names = append(names, found...); err != nil && !errors.Is(err, errNotCollateral) {
			rejected = append(rejected, fmt.Errorf("%s: %w", f.Name, err))
		}
	}
	parsed := make([]items, len(files))
	for i, f := range files {
		var err error
		parsed[i], err = parse(f.Data)
		note(f, nil, err)
		for _, cert := range parsed[i].certs {
			if Extension(cert, OIDHardwareID) == nil {
				s.AddIssuer(cert)
			} else {
				found, err := s.addVCEK(cert)
				note(f, found, err)
			}
		}
	}
	for i, f := range files {
		for _, list := range parsed[i].crls {
			found, err := s.addCRL(list)
			note(f, found, err)
		}
		for _, d := range parsed[i].documents {
			found, err := s.addDocument(d)
			note(f, found, err)
		}
	}
	slices.Sort(names)
	return slices.Compact(names), rejected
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
		if a.Signer == "vcek" && !a.Simulated && CheckIssued(cert, a.Intermediate) == nil {
			tcb, err := CertifiedTCB(cert, a.Product)
			return VCEKName(a.Product, Extension(cert, OIDHardwareID), tcb), err
		}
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
		s.vceks[name] = vcek{cert.Raw, cert.NotBefore, cert.NotAfter}
	}
	return []string{name}, nil
}

func (s *Store) addCRL(list *crl) (names []string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	issuer := string(list.RawIssuer)
	if i := slices.IndexFunc(s.crls[issuer], func(c *crl) bool { return bytes.Equal(c.Raw, list.Raw) }); i >= 0 {
		list = s.crls[issuer][i]
	}
	isIssuer := func(c *x509.Certificate) bool { return string(c.RawSubject) == issuer }
	signs := func(c *x509.Certificate) bool { return isIssuer(c) && list.signedBy(c) }
	if slices.ContainsFunc(s.issuers, isIssuer) && !slices.ContainsFunc(s.issuers, signs) {
		return nil, fmt.Errorf("the revocation list is not signed by %q", list.Issuer.CommonName)
	}
	if !slices.Contains(s.crls[issuer], list) {
		s.crls[issuer] = append(s.crls[issuer], list)
	}
	for name, owners := range s.crlOwners {
		if slices.ContainsFunc(owners, signs) {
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
	others := slices.DeleteFunc(s.documents[d.name()], func(old *Document) bool { return old.root == d.root && bytes.Equal(old.signed, d.signed) })
	if s.documents[d.name()] = append(others, d); d.simulated {
		return nil, nil
	}
	return []string{d.name()}, nil
}

// CheckRevocation returns [ErrRevoked] if any list of the issuer names cert,
// and another error if no list of the issuer is current.
func (s *Store) CheckRevocation(cert, issuer *x509.Certificate, at time.Time) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.checkRevocation(cert, issuer, at)
}

func (s *Store) checkRevocation(cert, issuer *x509.Certificate, at time.Time) error {
	var until time.Time
	for _, list := range s.crls[string(issuer.RawSubject)] {
		if list.ThisUpdate.After(at.Add(clockSkew)) || !list.signedBy(issuer) {
			continue
		}
		if list.lists(cert) {
			return fmt.Errorf("the certificate %q with serial number %x is %w", cert.Subject.CommonName, cert.SerialNumber, ErrRevoked)
		}
		if list.NextUpdate.After(until) {
			until = list.NextUpdate
		}
	}
	return checkCurrent("revocation list of "+issuer.Subject.CommonName, until, at)
}

func checkCurrent(name string, until, at time.Time) error {
	switch {
	case until.IsZero():
		return fmt.Errorf("there is no %s", name)
	case at.After(until):
		return fmt.Errorf("the %s expired on %s", name, day(until))
	default:
		return nil
	}
}

// TCBInfo returns the newest TCB info for a platform that was issued by the
// given time. It may return one with an error, which says why it is not current.
func (s *Store) TCBInfo(root *x509.Certificate, fmspc string, at time.Time) (*Document, error) {
	return s.document(root, tcbInfoPrefix+fmspc, "TCB info for FMSPC "+fmspc, at)
}

// QEIdentity is [Store.TCBInfo] for the identity of the quoting enclave.
func (s *Store) QEIdentity(root *x509.Certificate, at time.Time) (*Document, error) {
	return s.document(root, qeIdentityName, "QE identity", at)
}

func (s *Store) document(root *x509.Certificate, name, title string, at time.Time) (*Document, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var newest *Document
	for _, d := range s.documents[name] {
		if d.root == root && !d.IssueDate.After(at.Add(clockSkew)) && (newest == nil || d.newerThan(newest)) {
			newest = d
		}
	}
	if newest == nil {
		return nil, checkCurrent(title, time.Time{}, at)
	}
	for _, signer := range newest.signers {
		if err := s.checkRevocation(signer, root, at); errors.Is(err, ErrRevoked) {
			return nil, fmt.Errorf("the signer of the %s: %w", title, err)
		}
	}
	if !slices.ContainsFunc(newest.signers, func(c *x509.Certificate) bool { return CheckValid(at, c) == nil }) {
		return newest, fmt.Errorf("the signer of the %s: %w", title, CheckValid(at, newest.signers...))
	}
	return newest, checkCurrent(title, newest.NextUpdate, at)
}
