package policyengine

import (
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// sources says where the values that a part of an expression reads come from.
type sources uint16

const (
	// fromRequest marks the request, its claims and its session.
	fromRequest sources = 1 << iota
	// fromResourceName marks the resource's ARN, type and name.
	fromResourceName
	// fromResourceAccount marks the account in that ARN.
	fromResourceAccount
	// fromRegistration marks what the resource's owner has stored about it.
	fromRegistration
	// fromPrincipal marks any field of the principal.
	fromPrincipal
	// fromProfile marks the fields that the principal's own account fills in as it likes.
	fromProfile
	// fromChosenID marks principal.id and principal.role, which an account chooses among the free ids.
	fromChosenID
	// fromSignIn marks principal.authenticated.
	fromSignIn
	// fromHex marks a claim that is hex text.
	fromHex

	// fromCaller is all that the caller chooses.
	fromCaller = fromRequest | fromResourceName | fromResourceAccount

	allSources = ^sources(0)
)

// has reports whether s includes any of some.
func (s sources) has(some sources) bool { return s&some != 0 }

// sourcesOf returns those of a field.
func sourcesOf(path string, f field) sources {
	claim, isClaim := strings.CutPrefix(path, "env.")
	switch {
	case isClaim && env.Lookup(claim).IsHex():
		return fromRequest | fromHex
	case path == "resource.account":
		return fromResourceAccount
	case !f.stored && strings.HasPrefix(path, "resource."):
		return fromResourceName
	case !f.stored:
		return fromRequest
	case !strings.HasPrefix(path, "principal."):
		return fromRegistration
	case path == principalField, path == roleField:
		return fromPrincipal | fromChosenID
	case path == accountField:
		return fromPrincipal
	case path == "principal.authenticated":
		return fromPrincipal | fromSignIn
	default:
		return fromPrincipal | fromProfile
	}
}

// read notes that the part being compiled reads a value.
func (c *compiler) read(from sources) {
	c.reads++
	c.sources |= from
}
