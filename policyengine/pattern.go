package policyengine

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/arn"
)

// A pattern is an [arn.Pattern] with its variables compiled.
type pattern struct {
	arn.Pattern

	size      int
	variables []*node
}

func (c *compiler) pattern(source string) *pattern {
	parsed, err := arn.ParsePattern(source)
	c.check(err)
	p := &pattern{Pattern: parsed, size: len(source)}
	for _, path := range parsed.Variables() {
		if strings.ContainsAny(path, " \t\r\n[]()") {
			c.fail("${%.100s} must be a plain path, such as ${principal.account}", path)
		}
		n := &node{}
		for name := range strings.SplitSeq(path, ".") {
			n = c.child(n, name)
		}
		if n = c.require(n); !n.typ.canBe(stringKind) && n.typ.kind != numberKind {
			c.fail("${%s} is %v, not text", path, n.typ.kind)
		}
		p.variables = append(p.variables, n)
	}
	return p
}

func (p *pattern) match(f *frame, s string) (bool, error) {
	var values []string
	size := len(s) + p.size
	for _, variable := range p.variables {
		v, err := variable.eval(f)
		if err != nil {
			return false, err
		}
		switch v.(type) {
		case string, int64, uint64:
		default:
			return false, fmt.Errorf("${%s} is %v, not text", variable.path, kindOf(v))
		}
		// With nothing inserted, "key/${team}*" would cover every key.
		text := fmt.Sprint(v)
		if text == "" {
			return false, fmt.Errorf("${%s} is empty", variable.path)
		}
		values, size = append(values, text), size+len(text)
	}
	if err := f.spendText(size); err != nil {
		return false, err
	}
	return p.Match(s, values...), nil
}

// matchAny reports whether s matches one of the patterns that begin with
// prefix. A match outweighs another pattern's error, whatever their order.
func matchAny(f *frame, patterns []*pattern, prefix, what, s string) (bool, error) {
	if s == "" && len(patterns) > 0 {
		return false, absent(what)
	}
	var firstErr error
	for _, p := range patterns {
		if !strings.HasPrefix(p.Prefix(), prefix) {
			continue
		}
		matches, err := p.match(f, s)
		if matches {
			return true, nil
		}
		firstErr = cmp.Or(firstErr, err)
	}
	return false, firstErr
}
