package env

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"time"
)

// maxExactFloat is where a float64 stops telling whole numbers apart.
const maxExactFloat = 1 << 53

// Parse checks a decoded JSON value against the claim's kind, and returns it
// as [Claim.Value] would. A digest may have any length.
func (c *Claim) Parse(v any) (any, error) {
	switch c.kind {
	case Strings:
		return c.parseList(v, String)
	case Objects:
		return c.parseList(v, Object)
	case Bool:
		return requireType[bool](c, v, "true or false")
	case Number:
		return c.parseNumber(v)
	case Object:
		return requireType[map[string]any](c, v, "an object")
	case Time:
		return c.parseTime(v)
	default:
		return c.parseString(v)
	}
}

func (c *Claim) parseList(v any, elementKind Kind) (any, error) {
	elements, ok := v.([]any)
	if !ok {
		return nil, fmt.Errorf("%s must be a list", c.path)
	}
	elementClaim := Claim{path: "each of " + c.path, kind: elementKind, spelling: c.spelling}
	parsed := make([]any, len(elements))
	for i, element := range elements {
		value, err := elementClaim.Parse(element)
		if err != nil {
			return nil, err
		}
		parsed[i] = value
	}
	return parsed, nil
}

func (c *Claim) parseNumber(v any) (any, error) {
	f, isFloat := v.(float64)
	if isFloat && f == math.Trunc(f) && math.Abs(f) < maxExactFloat {
		return int64(f), nil
	}
	return requireType[int64](c, v, "a whole number")
}

func (c *Claim) parseTime(v any) (any, error) {
	s, _ := v.(string)
	t, err := time.Parse(time.RFC3339, s)
	if err != nil {
		return nil, fmt.Errorf("%s must be a time such as 2027-06-01T00:00:00Z", c.path)
	}
	return t.UTC(), nil
}

func (c *Claim) parseString(v any) (any, error) {
	s, ok := v.(string)
	if !ok {
		return nil, fmt.Errorf("%s must be a string", c.path)
	}
	spelled, err := c.Spell(s)
	if err != nil && !errors.Is(err, ErrDigestLength) {
		return nil, err
	}
	return spelled, nil
}

func requireType[T any](c *Claim, v any, wanted string) (any, error) {
	if _, ok := v.(T); !ok {
		return nil, fmt.Errorf("%s must be %s", c.path, wanted)
	}
	return v, nil
}

// FromClaims builds an Env from a decoded JSON object whose values are spelled
// as people paste them. What has no field of its own goes into [Env.Claims].
func FromClaims(object map[string]any) (*Env, error) {
	e := new(Env)
	unknown, err := e.setClaims("", object)
	if err != nil {
		return nil, err
	}
	for name, value := range e.Claims {
		if _, twice := unknown[name]; twice {
			return nil, fmt.Errorf("%.64q is given both beside claims and in it", name)
		}
		unknown[name] = value
	}
	if len(unknown) > 0 {
		e.Claims = unknown
	}
	return e, nil
}

// setClaims sets the claims among fields, whose paths begin with prefix, and returns the other fields.
func (e *Env) setClaims(prefix string, fields map[string]any) (map[string]any, error) {
	unknown := map[string]any{}
	for name, value := range fields {
		path := prefix + name
		claim := Lookup(path)
		isGroup := IsGroup(path)
		switch {
		case claim == nil && !isGroup:
			unknown[name] = value
		case strings.Contains(name, "."):
			// Kept in [Env.Claims], it would look asserted but be invisible to policies.
			return nil, fmt.Errorf("write %s as nested objects, not with a dot in its name", path)
		case value == nil: // null is the same as absent
		case isGroup:
			unknownInGroup, err := e.setGroup(path, value)
			if err != nil {
				return nil, err
			}
			if len(unknownInGroup) > 0 {
				unknown[name] = unknownInGroup
			}
		default:
			parsed, err := claim.Parse(value)
			if err != nil {
				return nil, err
			}
			claim.set(e, parsed)
		}
	}
	return unknown, nil
}

func (e *Env) setGroup(path string, value any) (unknown map[string]any, err error) {
	fields, ok := value.(map[string]any)
	if !ok {
		return nil, fmt.Errorf("%s must be an object", path)
	}
	return e.setClaims(path+".", fields)
}
