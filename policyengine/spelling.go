package policyengine

import (
	"errors"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// respell returns n with its text spelled like the field that it is compared
// with, so that no spelling slips past a deny-list. With keys set, it rewrites
// the keys of an object too.
func (c *compiler) respell(n *node, like typ, keys bool) *node {
	like = like.innermost()
	if like.spelling == nil || (n.field != "" && n.typ.innermost().spelling != nil) {
		return n
	}
	if n.constant {
		v, err := rewrite(&c.folding, n.value, keys, func(s string) string { return c.spellLiteral(like, s) })
		c.check(err)
		return constant(v, n.typ)
	}
	respelled := *n
	respelled.eval = func(f *frame) (any, error) {
		v, err := n.eval(f)
		if err != nil {
			return nil, err
		}
		return rewrite(f, v, keys, func(s string) string {
			s, _ = like.spelling.Spell(s) // what is no such value stays as it is, and equals none
			return s
		})
	}
	return &respelled
}

func (c *compiler) spellLiteral(like typ, s string) string {
	if like.spelling == nil {
		return s
	}
	spelled, err := like.spelling.Spell(s)
	switch {
	case err == nil, like.fallback != nil && *like.fallback == s:
	case errors.Is(err, env.ErrUnknownValue):
		c.fail("%v", err)
	default:
		c.warn("%v", err)
	}
	return spelled
}

func spellPart(like typ, s string) string {
	if like.spelling == nil {
		return s
	}
	return like.spelling.SpellPart(s)
}

func rewrite(f *frame, v any, keys bool, spell func(string) string) (any, error) {
	switch x := v.(type) {
	case string:
		if err := f.spend(8 + len(x)/8); err != nil {
			return nil, err
		}
		return spell(x), nil
	case []string:
		list, err := plain(f, x)
		if err != nil {
			return nil, err
		}
		return rewrite(f, list, keys, spell)
	case []any:
		if err := f.spend(len(x)); err != nil {
			return nil, err
		}
		list := make([]any, len(x))
		for i, element := range x {
			var err error
			if list[i], err = rewrite(f, element, false, spell); err != nil {
				return nil, err
			}
		}
		return list, nil
	case map[string]any:
		if !keys {
			return v, nil
		}
		names, err := sortedNames(f, x)
		if err != nil {
			return nil, err
		}
		object := make(map[string]any, len(x))
		for _, name := range names {
			object[spell(name)] = x[name]
		}
		return object, nil
	default:
		return v, nil
	}
}
