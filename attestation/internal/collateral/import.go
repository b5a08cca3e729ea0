package collateral

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
)

// ErrRejected is wrapped by the error of an import that held something damaged or forged, or nothing.
var ErrRejected = errors.New("nothing was imported")

// Import adds and caches all of the files, or none, and returns the names of the items in them.
func (r *Refresher) Import(ctx context.Context, files ...File) ([]string, error) {
	names, err := r.checkImport(files)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrRejected, err)
	}
	r.Add(files...)
	for _, name := range names {
		if err := r.saveToCache(ctx, name); err != nil {
			return nil, err
		}
	}
	return names, nil
}

// checkImport tries the files in another store, which has only the roots and issuers of s.
func (s *Store) checkImport(files []File) (names []string, err error) {
	s.mu.RLock()
	issuers := slices.Clone(s.issuers)
	s.mu.RUnlock()

	trial := NewStore(s.roots)
	for _, cert := range issuers {
		trial.AddIssuer(cert)
	}
	names, rejected := trial.Add(files...)
	if len(rejected) > 0 {
		return nil, errors.Join(rejected...)
	}
	if unknown := trial.unknownCRLIssuers(); len(unknown) > 0 {
		return nil, fmt.Errorf("the revocation list of %.64q needs its issuer chain, under a vendor's root", unknown[0])
	}
	if len(names) == 0 {
		return nil, errors.New("there is no TCB info, QE identity, revocation list or VCEK of Intel or AMD")
	}
	return names, nil
}

// unknownCRLIssuers returns the issuers, by name, of the lists that no known certificate could have signed.
func (s *Store) unknownCRLIssuers() (names []string) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for subject, lists := range s.crls {
		hasSubject := func(cert *x509.Certificate) bool { return string(cert.RawSubject) == subject }
		if !slices.ContainsFunc(s.issuers, hasSubject) {
			names = append(names, lists[0].Issuer.CommonName)
		}
	}
	return names
}
