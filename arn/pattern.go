package arn

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A Pattern matches whole ARNs, actions or other text, by case. In its source
// `*` is any run of characters, `\` escapes the next one, and `${name}` is a
// variable, whose value is only ever literal text. The zero Pattern matches nothing.
type Pattern struct {
	chunks    []chunk // the parts between the stars
	variables []string
}

// A chunk is a part of a pattern without stars: pieces of literal text, with a variable between each two.
type chunk []string

const variableStart = "${"

// ParsePattern reads a pattern.
func ParsePattern(source string) (Pattern, error) {
	var p Pattern
	var current chunk
	var text strings.Builder
	endPiece := func() {
		current = append(current, text.String())
		text.Reset()
	}
	for i := 0; i < len(source); i++ {
		switch {
		case source[i] == '\\':
			i++
			if i == len(source) {
				return Pattern{}, errors.New(`the pattern ends in a lone \; write \\ for a backslash`)
			}
			text.WriteByte(source[i])
		case source[i] == '*':
			endPiece()
			p.chunks = append(p.chunks, current)
			current = nil
		case strings.HasPrefix(source[i:], variableStart):
			name, _, closed := strings.Cut(source[i+len(variableStart):], "}")
			if !closed || strings.TrimSpace(name) == "" {
				return Pattern{}, fmt.Errorf("the variable at byte %d of the pattern needs a name and a closing }", i)
			}
			endPiece()
			p.variables = append(p.variables, strings.TrimSpace(name))
			i += len(variableStart) + len(name) // to the closing brace
		default:
			text.WriteByte(source[i])
		}
	}
	endPiece()
	p.chunks = append(p.chunks, current)
	return p, nil
}

// Wildcard returns the pattern in which only `*` is special.
func Wildcard(source string) Pattern {
	var p Pattern
	for text := range strings.SplitSeq(source, "*") {
		p.chunks = append(p.chunks, chunk{text})
	}
	return p
}

// String returns the pattern with a star for each variable, and without escapes.
func (p Pattern) String() string {
	return p.fill("*")
}

// fill returns the pattern's text with a placeholder for each star and each variable.
func (p Pattern) fill(placeholder string) string {
	var chunks []string
	for _, c := range p.chunks {
		chunks = append(chunks, strings.Join(c, placeholder))
	}
	return strings.Join(chunks, placeholder)
}

// Variables returns the names of the pattern's variables, in order.
func (p Pattern) Variables() []string {
	return append([]string(nil), p.variables...)
}

// Prefix returns the literal text that the pattern begins with.
func (p Pattern) Prefix() string {
	if len(p.chunks) == 0 {
		return ""
	}
	return p.chunks[0][0]
}

// Match reports whether the pattern covers all of s. It takes one value for
// each of [Pattern.Variables], and matches nothing with any other number.
func (p Pattern) Match(s string, values ...string) bool {
	if len(p.chunks) == 0 || len(values) != len(p.variables) {
		return false
	}
	last := len(p.chunks) - 1
	for i, c := range p.chunks {
		text := c[0]
		for _, piece := range c[1:] {
			text += values[0] + piece
			values = values[1:]
		}
		var found bool
		switch {
		case last == 0:
			return s == text
		case i == 0:
			s, found = strings.CutPrefix(s, text)
		case i == last:
			found = strings.HasSuffix(s, text)
		default:
			// The earliest place leaves the most for later chunks, so there is no backtracking.
			_, s, found = strings.Cut(s, text)
		}
		if !found {
			return false
		}
	}
	return true
}

// Covers reports whether p matches all that other could, whatever its variables
// are. It may say no where the answer is yes, and always does if p has variables.
func (p Pattern) Covers(other Pattern) bool {
	// No name contains a NUL, so it can stand for any text in other: only a star of p can match it.
	const anyText = "\x00"
	matchesNULLiterally := slices.ContainsFunc(p.chunks, func(c chunk) bool { return strings.Contains(c[0], anyText) })
	if matchesNULLiterally {
		return false
	}
	return p.Match(other.fill(anyText))
}

// MayOverlap reports whether some text could match both. It may say yes where the answer is no.
func (p Pattern) MayOverlap(other Pattern) bool {
	if len(p.chunks) == 0 || len(other.chunks) == 0 {
		return false
	}
	// Without variables, a pattern that has no star is one text, and the answer is exact.
	noVariables := len(p.variables) == 0 && len(other.variables) == 0
	if noVariables && len(p.chunks) == 1 {
		return other.Match(p.Prefix())
	}
	if noVariables && len(other.chunks) == 1 {
		return p.Match(other.Prefix())
	}
	return strings.HasPrefix(p.Prefix(), other.Prefix()) || strings.HasPrefix(other.Prefix(), p.Prefix())
}
