package arn_test

import (
	"errors"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/vouchsafe-sts/vouchsafe/arn"
)

const segmentCharacter = `[^*%:\\/\s\pC]`

// arnForm is the form of an ARN, with C for a character of a segment.
var arnForm = regexp.MustCompile(strings.ReplaceAll(`^arn:trustee:C*:C+:C+(/C+)+$`, "C", segmentCharacter))

// patternPart matches an escape, a variable or one character.
var patternPart = regexp.MustCompile(`(?s)\\.|\$\{[^}]*\}|.`)

// An ARN has one spelling, and a pattern matches as its regular expression does.
func FuzzARN(f *testing.F) {
	f.Add("arn:trustee::acme:kbs/key/model", "arn:trustee::${principal.account}:kbs/*/mo*l", "arn:*", "acme")
	f.Add("arn:trustee:eu:a:t/../*", `*\*`, "a*a*", "*")
	f.Fuzz(func(t *testing.T, name, source, wildcard, value string) {
		checkParse(t, name)
		pattern, err := arn.ParsePattern(source)
		allUTF8 := utf8.ValidString(name) && utf8.ValidString(source) && utf8.ValidString(value)
		if err != nil || !allUTF8 {
			return
		}
		values := slices.Repeat([]string{value}, len(pattern.Variables()))
		matches := pattern.Match(name, values...)
		expression, err := toRegexp(source, value)
		if err == nil && matches != expression.MatchString(name) {
			t.Errorf("Match gives %v, unlike %v", matches, expression)
		}
		if !matches {
			return
		}
		other := arn.Wildcard(wildcard)
		if other.Covers(pattern) && !other.Match(name) {
			t.Error("Covers says yes, but misses a name that the pattern matches")
		}
		if other.Match(name) && !other.MayOverlap(pattern) {
			t.Error("MayOverlap says no, but both match the name")
		}
	})
}

func checkParse(t *testing.T, name string) {
	t.Helper()
	parsed, err := arn.Parse(name)
	if err != nil {
		if !errors.Is(err, arn.ErrInvalid) {
			t.Errorf("the error does not wrap ErrInvalid: %v", err)
		}
		return
	}
	if parsed.String() != name {
		t.Errorf("it has a second spelling, %q", parsed)
	}
	hasDotSegment := strings.Contains(name+"/", "/../") || strings.Contains(name+"/", "/./")
	if hasDotSegment || !arnForm.MatchString(name) {
		t.Errorf("it is malformed, but accepted as %#v", parsed)
	}
}

// toRegexp translates a pattern in which every variable has the same value.
func toRegexp(source, value string) (*regexp.Regexp, error) {
	translated := patternPart.ReplaceAllStringFunc(source, func(part string) string {
		switch {
		case part == "*":
			return ".*"
		case strings.HasPrefix(part, "${"):
			return regexp.QuoteMeta(value)
		default:
			return regexp.QuoteMeta(strings.TrimPrefix(part, `\`))
		}
	})
	return regexp.Compile(`(?s)^` + translated + `$`)
}
