package policyengine

import (
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// sources says where the values that a part of an expression reads come from.
type sources uint8

const (
	// fromCaller marks what the caller chooses: the request, its claims and its session.
	fromCaller sources = 1 << iota
	// fromPrincipal marks any field of the principal.
	fromPrincipal
	// fromProfile marks the fields that the principal's own account fills in as it likes.
	fromProfile
	// fromPrincipalID marks principal.id, which that account chooses among the free ids.
	fromPrincipalID
	// fromRegistration marks what the resource's owner has stored about it.
	fromRegistration
	// fromHex marks a claim that is hex text.
	fromHex

	allSources = ^sources(0)
)

// has reports whether s includes any of some.
func (s sources) has(some sources) bool { return s&some != 0 }

// sourcesOf returns those of a field.
func sourcesOf(path string, f field) sources {
	claim, isClaim := strings.CutPrefix(path, "env.")
	switch {
	case isClaim && env.Lookup(claim).IsHex():
		return fromCaller | fromHex
	case !f.stored:
		return fromCaller
	case !strings.HasPrefix(path, "principal."):
		return fromRegistration
	case path == "principal.id":
		return fromPrincipal | fromPrincipalID
	case path == "principal.account", path == "principal.role", path == "principal.authenticated":
		return fromPrincipal
	default:
		return fromPrincipal | fromProfile
	}
}

// read notes that the part being compiled reads a value.
func (c *compiler) read(from sources) {
	c.reads++
	c.sources |= from
}
