package env

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
)

// A Path leads to a claim that has plain values, or to a field below "claims".
type Path struct {
	claim *Claim
	below []string
}

// ParsePath reads a path such as "tdx.rtmr1" or "claims.rack", with or without "env.".
func ParsePath(text string) (Path, error) {
	text = strings.TrimPrefix(text, "env.")
	if rest, isBelowClaims := strings.CutPrefix(text, "claims."); isBelowClaims {
		below := strings.Split(rest, ".")
		if !slices.Contains(below, "") {
			return Path{claim: Lookup("claims"), below: below}, nil
		}
	}
	claim := Lookup(text)
	if claim == nil || !claim.hasPlainValues() {
		return Path{}, unknownClaim(text)
	}
	return Path{claim: claim}, nil
}

func (c *Claim) hasPlainValues() bool {
	return c.kind != Time && c.kind != Object && c.kind != Objects
}

func unknownClaim(text string) error {
	var known []string
	for _, c := range claims {
		if !c.hasPlainValues() {
			continue
		}
		if strings.HasSuffix(c.path, "."+text) {
			return fmt.Errorf("unknown claim %.100q; did you mean %q?", text, c.path)
		}
		known = append(known, c.path)
	}
	return fmt.Errorf("unknown claim %.100q%s", text, suggest.Hint(text, known))
}

func (p Path) String() string { return strings.Join(append([]string{p.claim.path}, p.below...), ".") }

// Kind returns that of the claim, which is [Object] for a field below "claims".
func (p Path) Kind() Kind { return p.claim.kind }

// Value returns what the path leads to in e, or nil.
func (p Path) Value(e *Env) any {
	v := p.claim.Value(e)
	for _, name := range p.below {
		fields, _ := v.(map[string]any)
		v = fields[name]
	}
	return v
}

// Parse returns one value, as people paste it, as [Path.Value] or one of its
// elements would be. With [ErrDigestLength] it still returns the value.
func (p Path) Parse(v any) (any, error) {
	if text, isText := v.(string); isText {
		return p.parseText(text)
	}
	switch p.claim.kind {
	case Strings:
		return nil, fmt.Errorf("%s must be a string", p)
	case Object:
		if !IsScalar(v) {
			return nil, fmt.Errorf("%s must be a string, a number, true or false", p)
		}
		return v, nil
	default:
		return p.claim.Parse(v)
	}
}

// parseText also takes booleans and numbers that are written as text, as on a command line.
func (p Path) parseText(text string) (any, error) {
	if strings.TrimSpace(text) == "" {
		return nil, fmt.Errorf("%s: a value is empty", p)
	}
	switch p.claim.kind {
	case String, Strings:
		return p.claim.Spell(text)
	case Object:
		return text, nil
	case Bool:
		if text == "true" || text == "false" {
			return text == "true", nil
		}
	case Number:
		if n, err := strconv.ParseInt(text, 10, 64); err == nil {
			return n, nil
		}
	}
	return p.claim.Parse(text) // for its error
}

// IsScalar reports whether a decoded JSON value is a string, a number or a boolean.
func IsScalar(v any) bool {
	switch v.(type) {
	case string, bool, int64, uint64, float64:
		return true
	default:
		return false
	}
}
