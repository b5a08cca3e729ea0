package env

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
)

// A Path leads to a claim that has plain values, or to a member below "claims".
type Path struct {
	claim *Claim
	below []string
}

// ParsePath reads a path such as "tdx.rtmr1" or "claims.rack", with or without "env.".
func ParsePath(text string) (Path, error) {
	text = strings.TrimPrefix(text, "env.")
	if rest, isExtra := strings.CutPrefix(text, "claims."); isExtra && !slices.Contains(strings.Split(rest, "."), "") {
		return Path{Lookup("claims"), strings.Split(rest, ".")}, nil
	}
	var known []string
	for _, c := range claims {
		if c.kind != Time && c.kind != Object && c.kind != Objects {
			if known = append(known, c.path); c.path == text {
				return Path{claim: c}, nil
			}
		}
	}
	for _, path := range known {
		if strings.HasSuffix(path, "."+text) {
			return Path{}, fmt.Errorf("unknown claim %.100q; did you mean %q?", text, path)
		}
	}
	return Path{}, fmt.Errorf("unknown claim %.100q%s", text, suggest.Hint(text, known))
}

func (p Path) String() string { return strings.Join(append([]string{p.claim.path}, p.below...), ".") }

// Kind returns that of the claim, which is [Object] for a member below "claims".
func (p Path) Kind() Kind { return p.claim.kind }

// Value returns what the path leads to in e, or nil.
func (p Path) Value(e *Env) any {
	v := p.claim.Value(e)
	for _, name := range p.below {
		members, _ := v.(map[string]any)
		v = members[name]
	}
	return v
}

// Parse returns one value, as people paste it, as [Path.Value] or one of its
// elements would be. With [ErrDigestLength] it still returns the value.
func (p Path) Parse(v any) (any, error) {
	text, isText := v.(string)
	switch kind := p.claim.kind; {
	case isText && strings.TrimSpace(text) == "":
		return nil, fmt.Errorf("%s: a value is empty", p)
	case isText && (kind == String || kind == Strings):
		return p.claim.Spell(text)
	case kind == Strings:
		return nil, fmt.Errorf("%s must be a string", p)
	case isText && kind == Bool && (text == "true" || text == "false"):
		return text == "true", nil
	case isText && kind == Number:
		if n, err := strconv.ParseInt(text, 10, 64); err == nil {
			return n, nil
		}
	case kind == Object:
		if !IsScalar(v) {
			return nil, fmt.Errorf("%s must be a string, a number, true or false", p)
		}
		return v, nil
	}
	return p.claim.Parse(v)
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
