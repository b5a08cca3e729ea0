package policyengine

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// This file finds the statements and releases that allow less than they did in the first release.
// Each finding says which edit restores what was deliberate, and is not made once that edit is.

// Surroundings are what [Policy.Corrections] needs to know of the objects around a policy.
type Surroundings struct {
	// Owner is the policy's account, or "system". It is empty for the condition of a binding.
	Owner string
	// Others are the accounts, besides Owner, whose principals could have been admitted.
	Others []string
	// Find is as in [Options], for the objects that exist now. It must be set if Owner is.
	Find func(kind, id string) (account string, exists bool)
	// ForeignRoles has the accounts, by id, of other accounts' roles that lead Owner's principals to a resource.
	ForeignRoles map[string]string
	// Access is the access policy that belongs to a trust policy.
	Access *Policy
	// AcceptsUnpinned is set if the role or resource accepts that risk.
	AcceptsUnpinned bool
	// Now leaves out the statements that have expired.
	Now time.Time
}

// someAccount stands in an edit for an account that only the policy's author knows.
const someAccount = "<account>"

const (
	firmwareCorrection = `on Azure and with a VLEK, its measurement is only the cloud's firmware, ` +
		`and now raises the risk "unpinned"`
	cloudClaims = "a PCR that measures the boot (4, 8, 9 or 11), non-zero init data or an image"
)

// Corrections returns each statement whose meaning has changed since the first release, with the edit that restores it.
func (p *Policy) Corrections(around Surroundings) []Problem {
	if p == nil {
		return nil
	}
	var all []Problem
	for _, s := range p.statements {
		expired := !s.expiresAt.IsZero() && !around.Now.Before(s.expiresAt)
		if s.disabled || expired || p.kind == Trust && !s.mayCoverAssuming() {
			continue
		}
		r := statementReview{statement: s, Surroundings: around, kind: p.kind}
		for _, message := range r.corrections() {
			all = append(all, Problem{Where: s.where, Message: message})
		}
	}
	return all
}

// A statementReview looks at one statement in its surroundings.
type statementReview struct {
	*statement
	Surroundings

	kind Kind
}

func (r statementReview) corrections() []string {
	var messages []string
	if r.outdated != "" {
		messages = append(messages, "it now fails wherever it is reached: "+r.outdated)
	}
	admitsPrincipals := !r.deny && r.Owner != "" && (r.kind == Trust || r.kind == OnResource)
	if !admitsPrincipals {
		return messages
	}
	messages = append(messages, r.boundaryCorrection(), r.systemPinCorrection(), r.pinCorrection())
	return slices.DeleteFunc(messages, func(message string) bool { return message == "" })
}

// boundaryCorrection gives one finding at most, since the same edit, a list of accounts, fixes each.
func (r statementReview) boundaryCorrection() string {
	// A statement with a list was written for these rules.
	if r.accounts != nil || r.Owner == systemAccount {
		return ""
	}
	if message := r.strangersCorrection(); message != "" {
		return message
	}
	if message := r.foreignRoleCorrection(); message != "" {
		return message
	}
	return r.literalsCorrection()
}

// strangersCorrection is for an Allow that applied to accounts which it does not name.
func (r statementReview) strangersCorrection() string {
	admitted := r.formerlyAdmitted()
	if admitted == nil {
		return ""
	}
	stillAdmits := func(account string) bool { return r.pinsForAnyone && r.mayHoldFor(account, r.Owner, false) }
	var change string
	switch {
	case !slices.ContainsFunc(admitted, stillAdmits):
		change = "it no longer admits other accounts"
	case r.sources.has(fromProfile | fromSignIn):
		change = "it now sees only the id, account and role of another account's principal"
	case r.Access.allowReadsProfile():
		change = "the access policy now sees only the id, account and role of a stranger whom this pin admits"
	default:
		return ""
	}
	if admitted[0] == unknownAccount {
		admitted = []string{someAccount}
	}
	edit := r.lineToName(slices.Concat([]string{r.Owner}, admitted)...)
	return fmt.Sprintf("%s; to share, %s; to confirm that it is private, list %q alone", change, edit, r.Owner)
}

// formerlyAdmitted returns the other accounts that the statement could hold for without naming them,
// or [unknownAccount] if that could be any.
func (r statementReview) formerlyAdmitted() []string {
	if r.namesEveryone || len(r.Others) == 0 {
		return nil
	}
	if r.mayHoldForStranger(r.Owner, true) {
		return []string{unknownAccount}
	}
	if !r.reads(accountField) {
		return nil
	}
	// Such as principal.account startsWith "partner-", which holds for some accounts and names none.
	var admitted []string
	for _, account := range r.Others {
		if account != r.Owner && r.mayHoldFor(account, r.Owner, true) {
			admitted = append(admitted, account)
		}
	}
	return admitted
}

func (p *Policy) allowReadsProfile() bool {
	return p != nil && slices.ContainsFunc(p.statements, func(s *statement) bool {
		return !s.deny && !s.disabled && s.sources.has(fromProfile|fromSignIn)
	})
}

// foreignRoleCorrection is for an Allow that the owner's principals reached through another account's role.
func (r statementReview) foreignRoleCorrection() string {
	if len(r.ForeignRoles) == 0 || r.pinsForAnyone || r.ties(roleField) || !r.mayAdmitOwner() {
		return ""
	}
	var roles, accounts []string
	for _, id := range slices.Sorted(maps.Keys(r.ForeignRoles)) {
		account := r.ForeignRoles[id]
		if !r.names[name{accountField, account}] && !r.names[name{roleField, id}] {
			roles = append(roles, fmt.Sprintf("role %q of account %q", id, account))
			accounts = append(accounts, account)
		}
	}
	if roles == nil {
		return ""
	}
	return fmt.Sprintf("it no longer admits this account's principals through %s; to trust that account's roles, %s",
		strings.Join(roles, ", nor "), r.lineToName(r.accountsToList(accounts...)...))
}

