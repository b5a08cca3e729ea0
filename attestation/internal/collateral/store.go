// Package collateral holds the vendors' roots and what they publish for judging
// evidence: TCB info, QE identity, revocation lists and VCEKs.
//
// It guarantees that only signed bytes are decoded, that nothing is used unless
// it chains to a root, and that older collateral never replaces newer. Expired
// collateral can still condemn a platform, but never clears one.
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
	vceks     map[string][]*x509.Certificate // by hardware ID
	crls      map[string][]*crl              // by the issuer's name
	documents map[string][]*Document         // by name
}

// NewStore returns an empty store under the given roots.
func NewStore(roots Roots) *Store {
	s := &Store{roots: roots, vceks: map[string][]*x509.Certificate{}, crls: map[string][]*crl{}, documents: map[string][]*Document{}}
	for _, root := range roots.Intel {
		s.issuers = append(s.issuers, root.Cert)
	}
	for _, authority := range roots.AMD {
		s.issuers = append(s.issuers, authority.Cert)
	}
	return s
}

// Roots returns the roots that the store trusts.
func (s *Store) Roots() Roots { return s.roots }

// Add takes in files that belong together, in any order. It passes over what
// is not collateral, and returns an error for each piece that is damaged or forged.
func (s *Store) Add(files ...File) (rejected []error) {
	reject := func(f File, err error) { rejected = append(rejected, fmt.Errorf("%s: %w", f.Name, err)) }
	s.mu.Lock()
	defer s.mu.Unlock()

	parsed := make([]items, len(files))
	for i, f := range files {
		var err error
		if parsed[i], err = parse(f.Data); err != nil && !errors.Is(err, errNotCollateral) {
			reject(f, err)
		}
		for _, cert := range parsed[i].certs {
			s.addCert(cert)
		}
	}
	for i, f := range files {
		for _, list := range parsed[i].crls {
			if err := s.addCRL(list); err != nil {
				reject(f, err)
			}
		}
		for _, d := range parsed[i].documents {
			if err := s.addDocument(d); err != nil {
				reject(f, err)
			}
		}
	}
	return rejected
}

func (s *Store) addCert(cert *x509.Certificate) {
	if id := string(Extension(cert, OIDHardwareID)); id != "" {
		// Its chain is checked with the report that needs it.
		if !slices.ContainsFunc(s.vceks[id], cert.Equal) {
			s.vceks[id] = append(s.vceks[id], cert)
		}
		return
	}
	issued := func(root Root) bool { return CheckIssued(cert, root.Cert) == nil }
	if !slices.ContainsFunc(s.issuers, cert.Equal) && slices.ContainsFunc(s.roots.Intel, issued) {
		s.issuers = append(s.issuers, cert)
	}
}

func (s *Store) addCRL(list *crl) error {
	named := slices.DeleteFunc(slices.Clone(s.issuers), func(c *x509.Certificate) bool { return !bytes.Equal(c.RawSubject, list.RawIssuer) })
	if len(named) > 0 && !slices.ContainsFunc(named, list.signedBy) {
		return fmt.Errorf("the revocation list is not signed by %q", list.Issuer.CommonName)
	}
	issuer := string(list.RawIssuer)
	if !slices.ContainsFunc(s.crls[issuer], func(c *crl) bool { return bytes.Equal(c.Raw, list.Raw) }) {
		s.crls[issuer] = append(s.crls[issuer], list)
	}
	return nil
}

func (s *Store) addDocument(d *Document) error {
	if err := d.authenticate(s.roots.Intel, s.issuers); err != nil {
		return err
	}
	others := slices.DeleteFunc(s.documents[d.name()], func(old *Document) bool { return old.root == d.root && bytes.Equal(old.signed, d.signed) })
	s.documents[d.name()] = append(others, d)
	return nil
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
		if list.ThisUpdate.After(at) || !list.signedBy(issuer) {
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
	return s.document(root, tcbInfoName(fmspc), at)
}

// QEIdentity is [Store.TCBInfo] for the identity of the quoting enclave.
func (s *Store) QEIdentity(root *x509.Certificate, at time.Time) (*Document, error) {
	return s.document(root, qeIdentityName, at)
}

func (s *Store) document(root *x509.Certificate, name string, at time.Time) (*Document, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var newest *Document
	for _, d := range s.documents[name] {
		if d.root == root && !d.IssueDate.After(at) && (newest == nil || d.newerThan(newest)) {
			newest = d
		}
	}
	if newest == nil {
		return nil, checkCurrent(name, time.Time{}, at)
	}
	for _, signer := range newest.signers {
		if err := s.checkRevocation(signer, root, at); errors.Is(err, ErrRevoked) {
			return nil, fmt.Errorf("the signer of the %s: %w", name, err)
		}
	}
	if !slices.ContainsFunc(newest.signers, func(c *x509.Certificate) bool { return CheckValid(at, c) == nil }) {
		return newest, fmt.Errorf("the signer of the %s: %w", name, CheckValid(at, newest.signers...))
	}
	return newest, checkCurrent(name, newest.NextUpdate, at)
}

// VCEKs returns the certificates that claim a hardware ID. They are not verified.
func (s *Store) VCEKs(hardwareID []byte) []*x509.Certificate {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Clone(s.vceks[string(hardwareID)])
}
