package policyengine

import (
	"cmp"
	"fmt"
	"maps"
	"time"
)

// Sharing says whom, outside its own account, a trust policy or a resource's policy could admit.
type Sharing struct {
	// Anyone is set if an Allow lists "*" or pins a workload, and so could admit every account.
	Anyone bool
	// Accounts, Principals and Roles are the ids that the Allows name.
	Accounts, Principals, Roles []string
}

// Sharing returns whom the policy of an account could admit to any of r, now or later.
func (p *Policy) Sharing(owner string, r Reach, now time.Time) Sharing {
	if p == nil {
		return Sharing{}
	}
	var sharing Sharing
	all := names{}
	for _, s := range p.statements {
		if s.deny || s.actionsIn(r, now) == nil {
			continue
		}
		sharing.Anyone = sharing.Anyone || s.admitsUnnamed(owner)
		maps.Copy(all, s.names)
	}
	delete(all, name{accountField, owner})
	sharing.Accounts = all.of(accountField)
	sharing.Principals = all.of(principalField)
	sharing.Roles = all.of(roleField)
	return sharing
}

// Corrections returns each statement that allows less than it did in the first release, with the edit
// that would restore what was deliberate. The owner is an account, or "system". It is empty for the
// condition of a binding.
func (p *Policy) Corrections(owner string) []Problem {
	if p == nil {
		return nil
	}
	var all []Problem
	for _, s := range p.statements {
		if s.disabled {
			continue
		}
		for _, message := range []string{s.outdatedCorrection(), s.boundaryCorrection(p.kind, owner), s.pinCorrection(p.kind, owner)} {
			if message != "" {
				all = append(all, Problem{Where: s.where, Message: message})
			}
		}
	}
	return all
}

func (s *statement) outdatedCorrection() string {
	if s.outdated == "" {
		return ""
	}
	return "it now fails wherever it is reached: " + s.outdated
}

func (s *statement) boundaryCorrection(kind Kind, owner string) string {
	// A statement with a list was written for these rules.
	if s.deny || s.accounts != nil || s.namesEveryone || owner == "" || kind != Trust && kind != OnResource {
		return ""
	}
	line := s.lineToName(owner, "<account>")
	switch {
	case owner == systemAccount && s.pins && !s.pinsForAnyone:
		return "its pin to a value of the principal no longer counts, since tenants write that; to trust one, " + s.lineToName("<account>")
	case owner == systemAccount, !s.mayHoldForStranger(owner, true):
		return ""
	case !s.admitsUnnamed(owner):
		return fmt.Sprintf("it no longer admits other accounts; to share with one, %s; to confirm that it is private, name %q alone", line, owner)
	case s.sources.has(fromProfile | fromSignIn):
		return "of another account's principal it now sees only the id, account and role; to trust that account, " + line
	default:
		return ""
	}
}

func (s *statement) pinCorrection(kind Kind, owner string) string {
	// A pin matters where it lifts "unpinned", and where it lets another account in.
	matters := kind == Trust || kind == OnResource && owner != "" && s.admitsUnnamed(owner)
	if s.deny || !matters || !s.pinsMeasurementAlone() {
		return ""
	}
	return firmwareCorrection + "; also pin " + narrowingClaims
}

const firmwareCorrection = `on Azure and with a VLEK, its measurement alone now raises the risk "unpinned"`

// Corrections is [Policy.Corrections] for the releases that are not retired.
func (s *ReferenceSet) Corrections(now time.Time) []Problem {
	var all []Problem
	for i, r := range s.releases {
		expired := !r.ExpiresAt.IsZero() && !now.Before(r.ExpiresAt)
		if r.Revoked || expired || r.MeasuresKernel || s.depths[i].narrows {
			continue
		}
		all = append(all, Problem{
			Where:   fmt.Sprintf("release %q", cmp.Or(r.Name, fmt.Sprint(i))),
			Message: firmwareCorrection + "; also list " + narrowingClaims + ", or set measures_kernel for an SNP direct boot that measures the kernel",
		})
	}
	return all
}