// literalsCorrection is for an Allow that names an account by the id of a principal or role alone.
// All accounts draw on the same ids, so that may not be the account that its author had in mind.
func (r statementReview) literalsCorrection() string {
	if !r.namesEveryone || r.ties(accountField) {
		return ""
	}
	var doubts []string
	for _, n := range r.literalIDs() {
		account, exists := r.accountOf(n)
		id := fmt.Sprintf("%s %.100q", n.field, n.id)
		switch {
		case exists && (account == "" || account == r.Owner):
		case !r.names[n]:
			doubts = append(doubts, id+" did not exist on saving, so it names no account")
		case exists:
			doubts = append(doubts, fmt.Sprintf("%s names account %q, which has that id", id, account))
		default:
			doubts = append(doubts, id+" is free, and will name no account")
		}
	}
	if doubts == nil {
		return ""
	}
	return fmt.Sprintf("%s; to say which accounts you mean, %s",
		strings.Join(doubts, "; "), r.lineToName(r.accountsToList()...))
}

// ties reports whether each way for the statement to hold ties a field to literals.
func (s *statement) ties(field string) bool {
	return s.guarantee.implies(func(f *fact) bool { return f.namesSomeone() && f.field == field })
}

// literalIDs returns the principals and roles that the statement spells out.
func (r statementReview) literalIDs() []name {
	return slices.DeleteFunc(spelledOut(r.guarantee), func(n name) bool {
		// In a trust policy, principal.role is the role that is being assumed.
		return n.field == accountField || n.field == roleField && r.kind == Trust
	})
}

func (r statementReview) accountOf(n name) (account string, exists bool) {
	if n.field == roleField {
		return r.Find("role", n.id)
	}
	return r.Find("principal", n.id)
}

// namedAccounts returns those that the statement names, directly or by an id.
func (r statementReview) namedAccounts() []string {
	accounts := r.names.of(accountField)
	for _, n := range r.literalIDs() {
		account, exists := r.accountOf(n)
		if exists && account != "" {
			accounts = append(accounts, account)
		}
	}
	return accounts
}

// accountsToList returns the owner and then the accounts that an edit must keep or add.
func (r statementReview) accountsToList(added ...string) []string {
	others := slices.Concat(r.namedAccounts(), added)
	others = slices.DeleteFunc(others, func(account string) bool { return account == r.Owner })
	slices.Sort(others)
	return slices.Concat([]string{r.Owner}, slices.Compact(others))
}

// mayAdmitOwner reports whether the statement could apply to a principal of the policy's own account.
func (r statementReview) mayAdmitOwner() bool {
	if r.namesEveryone && !slices.Contains(r.namedAccounts(), r.Owner) {
		return false
	}
	return r.mayHoldFor(r.Owner, r.Owner, true)
}

// needsPin reports whether the statement could admit a guest that nothing but a pin identifies.
func (r statementReview) needsPin() bool {
	if r.AcceptsUnpinned || r.guarantee.implies((*fact).isSignIn) {
		return false
	}
	if r.kind == OnResource {
		return r.mayAdmitForeignRole() // only there does a resource judge its pin
	}
	// Another account's principal must sign in, which stands in for a pin if the statement names that account.
	return r.Owner == systemAccount || !r.namesEveryone || r.mayAdmitOwner()
}

func (r statementReview) mayAdmitForeignRole() bool {
	namesOthers := len(r.accountsToList()) > 1
	return namesOthers || len(r.ForeignRoles) > 0 || r.formerlyAdmitted() != nil
}

func (r statementReview) systemPinCorrection() string {
	if r.Owner != systemAccount || !r.pins || r.pinsForAnyone || r.namesEveryone || !r.needsPin() {
		return ""
	}
	return "its pin to a value of the principal no longer counts, since tenants write that; to trust one account, " +
		r.lineToName(someAccount)
}

func (r statementReview) pinCorrection() string {
	// approved() passes, since its releases get their own findings.
	saysMore := r.guarantee.implies(func(f *fact) bool { return f.isApproval() || f.keepsItsPin() })
	if !r.pins || saysMore || !r.needsPin() {
		return ""
	}
	return firmwareCorrection + "; for such guests, also pin " + cloudClaims
}

// keepsItsPin reports whether a measurement with this fact beside it is still a pin for each guest that has both.
// No guest on a cloud's shared firmware has extended an RTMR.
func (f *fact) keepsItsPin() bool {
	return f.tiesBoot() || f.narrows() && strings.HasPrefix(f.field, "env.tdx.rtmr")
}

// Corrections is [Policy.Corrections] for the releases that are not retired.
func (s *ReferenceSet) Corrections(now time.Time) []Problem {
	var all []Problem
	for i, r := range s.releases {
		expired := !r.ExpiresAt.IsZero() && !now.Before(r.ExpiresAt)
		if r.Revoked || expired || r.MeasuresKernel || r.keepsItsPin() {
			continue
		}
		where := fmt.Sprintf("releases[%d]", i)
		if r.Name != "" {
			where += fmt.Sprintf(" (%.100q)", r.Name)
		}
		edit := "for such guests, also list " + cloudClaims +
			`; for an SNP direct boot that measures the kernel, set "measures_kernel": true`
		all = append(all, Problem{Where: where, Message: firmwareCorrection + "; " + edit})
	}
	return all
}

func (r *Release) keepsItsPin() bool {
	for claim, values := range r.Claims {
		known := tie(&node{field: "env." + claim}, constant([]any(values), anyType))
		if known.implies((*fact).keepsItsPin) {
			return true
		}
	}
	return false
}
