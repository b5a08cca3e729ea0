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
	runs      []run // the stretches between the stars
	variables []string
}

// A run is literal text with a variable between each two of its pieces.
type run []string

// ParsePattern reads a pattern.
func ParsePattern(source string) (Pattern, error) {
	var p Pattern
	var current run
	var text strings.Builder
	endPiece := func() {
		current = append(current, text.String())
		text.Reset()
	}
	for i := 0; i < len(source); i++ {
		switch {
		case source[i] == '\\':
			if i++; i == len(source) {
				return Pattern{}, errors.New(`the pattern ends in a lone \; write \\ for a backslash`)
			}
			text.WriteByte(source[i])
		case source[i] == '*':
			endPiece()
			p.runs, current = append(p.runs, current), nil
		case strings.HasPrefix(source[i:], "${"):
			name, _, closed := strings.Cut(source[i+len("${"):], "}")
			if !closed || strings.TrimSpace(name) == "" {
				return Pattern{}, fmt.Errorf("the variable at byte %d of the pattern needs a name and a closing }", i)
			}
			endPiece()
			p.variables = append(p.variables, strings.TrimSpace(name))
			i += len("${") + len(name)
		default:
			text.WriteByte(source[i])
		}
	}
	endPiece()
	p.runs = append(p.runs, current)
	return p, nil
}

// Wildcard returns the pattern in which only `*` is special.
func Wildcard(source string) Pattern {
	var p Pattern
	for text := range strings.SplitSeq(source, "*") {
		p.runs = append(p.runs, run{text})
	}
	return p
}

// String returns the pattern with a star for each variable, and without escapes.
func (p Pattern) String() string {
	var runs []string
	for _, r := range p.runs {
		runs = append(runs, strings.Join(r, "*"))
	}
	return strings.Join(runs, "*")
}

// Variables returns the names of the pattern's variables, in order.
func (p Pattern) Variables() []string {
	return append([]string(nil), p.variables...)
}

// Prefix returns the literal text that the pattern begins with.
func (p Pattern) Prefix() string {
	if len(p.runs) == 0 {
		return ""
	}
	return p.runs[0][0]
}

// Match reports whether the pattern covers all of s. It takes one value for
// each of [Pattern.Variables], and matches nothing with any other number.
func (p Pattern) Match(s string, values ...string) bool {
	if len(p.runs) == 0 || len(values) != len(p.variables) {
		return false
	}
	last := len(p.runs) - 1
	for i, r := range p.runs {
		text := r[0]
		for _, piece := range r[1:] {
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
			// The earliest place leaves the most for later runs, so there is no backtracking.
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
	// No name holds a NUL, so only a star of p can match one.
	var runs []string
	for _, r := range other.runs {
		runs = append(runs, strings.Join(r, "\x00"))
	}
	return p.Match(strings.Join(runs, "\x00")) && !slices.ContainsFunc(p.runs, func(r run) bool { return strings.Contains(r[0], "\x00") })
}

// MayOverlap reports whether some text could match both. It may say yes where the answer is no.
func (p Pattern) MayOverlap(other Pattern) bool {
	if len(p.runs) == 0 || len(other.runs) == 0 {
		return false
	}
	for _, pair := range [][2]Pattern{{p, other}, {other, p}} {
		if literal, a := pair[0], pair[1]; len(literal.runs) == 1 && len(literal.variables)+len(a.variables) == 0 {
			return a.Match(literal.Prefix())
		}
	}
	return strings.HasPrefix(p.Prefix(), other.Prefix()) || strings.HasPrefix(other.Prefix(), p.Prefix())
}
