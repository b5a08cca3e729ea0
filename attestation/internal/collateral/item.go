package collateral

import (
	"crypto/x509"
	"encoding/pem"
	"maps"
	"slices"
	"time"
)

// An Item is the newest version of one thing that a vendor publishes.
type Item struct {
	Name string
	// From and Until are zero for an item that is wanted, but not held.
	From, Until time.Time
	// Evaluation is Intel's TCB evaluation data number, if the item has one.
	Evaluation int
	// Problem says why the last fetch failed, if it did.
	Problem string

	blockType string
	content   []byte
	chain     []*x509.Certificate
}

// PEM returns the item with the certificates that it needs to be verified again.
func (it Item) PEM() []byte {
	if it.content == nil {
		return nil
	}
	text := pem.EncodeToMemory(&pem.Block{Type: it.blockType, Bytes: it.content})
	for _, cert := range it.chain {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: certBlock, Bytes: cert.Raw})...)
	}
	return text
}

func (it Item) currentAt(at time.Time) bool {
	return !it.From.After(at.Add(clockSkew)) && !at.After(it.Until)
}

// forever is later than anything was issued.
var forever = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)

// item returns the newest version that a real vendor had issued by the given time.
func (s *Store) item(name string, at time.Time) Item {
	s.mu.RLock()
	defer s.mu.RUnlock()
	newest, horizon := Item{Name: name}, at.Add(clockSkew)
	consider := func(it Item) {
		newer := it.Evaluation > newest.Evaluation || it.Evaluation == newest.Evaluation && it.From.After(newest.From)
		if it.Name = name; !it.From.After(horizon) && newer {
			newest = it
		}
	}
	for _, d := range s.documents[name] {
		if !d.simulated {
			consider(Item{From: d.IssueDate, Until: d.NextUpdate, Evaluation: d.Evaluation, blockType: documentBlock, content: d.body, chain: d.signers})
		}
	}
	for i, owner := range s.crlOwners[name] {
		for _, list := range s.crls[string(owner.RawSubject)] {
			if list.signedBy(owner) {
				consider(Item{From: list.ThisUpdate, Until: list.NextUpdate, blockType: crlBlock, content: list.Raw, chain: s.crlOwners[name][i : i+1]})
			}
		}
	}
	if v, held := s.vceks[name]; held {
		consider(Item{From: v.from, Until: v.until, blockType: certBlock, content: v.der})
	}
	return newest
}

// names returns those of the items that are held, and perhaps of others.
func (s *Store) names() []string {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Concat(slices.Collect(maps.Keys(s.documents)), slices.Collect(maps.Keys(s.crlOwners)), slices.Collect(maps.Keys(s.vceks)))
}

// prune drops the versions of an item that the one in force has replaced.
func (s *Store) prune(name string, at time.Time) {
	kept := s.item(name, at)
	s.mu.Lock()
	defer s.mu.Unlock()
	if documents := s.documents[name]; documents != nil {
		s.documents[name] = slices.DeleteFunc(documents, func(d *Document) bool {
			return !d.simulated && d.Evaluation <= kept.Evaluation && d.IssueDate.Before(kept.From)
		})
	}
	for _, owner := range kept.chain {
		if issuer := string(owner.RawSubject); kept.blockType == crlBlock {
			s.crls[issuer] = slices.DeleteFunc(s.crls[issuer], func(c *crl) bool { return c.signedBy(owner) && c.ThisUpdate.Before(kept.From) })
		}
	}
}

// unclaimedCRLs returns the issuers, by name, of the lists that no known certificate could have signed.
func (s *Store) unclaimedCRLs() (issuers []string) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for subject, lists := range s.crls {
		if !slices.ContainsFunc(s.issuers, func(c *x509.Certificate) bool { return string(c.RawSubject) == subject }) {
			issuers = append(issuers, lists[0].Issuer.CommonName)
		}
	}
	return issuers
}
