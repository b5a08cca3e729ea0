package policyengine

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// This file finds the statements and releases that allow less than they did in Vouchsafe's first release.
// Each finding says which edit restores what was deliberate, and goes away once that edit is made.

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
		neverAsked := p.kind == Trust && !s.mayCoverAssumeRole()
		if s.disabled || hasExpired(s.expiresAt, around.Now) || neverAsked {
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
	admitsPrincipals := !r.deny && r.Owner != "" && r.kind.admitsAccounts()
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
	if message := r.unnamedAccountsCorrection(); message != "" {
		return message
	}
	if message := r.foreignRoleCorrection(); message != "" {
		return message
	}
	return r.literalsCorrection()
}

// unnamedAccountsCorrection is for an Allow that applied to accounts which it does not name.
func (r statementReview) unnamedAccountsCorrection() string {
	admitted := r.formerlyAdmitted()
	if admitted == nil {
		return ""
	}
	stillAdmits := func(account string) bool { return r.pinsForAnyone && r.mayApplyTo(account, r.Owner, false) }
	var change string
	switch {
	case !slices.ContainsFunc(admitted, stillAdmits):
		change = "it no longer admits other accounts"
	case r.sources.has(fromProfileOrSignIn):
		change = "it now sees only the id, account and role of another account's principal"
	case r.Access.allowReadsProfile():
		change = "the access policy now sees only the id, account and role of a stranger whom this pin admits"
	default:
		return ""
	}
	if admitted[0] == unknownAccount {
		admitted = []string{someAccount}
	}
	edit := r.editToName(slices.Concat([]string{r.Owner}, admitted)...)
	return fmt.Sprintf("%s; to share, %s; to confirm that it is private, list %q alone", change, edit, r.Owner)
}

// formerlyAdmitted returns the other accounts that the statement could be true for without naming them,
// or [unknownAccount] if that could be any.
func (r statementReview) formerlyAdmitted() []string {
	if r.onlyNamed || len(r.Others) == 0 {
		return nil
	}
	if r.mayApplyToUnnamed(r.Owner, true) {
		return []string{unknownAccount}
	}
	if !r.reads(accountField) {
		return nil
	}
	// Such as principal.account startsWith "partner-", which is true for some accounts and names none.
	var admitted []string
	for _, account := range r.Others {
		if account != r.Owner && r.mayApplyTo(account, r.Owner, true) {
			admitted = append(admitted, account)
		}
	}
	return admitted
}

func (p *Policy) allowReadsProfile() bool {
	return p.anyEnabled(func(s *statement) bool { return !s.deny && s.sources.has(fromProfileOrSignIn) })
}

// foreignRoleCorrection is for an Allow that the owner's principals reached through another account's role.
func (r statementReview) foreignRoleCorrection() string {
	if len(r.ForeignRoles) == 0 || !r.mayAdmitOwner() {
		return ""
	}
	// A pin still admits any role, and a statement that spells out its roles admits the same ones.
	if r.pinsForAnyone || r.ties(roleField) {
		return ""
	}
	var roles, accounts []string
	for _, id := range slices.Sorted(maps.Keys(r.ForeignRoles)) {
		account := r.ForeignRoles[id]
		if !r.names.has(accountField, account) && !r.names.has(roleField, id) {
			roles = append(roles, fmt.Sprintf("role %q of account %q", id, account))
			accounts = append(accounts, account)
		}
	}
	if roles == nil {
		return ""
	}
	return fmt.Sprintf("it no longer admits this account's principals through %s; to trust that account's roles, %s",
		strings.Join(roles, ", nor "), r.editToName(r.accountsToList(accounts...)...))
}

// literalsCorrection is for an Allow that names an account by the id of a principal or role alone.
// All accounts draw on the same ids, so that may not be the account that its author had in mind.
func (r statementReview) literalsCorrection() string {
	if !r.onlyNamed || r.ties(accountField) {
		return ""
	}
	var notes []string
	for _, n := range r.literalIDs() {
		account, exists := r.Find(n.kind(), n.id)
		isOwnOrSystem := account == "" || account == r.Owner
		if exists && isOwnOrSystem {
			continue
		}
		id := fmt.Sprintf("%s %.100q", n.field, n.id)
		switch {
		case !r.names[n]:
			notes = append(notes, id+" did not exist on saving, so it names no account")
		case exists:
			notes = append(notes, fmt.Sprintf("%s names account %q, which has that id", id, account))
		default:
			notes = append(notes, id+" is free, and will name no account")
		}
	}
	if notes == nil {
		return ""
	}
	return fmt.Sprintf("%s; to say which accounts you mean, %s",
		strings.Join(notes, "; "), r.editToName(r.accountsToList()...))
}

// literalIDs returns the principals and roles that the statement spells out.
func (r statementReview) literalIDs() []name {
	return slices.DeleteFunc(namesIn(r.guarantee), func(n name) bool {
		// In a trust policy, principal.role is the role that is being assumed.
		isAssumedRole := n.field == roleField && r.kind == Trust
		return n.field == accountField || isAssumedRole
	})
}

// namedAccounts returns those that the statement names, directly or by an id.
func (r statementReview) namedAccounts() []string {
	accounts := r.names.idsOf(accountField)
	for _, n := range r.literalIDs() {
		account, exists := r.Find(n.kind(), n.id)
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
	if r.onlyNamed && !slices.Contains(r.namedAccounts(), r.Owner) {
		return false
	}
	return r.mayApplyTo(r.Owner, r.Owner, true)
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
	return r.Owner == systemAccount || !r.onlyNamed || r.mayAdmitOwner()
}

func (r statementReview) mayAdmitForeignRole() bool {
	namesOthers := len(r.accountsToList()) > 1
	return namesOthers || len(r.ForeignRoles) > 0 || r.formerlyAdmitted() != nil
}

// systemPinCorrection is for the operator's Allow whose pin is a value that is stored on the principal.
func (r statementReview) systemPinCorrection() string {
	pinReadsPrincipal := r.pins && !r.pinsForAnyone
	if r.Owner != systemAccount || !pinReadsPrincipal {
		return ""
	}
	if r.onlyNamed || !r.needsPin() {
		return ""
	}
	return "its pin to a value of the principal no longer counts, since tenants write that; to trust one account, " +
		r.editToName(someAccount)
}

// pinCorrection is for an Allow that pins a measurement alone.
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
	tiesRTMR := f.narrows() && strings.HasPrefix(f.field, "env.tdx.rtmr")
	return f.tiesBoot() || tiesRTMR
}

// Corrections is [Policy.Corrections] for the releases that are not retired.
func (s *ReferenceSet) Corrections(now time.Time) []Problem {
	var all []Problem
	for i, r := range s.releases {
		retired := r.Revoked || hasExpired(r.ExpiresAt, now)
		if retired || r.MeasuresKernel || r.keepsItsPin() {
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
		if claimGuarantee(claim, values).implies((*fact).keepsItsPin) {
			return true
		}
	}
	return false
}
