package iam

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strconv"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// An identity is how an outside provider, or a client certificate, names a principal.
type identity struct {
	Issuer  string `json:"issuer"`
	Subject string `json:"subject"`
}

// CertificateIssuer is the issuer of an identity that is a name in a client certificate.
const CertificateIssuer = "x509"

func (i identity) alias() string {
	return fmt.Sprintf("%sidentity/%x", aliasPrefix, sha256.Sum256([]byte(strconv.Quote(i.Issuer)+i.Subject)))
}

// IdentityRules are the operator's settings about identities.
type IdentityRules struct {
	// Issuers are those by which a principal can sign in.
	Issuers  []string
	Reserved Reservations
}

// identityRules returns the rules that are in force now.
func (r *Registry) identityRules() IdentityRules {
	if r.rules == nil {
		return IdentityRules{}
	}
	return r.rules()
}

// hasUsableIdentity reports whether a principal could sign in by one of its identities.
func (t *transaction) hasUsableIdentity(p *principal) bool {
	return slices.ContainsFunc(p.Identities, func(i identity) bool {
		return slices.Contains(t.rules.Issuers, i.Issuer) && t.rules.Reserved.allow(i, p.AccountID)
	})
}

// lastChange stands in [hidden.Registered] for the principal's own sequence, which is not final until its commit.
const lastChange = -1

// registeredAt returns the sequence of the change that gave a principal one of its
// identities. It is zero if the first release did, which kept no order.
func (s *stored) registeredAt(i identity) int64 {
	sequence := s.Hidden.Registered[i.alias()]
	if sequence == lastChange {
		return s.Sequence
	}
	return sequence
}

// checkIdentities checks a principal's identities, and notes when each was registered.
func (p *principal) checkIdentities(c *checker, old object) error {
	var had []identity
	if before, replaces := old.(*principal); replaces {
		had = before.Identities
	}
	var registered map[string]int64
	for _, i := range p.Identities {
		if i.Issuer == "" || i.Subject == "" || i.Issuer == CertificateIssuer && p.Type != "service" {
			return invalid("an identity needs an issuer and a subject, and only a service has the issuer %q",
				CertificateIssuer)
		}
		isNew := !slices.Contains(had, i)
		if !c.t.rules.Reserved.allow(i, p.AccountID) {
			reason := fmt.Sprintf("the identity %.200q of %.200q is reserved for another account", i.Subject, i.Issuer)
			if isNew {
				return api.Errorf(api.Forbidden, "%s", reason)
			}
			// It must stay possible to edit the principal, and above all to disable it.
			c.warnings = append(c.warnings, reason+", so the principal cannot sign in with it")
		}
		c.aliases = append(c.aliases, alias{i.alias(), "that identity"})
		if registered == nil {
			registered = map[string]int64{}
		}
		registered[i.alias()] = lastChange
		if !isNew {
			registered[i.alias()] = c.old.registeredAt(i)
		}
	}
	c.hidden.Registered = registered
	return nil
}

// reclaimIdentities takes those of p's identities that are reserved for its account away from
// other accounts' principals, which registered them before the operator made the reservation.
func (t *transaction) reclaimIdentities(p *principal) error {
	for _, i := range p.Identities {
		if t.rules.Reserved.accountFor(i) != p.AccountID {
			continue
		}
		holder, err := t.holderOf(i)
		if err != nil {
			return err
		}
		if holder == nil || accountOf(holder.object) == p.AccountID {
			continue
		}
		edited := *holder.object.(*principal)
		edited.Identities = slices.DeleteFunc(slices.Clone(edited.Identities), func(other identity) bool {
			return other == i
		})
		// The record names the operator, by whose rule this happens, and shows nothing of p's account.
		// As an amendment, it leaves the holder's groups as they are.
		_, err = t.save(operator, Principals, &edited, holder, func(*checker) error { return nil })
		if err != nil {
			return err
		}
	}
	return nil
}

// holderOf returns the principal that has an identity, or nil.
func (t *transaction) holderOf(i identity) (*stored, error) {
	item, err := t.get(i.alias())
	if err != nil || item.Revision == 0 {
		return nil, err
	}
	holder, err := t.load(Principals, string(item.Value))
	if err != nil || holder == nil {
		return nil, err
	}
	// It may have been edited between the two reads.
	if !slices.Contains(holder.object.(*principal).Identities, i) {
		return nil, nil
	}
	return holder, nil
}

// A claimant is a principal that has one of a credential's subjects.
type claimant struct {
	id         string
	registered int64
}

// Identify returns the principal that a credential with these subjects signs in as, or "".
// Of several, that is the one that registered its identity first.
func (r *Registry) Identify(ctx context.Context, issuer string, subjects ...string) (string, error) {
	claimants, err := r.begin(ctx).claimants(issuer, subjects)
	if err != nil || len(claimants) == 0 {
		return "", err
	}
	first := claimants[0]
	for _, c := range claimants {
		if c.registered < first.registered {
			first = c
		}
	}
	for _, c := range claimants {
		if c.registered == first.registered && c.id != first.id {
			return "", api.Errorf(api.Unauthenticated, "the names in the client certificate belong to several "+
				"principals, and none is known to have registered first; remove the identity from all but one")
		}
	}
	return first.id, nil
}

// claimants returns the principals that have any of the subjects. If one subject is
// reserved, the whole credential is that account's, so no other account's principal counts.
func (t *transaction) claimants(issuer string, subjects []string) ([]claimant, error) {
	var reservedFor []string
	for _, subject := range subjects {
		if account := t.rules.Reserved.accountFor(identity{issuer, subject}); account != "" {
			reservedFor = append(reservedFor, account)
		}
	}
	var claimants []claimant
	for _, subject := range subjects {
		i := identity{issuer, subject}
		holder, err := t.holderOf(i)
		if err != nil {
			return nil, err
		}
		if holder == nil {
			continue
		}
		account := accountOf(holder.object)
		if t.rules.Reserved.allow(i, account) && (reservedFor == nil || slices.Contains(reservedFor, account)) {
			claimants = append(claimants, claimant{holder.object.meta().ID, holder.registeredAt(i)})
		}
	}
	return claimants, nil
}
