package policyengine

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
)

// People write one digest in hex of either case, with 0x, or in base64. This file rewrites whatever is compared
// with a field into that field's one canonical form, so that no other spelling slips past a deny-list.

// A spelling maps the ways that people write a field's values to the canonical one.
type spelling interface {
	// Spell takes a complete value.
	Spell(s string) (string, error)
	// SpellPart takes a prefix, a suffix or a pattern.
	SpellPart(s string) string
}

// principalTypeSpelling is the spelling of principal.type.
type principalTypeSpelling struct{}

func (principalTypeSpelling) SpellPart(s string) string { return s }

func (principalTypeSpelling) Spell(s string) (string, error) {
	lower := strings.ToLower(s)
	if slices.Contains(PrincipalTypes(), lower) {
		return lower, nil
	}
	return s, fmt.Errorf("principal.type: %w %.64q%s", env.ErrUnknownValue, s, suggest.HintOrList(s, PrincipalTypes()))
}

// anySpelling serves a value that may be one of several fields, or none. It
// rewrites only text that is beyond doubt a value of one of them.
type anySpelling []spelling

func (anySpelling) SpellPart(s string) string { return s }

func (a anySpelling) Spell(s string) (string, error) {
	for _, one := range a {
		if spelled, err := one.Spell(s); err == nil {
			return spelled, nil
		}
	}
	return s, nil
}

// mergeSpellings returns the spelling of a value that has either a or b.
func mergeSpellings(a, b spelling) spelling {
	if a == b {
		return a
	}
	var all anySpelling
	for _, s := range []spelling{a, b} {
		parts, isSeveral := s.(*anySpelling)
		if !isSeveral {
			parts = &anySpelling{s}
		}
		for _, part := range *parts {
			if part != nil && !slices.Contains(all, part) {
				all = append(all, part)
			}
		}
	}
	if len(all) == 0 {
		return nil
	}
	return &all // a pointer, since slices cannot be compared with ==
}

// A respellScope says which strings in a value are respelled.
type respellScope int

const (
	// onlyValues is a string, or the strings in a list.
	onlyValues respellScope = iota
	// alsoKeys adds the keys of an object, if the value itself is one.
	alsoKeys
)

// respell returns n with its text spelled like the values of the type that it is compared with.
func (c *compiler) respell(n *node, like typ, scope respellScope) (*node, error) {
	like = like.innermost()
	alreadyCanonical := n.field != "" && n.typ.innermost().spelling != nil
	if like.spelling == nil || alreadyCanonical {
		return n, nil
	}
	if n.constant {
		spellLiteral := func(s string) (string, error) { return c.spellLiteral(like, s) }
		v, err := rewriteStrings(&c.folding, n.value, scope, spellLiteral)
		if err != nil {
			return nil, c.wrap(err)
		}
		return constant(v, n.typ), nil
	}
	spell := func(s string) (string, error) { //nolint:unparam // rewriteStrings takes this signature
		spelled, _ := like.spelling.Spell(s) // what is no such value stays as it is, and equals none
		return spelled, nil
	}
	respelled := *n
	respelled.eval = func(f *frame) (any, error) {
		v, err := n.eval(f)
		if err != nil {
			return nil, err
		}
		return rewriteStrings(f, v, scope, spell)
	}
	return &respelled, nil
}

// spellLiteral respells text that is written in the policy. It refuses a value that the field can never have,
// since a typo in a Deny would deny nothing. The error is not yet a [*Problem].
func (c *compiler) spellLiteral(like typ, s string) (string, error) {
	if like.spelling == nil {
		return s, nil
	}
	spelled, err := like.spelling.Spell(s)
	isDefault := like.fallback != nil && *like.fallback == s
	if err == nil || isDefault {
		return spelled, nil
	}
	if errors.Is(err, env.ErrUnknownValue) {
		return "", err
	}
	c.warn("%v", err)
	return spelled, nil
}

func spellPart(like typ, s string) string {
	if like.spelling == nil {
		return s
	}
	return like.spelling.SpellPart(s)
}

type spellFunc func(string) (string, error)

// Respelling one string costs a fixed number of steps, and one more for every few bytes.
const (
	respellSteps        = 8
	respellBytesPerStep = 8
)

// rewriteStrings returns a copy of v in which spell has replaced each string in the scope.
func rewriteStrings(f *frame, v any, scope respellScope, spell spellFunc) (any, error) {
	switch x := v.(type) {
	case string:
		if err := f.spend(respellSteps + len(x)/respellBytesPerStep); err != nil {
			return nil, err
		}
		return spell(x)
	case []string:
		list, err := normalize(f, x)
		if err != nil {
			return nil, err
		}
		return rewriteStrings(f, list, scope, spell)
	case []any:
		return rewriteElements(f, x, spell)
	case map[string]any:
		if scope == alsoKeys {
			return rewriteKeys(f, x, spell)
		}
	}
	return v, nil
}

func rewriteElements(f *frame, list []any, spell spellFunc) (any, error) {
	if err := f.spend(len(list)); err != nil {
		return nil, err
	}
	rewritten := make([]any, len(list))
	for i, element := range list {
		v, err := rewriteStrings(f, element, onlyValues, spell)
		if err != nil {
			return nil, err
		}
		rewritten[i] = v
	}
	return rewritten, nil
}

func rewriteKeys(f *frame, object map[string]any, spell spellFunc) (any, error) {
	keys, err := sortedKeys(f, object)
	if err != nil {
		return nil, err
	}
	rewritten := make(map[string]any, len(object))
	for _, key := range keys {
		spelled, err := spell(key)
		if err != nil {
			return nil, err
		}
		rewritten[spelled] = object[key]
	}
	return rewritten, nil
}
