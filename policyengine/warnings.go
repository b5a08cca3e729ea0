package policyengine

import (
	"fmt"
	"slices"
)

// This file has the warnings about a whole statement.

// The parts of the warning about a measurement alone, which statements and releases share.
const (
	firmwareWarning = "which on TDX, on Azure and on a cloud's SNP covers only the firmware, which others share"
	narrowingClaims = "RTMR 1 and 2, a PCR that measures the boot (4, 8, 9 or 11), init data or an image"
)

func (c *compiler) warnAbout(s *statement) {
	kind := c.options.Kind
	if kind == Trust && len(s.actions) > 0 && !s.mayCoverAssumeRole() {
		c.warn("it never applies: a trust policy is asked only about the action %s", AssumeRole)
	}
	if s.disabled {
		return
	}
	if !s.deny {
		c.warnAboutPin(s)
	}
	switch c.options.Account {
	case "": // without an owner, no account is another's
	case systemAccount:
		c.warnAboutTenantFields(s)
	default:
		c.warnAboutOtherAccounts(s)
	}
}

func (s *statement) mayCoverAssumeRole() bool {
	return s.actions == nil || slices.ContainsFunc(s.actions, func(p *pattern) bool {
		return len(p.variables) > 0 || p.Match(AssumeRole)
	})
}

func (s *statement) pinsMeasurementAlone() bool {
	return s.pins && !s.guarantee.implies((*fact).mayNarrow)
}

func (c *compiler) warnAboutPin(s *statement) {
	mayBeTrust := c.options.Kind == Trust || c.options.Kind == AnyKind
	identifiesCaller := s.pins || s.guarantee.implies((*fact).isSignIn)
	switch {
	case s.pinsMeasurementAlone():
		c.warn("it pins env.measurement alone, " + firmwareWarning + "; also pin " + narrowingClaims +
			", or use a release that is marked measures_kernel")
	case mayBeTrust && s.mayCoverAssumeRole() && !identifiesCaller:
		c.warn(`it does not pin a workload, so in a trust policy it raises the risk "unpinned": ` +
			"anyone can rent a TEE; use approved(…), or tie env.measurement or env.image_digest to known values")
	}
}

// warnAboutOtherAccounts is for an account's policy.
func (c *compiler) warnAboutOtherAccounts(s *statement) {
	if s.deny || !c.options.Kind.admitsAccounts() {
		return
	}
	owner := c.options.Account
	admits := s.admitsUnnamed(owner)
	switch {
	case admits && s.listsAnyAccount():
		c.warn(`it admits every account, since "accounts" has "*"; list the accounts that you mean`)
	case admits:
		c.warn("it admits any account that runs the pinned workload; to admit only your own, %s", s.editToName(owner))
	case s.listsAnyAccount() && !s.onlyNamed:
		c.warn(`it admits no other account's principals%s: with "*" it sees only their id, account and role; `+
			`in place of "*", list the accounts that you mean, your own included`, s.exceptListed(owner))
	}
}

// exceptListed returns the end of a sentence, which excepts the other accounts that a statement names.
func (s *statement) exceptListed(owner string) string {
	listed := slices.DeleteFunc(s.names.idsOf(accountField), func(id string) bool { return id == owner })
	switch len(listed) {
	case 0:
		return ""
	case 1:
		return fmt.Sprintf(", except those of %q", listed[0])
	default:
		return fmt.Sprintf(", except those of the %d accounts that it lists", len(listed))
	}
}

// admitsUnnamed reports whether an Allow of an account's policy could apply to an account that it does not name.
func (s *statement) admitsUnnamed(owner string) bool {
	crossesUnnamed := s.listsAnyAccount() || s.pinsForAnyone
	if s.onlyNamed || !crossesUnnamed {
		return false
	}
	return s.mayApplyToUnnamed(owner, false)
}

// warnAboutTenantFields is for a system role or guardrail, which sees every field of every tenant.
func (c *compiler) warnAboutTenantFields(s *statement) {
	const profile = "the name, type, project, groups or attributes of a principal"
	onlyOperator := len(s.accounts) == 1 && s.accounts[0] == systemAccount
	if onlyOperator {
		return
	}
	kind := c.options.Kind
	switch {
	case kind == Guardrail && s.sources.has(fromProfile):
		c.warn("it reads %s, which tenants write, so a tenant can get past it; "+
			"test principal.account instead", profile)
	case kind == Guardrail && s.sources.has(fromRegistration):
		c.warn("it reads what tenants write about their resources, so a tenant can get past it; " +
			"test the ARN instead")
	case kind == Guardrail, s.onlyNamed:
		return
	case s.sources.has(fromProfile):
		c.warn("it trusts %s, which any tenant can write; to trust one account, %s", profile, s.editToTrustOne())
	case kind == Trust && !s.deny && s.reads(principalField):
		c.warn("it trusts principal.id, which any tenant can choose; to trust one account, %s", s.editToTrustOne())
	}
}

// reads reports whether the statement reads a field of the principal.
func (s *statement) reads(field string) bool {
	return slices.ContainsFunc(s.principalReads, func(n *node) bool { return n.field == field })
}
