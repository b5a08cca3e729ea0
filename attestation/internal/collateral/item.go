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
	return issuedBy(it.From, at) && !at.After(it.Until)
}

func (it Item) newerThan(other Item) bool {
	if it.Evaluation != other.Evaluation {
		return it.Evaluation > other.Evaluation
	}
	return it.From.After(other.From)
}

// endOfTime is later than anything was issued.
var endOfTime = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)

func (s *Store) isCurrent(name string, at time.Time) bool { return s.item(name, at).currentAt(at) }

// item returns the newest version that a real vendor had issued by the given time.
func (s *Store) item(name string, at time.Time) Item {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var newest Item
	consider := func(it Item) {
		if issuedBy(it.From, at) && it.newerThan(newest) {
			newest = it
		}
	}
	for _, d := range s.documents[name] {
		if !d.simulated {
			consider(d.item())
		}
	}
	issuers := s.crlIssuers[name]
	for i, issuer := range issuers {
		for _, list := range s.crls[string(issuer.RawSubject)] {
			if list.signedBy(issuer) {
				consider(list.item(issuers[i : i+1]))
			}
		}
	}
	if v, held := s.vceks[name]; held {
		consider(Item{From: v.from, Until: v.until, blockType: certBlock, content: v.der})
	}
	newest.Name = name
	return newest
}

func (d *Document) item() Item {
	return Item{
		From:       d.IssueDate,
		Until:      d.NextUpdate,
		Evaluation: d.Evaluation,
		blockType:  documentBlock,
		content:    d.body,
		chain:      d.signers,
	}
}

func (c *crl) item(chain []*x509.Certificate) Item {
	return Item{From: c.ThisUpdate, Until: c.NextUpdate, blockType: crlBlock, content: c.Raw, chain: chain}
}

// names returns those of the items that are held, and perhaps of others.
func (s *Store) names() []string {
	s.mu.RLock()
	defer s.mu.RUnlock()
	names := slices.Collect(maps.Keys(s.documents))
	names = slices.AppendSeq(names, maps.Keys(s.crlIssuers))
	return slices.AppendSeq(names, maps.Keys(s.vceks))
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
	if kept.blockType != crlBlock {
		return
	}
	for _, issuer := range kept.chain {
		subject := string(issuer.RawSubject)
		s.crls[subject] = slices.DeleteFunc(s.crls[subject], func(c *crl) bool {
			return c.signedBy(issuer) && c.ThisUpdate.Before(kept.From)
		})
	}
}
