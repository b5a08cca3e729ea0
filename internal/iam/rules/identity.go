package rules

import (
	"fmt"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// IdentityRules are the operator's settings about identities.
type IdentityRules struct {
	// Issuers are those by which a principal can sign in.
	Issuers  []string
	Reserved object.Reservations
}

// hasUsableIdentity reports whether a principal could sign in by one of its identities.
func (t *Transaction) hasUsableIdentity(p *object.Principal) bool {
	return slices.ContainsFunc(p.Identities, func(i object.Identity) bool {
		return slices.Contains(t.identityRules.Issuers, i.Issuer) && t.identityRules.Reserved.Allow(i, p.AccountID)
	})
}

// lastChange stands in [object.Hidden.Registered] for the principal's own sequence,
// which is not final until its commit.
const lastChange = -1

// registeredAt returns the sequence of the change that gave a principal one of its
// identities. It is zero if the first release did, which kept no order.
func registeredAt(s *object.Stored, i object.Identity) int64 {
	sequence := s.Hidden.Registered[i.AliasKey()]
	if sequence == lastChange {
		return s.Sequence
	}
	return sequence
}

// checkIdentities checks a principal's identities, and notes when each was registered.
func (p principalRules) checkIdentities(c *Checker) error {
	var had []object.Identity
	if before, replaces := c.old.ObjectOrNil().(*object.Principal); replaces {
		had = before.Identities
	}
	var registered map[string]int64
	for _, i := range p.Identities {
		misusesCertificate := i.Issuer == object.CertificateIssuer && p.Type != object.TypeService
		if i.Issuer == "" || i.Subject == "" || misusesCertificate {
			return object.Invalid("an identity needs an issuer and a subject, and only a service has the issuer %q",
				object.CertificateIssuer)
		}
		isNew := !slices.Contains(had, i)
		if !c.t.identityRules.Reserved.Allow(i, p.AccountID) {
			reason := fmt.Sprintf("the identity %.200q of %.200q is reserved for another account", i.Subject, i.Issuer)
			if isNew {
				return api.Errorf(api.Forbidden, "%s", reason)
			}
			// It must stay possible to edit the principal, and above all to disable it.
			c.warnings = append(c.warnings, reason+", so the principal cannot sign in with it")
		}
		c.aliases = append(c.aliases, alias{key: i.AliasKey(), description: "that identity"})
		if registered == nil {
			registered = map[string]int64{}
		}
		registered[i.AliasKey()] = lastChange
		if !isNew {
			registered[i.AliasKey()] = registeredAt(c.old, i)
		}
	}
	c.hidden.Registered = registered
	return nil
}

// takeBackIdentities takes those of p's identities that are reserved for its account away from
// other accounts' principals, which registered them before the operator made the reservation.
func (t *Transaction) takeBackIdentities(p *object.Principal) error {
	for _, i := range p.Identities {
		if t.identityRules.Reserved.AccountFor(i) != p.AccountID {
			continue
		}
		holder, err := t.holderOf(i)
		if err != nil {
			return err
		}
		if holder == nil || object.AccountOf(holder.Object) == p.AccountID {
			continue
		}
		edited := *holder.Object.(*object.Principal)
		edited.Identities = slices.DeleteFunc(slices.Clone(edited.Identities), func(other object.Identity) bool {
			return other == i
		})
		// The record names the operator, by whose rule this happens, and shows nothing of p's account.
		// As an amendment, it leaves the holder's groups as they are.
		_, err = t.finishAmendment(t.newChecker(Operator, object.Principals, &edited, holder))
		if err != nil {
			return err
		}
	}
	return nil
}

// holderOf returns the principal that has an identity, or nil.
func (t *Transaction) holderOf(i object.Identity) (*object.Stored, error) {
	item, err := t.Get(i.AliasKey())
	if err != nil || item.Revision == 0 {
		return nil, err
	}
	holder, err := t.Load(object.Principals, string(item.Value))
	if err != nil || holder == nil {
		return nil, err
	}
	// It may have been edited between the two reads.
	if !slices.Contains(holder.Object.(*object.Principal).Identities, i) {
		return nil, nil
	}
	return holder, nil
}

// A candidate is a principal that has one of a credential's subjects.
type candidate struct {
	id         string
	registered int64
}

// Identify returns the principal that a credential with these subjects signs in as, or "".
// Of several, that is the one that registered its identity first.
func (t *Transaction) Identify(issuer string, subjects []string) (string, error) {
	candidates, err := t.candidates(issuer, subjects)
	if err != nil || len(candidates) == 0 {
		return "", err
	}
	first := candidates[0]
	for _, c := range candidates {
		if c.registered < first.registered {
			first = c
		}
	}
	for _, c := range candidates {
		if c.registered == first.registered && c.id != first.id {
			return "", api.Errorf(api.Unauthenticated, "the names in the client certificate belong to several "+
				"principals, and none is known to have registered first; remove the identity from all but one")
		}
	}
	return first.id, nil
}

// candidates returns the principals that have any of the subjects. If one subject is
// reserved, the whole credential is that account's, so no other account's principal counts.
func (t *Transaction) candidates(issuer string, subjects []string) ([]candidate, error) {
	var reservedFor []string
	for _, subject := range subjects {
		account := t.identityRules.Reserved.AccountFor(object.Identity{Issuer: issuer, Subject: subject})
		if account != "" {
			reservedFor = append(reservedFor, account)
		}
	}
	var candidates []candidate
	for _, subject := range subjects {
		i := object.Identity{Issuer: issuer, Subject: subject}
		holder, err := t.holderOf(i)
		if err != nil {
			return nil, err
		}
		if holder == nil {
			continue
		}
		account := object.AccountOf(holder.Object)
		mayHaveCredential := reservedFor == nil || slices.Contains(reservedFor, account)
		if t.identityRules.Reserved.Allow(i, account) && mayHaveCredential {
			candidates = append(candidates, candidate{id: holder.ID(), registered: registeredAt(holder, i)})
		}
	}
	return candidates, nil
}
