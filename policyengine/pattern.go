package policyengine

import (
	"fmt"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/arn"
)

// A pattern is an [arn.Pattern] with its variables compiled.
type pattern struct {
	arn.Pattern

	// size is the length of its source.
	size      int
	variables []*node
}

func (c *compiler) pattern(source string) (*pattern, error) {
	parsed, err := arn.ParsePattern(source)
	if err != nil {
		return nil, c.wrap(err)
	}
	p := &pattern{Pattern: parsed, size: len(source)}
	for _, path := range parsed.Variables() {
		variable, err := c.patternVariable(path)
		if err != nil {
			return nil, err
		}
		p.variables = append(p.variables, variable)
	}
	return p, nil
}

// patternVariable compiles ${path}.
func (c *compiler) patternVariable(path string) (*node, error) {
	if strings.ContainsAny(path, " \t\r\n[]()") {
		return nil, c.errorf("${%.100s} must be a plain path, such as ${principal.account}", path)
	}
	n, err := c.dottedPath(path)
	if err != nil {
		return nil, err
	}
	n, err = c.require(n)
	if err != nil {
		return nil, err
	}
	if !n.typ.canBe(stringKind) && n.typ.kind != numberKind {
		return nil, c.errorf("${%s} is %v, not text", path, n.typ.kind)
	}
	return n, nil
}

func (p *pattern) match(f *frame, s string) (bool, error) {
	var values []string
	size := len(s) + p.size
	for _, variable := range p.variables {
		text, err := variableText(f, variable)
		if err != nil {
			return false, err
		}
		values = append(values, text)
		size += len(text)
	}
	if err := f.spendText(size); err != nil {
		return false, err
	}
	return p.Match(s, values...), nil
}

// variableText returns what a variable inserts into a pattern.
func variableText(f *frame, variable *node) (string, error) {
	v, err := variable.eval(f)
	if err != nil {
		return "", err
	}
	switch v := v.(type) {
	case string:
		// With nothing inserted, "key/${team}*" would cover every key.
		if v == "" {
			return "", fmt.Errorf("${%s} is empty", variable.path)
		}
		return v, nil
	case int64, uint64:
		return fmt.Sprint(v), nil
	default:
		return "", fmt.Errorf("${%s} is %v, not text", variable.path, kindOf(v))
	}
}

// matchAny reports whether s, the value at path, matches one of the patterns that begin with prefix.
// A match outweighs another pattern's error, whatever their order.
func matchAny(f *frame, patterns []*pattern, prefix, path, s string) (bool, error) {
	// Otherwise a request without an action or a resource would get past a Deny.
	if s == "" && len(patterns) > 0 {
		return false, absent(path)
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
		if firstErr == nil {
			firstErr = err
		}
	}
	return false, firstErr
}
