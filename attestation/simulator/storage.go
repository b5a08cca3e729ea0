package simulator

import (
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/mint"
)

// keysFile has each certificate in PEM, followed by its key, in the order of [Simulator.identities].
const keysFile = "keys.pem"

func (s *Simulator) identities() []*mint.Identity {
	all := []*mint.Identity{&s.intel.Root, &s.intel.CA, &s.intel.TCBSigner, &s.ark}
	for i := range s.intermediates {
		all = append(all, &s.intermediates[i])
	}
	return all
}

// Create opens the simulator in dir, and makes it first if there is none.
func Create(dir string) (*Simulator, error) {
	s, err := Open(dir)
	if !errors.Is(err, fs.ErrNotExist) {
		return s, err
	}
	s = New()
	if err := s.save(dir); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Simulator) save(dir string) error {
	var keys []byte
	for _, id := range s.identities() {
		der, err := x509.MarshalPKCS8PrivateKey(id.Key)
		if err != nil {
			return err
		}
		keys = append(keys, mint.PEM(*id)...)
		keys = append(keys, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})...)
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	// The rename keeps a reader from seeing half of the file.
	partial := filepath.Join(dir, keysFile+".partial")
	if err := os.WriteFile(partial, keys, 0o600); err != nil {
		return err
	}
	return os.Rename(partial, filepath.Join(dir, keysFile))
}

// Open reads the simulator that [Create] made in dir.
func Open(dir string) (*Simulator, error) {
	path := filepath.Join(dir, keysFile)
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("no simulator (`vouchsafe serve --dev` makes one in its data folder): %w", err)
	}
	s := &Simulator{intermediates: make([]mint.Identity, len(amdCAs))}
	targets := s.identities()
	stored := parseIdentities(data)
	if len(stored) != len(targets) {
		return nil, fmt.Errorf("%s is damaged; delete it to get a new simulator", path)
	}
	for i, target := range targets {
		*target = stored[i]
	}
	return s, nil
}

// parseIdentities reads certificates, each followed by its key, up to the first fault.
func parseIdentities(data []byte) (ids []mint.Identity) {
	for {
		certBlock, rest := pem.Decode(data)
		keyBlock, rest := pem.Decode(rest)
		if certBlock == nil || keyBlock == nil {
			return ids
		}
		id, ok := parseIdentity(certBlock.Bytes, keyBlock.Bytes)
		if !ok {
			return ids
		}
		ids = append(ids, id)
		data = rest
	}
}

// parseIdentity requires that the key is the certificate's, because signing with another would panic later.
func parseIdentity(certDER, keyDER []byte) (id mint.Identity, ok bool) {
	cert, err := x509.ParseCertificate(certDER)
	if err != nil {
		return mint.Identity{}, false
	}
	key, err := x509.ParsePKCS8PrivateKey(keyDER)
	if err != nil {
		return mint.Identity{}, false
	}
	signer, canSign := key.(crypto.Signer)
	if !canSign {
		return mint.Identity{}, false
	}
	public, canCompare := signer.Public().(interface{ Equal(crypto.PublicKey) bool })
	if !canCompare || !public.Equal(cert.PublicKey) {
		return mint.Identity{}, false
	}
	return mint.Identity{Cert: cert, Key: signer}, true
}
