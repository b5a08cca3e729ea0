package collateral

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"
)

// This file has what verifiers ask of a [Store].

// CheckRevocation returns [ErrRevoked] if any list of the issuer names cert,
// and another error if no list of the issuer is current.
func (s *Store) CheckRevocation(cert, issuer *x509.Certificate, at time.Time) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.checkRevocationLocked(cert, issuer, at)
}

func (s *Store) checkRevocationLocked(cert, issuer *x509.Certificate, at time.Time) error {
	var until time.Time
	for _, list := range s.crls[string(issuer.RawSubject)] {
		if !issuedBy(list.ThisUpdate, at) || !list.signedBy(issuer) {
			continue
		}
		// An expired list counts too, so that withholding a newer one undoes no revocation.
		if list.revokes(cert) {
			return fmt.Errorf("the certificate %q with serial number %x is %w",
				cert.Subject.CommonName, cert.SerialNumber, ErrRevoked)
		}
		if list.NextUpdate.After(until) {
			until = list.NextUpdate
		}
	}
	return checkCurrent("revocation list of "+issuer.Subject.CommonName, until, at)
}

// issuedBy reports whether collateral with this date of issue existed at the given time.
func issuedBy(issued, at time.Time) bool { return !issued.After(at.Add(clockSkew)) }

// checkCurrent takes a zero until for collateral that is missing.
func checkCurrent(title string, until, at time.Time) error {
	switch {
	case until.IsZero():
		return fmt.Errorf("there is no %s", title)
	case at.After(until):
		return fmt.Errorf("the %s expired on %s", title, formatDate(until))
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
	newest := newestDocument(s.documents[name], root, at)
	if newest == nil {
		return nil, checkCurrent(title, time.Time{}, at)
	}
	for _, signer := range newest.signers {
		if err := s.checkRevocationLocked(signer, root, at); errors.Is(err, ErrRevoked) {
			return nil, fmt.Errorf("the signer of the %s: %w", title, err)
		}
	}
	// The certificates are all of one key, so one that is valid is enough.
	isValid := func(c *x509.Certificate) bool { return CheckValid(at, c) == nil }
	if !slices.ContainsFunc(newest.signers, isValid) {
		return newest, fmt.Errorf("the signer of the %s: %w", title, CheckValid(at, newest.signers...))
	}
	return newest, checkCurrent(title, newest.NextUpdate, at)
}

// newestDocument looks only under one root, so that the simulator's collateral never applies to real hardware.
func newestDocument(documents []*Document, root *x509.Certificate, at time.Time) *Document {
	var newest *Document
	for _, d := range documents {
		if d.root != root || !issuedBy(d.IssueDate, at) {
			continue
		}
		if newest == nil || d.newerThan(newest) {
			newest = d
		}
	}
	return newest
}
