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

var arnForm = regexp.MustCompile(`^arn:trustee:[^*%:\\/\s\pC]*:[^*%:\\/\s\pC]+:[^*%:\\/\s\pC]+(/[^*%:\\/\s\pC]+)+$`)

// An ARN has one spelling, and a pattern matches as its regular expression does.
func FuzzARN(f *testing.F) {
	f.Add("arn:trustee::acme:kbs/key/model", "arn:trustee::${principal.account}:kbs/*/mo*l", "arn:*", "acme")
	f.Add("arn:trustee:eu:a:t/../*", `*\*`, "a*a*", "*")
	f.Fuzz(func(t *testing.T, name, source, wider, value string) {
		if a, err := arn.Parse(name); err != nil && !errors.Is(err, arn.ErrInvalid) {
			t.Errorf("an error of no kind: %v", err)
		} else if err == nil && (a.String() != name || !arnForm.MatchString(name) || strings.Contains(name+"/", "/../") || strings.Contains(name+"/", "/./")) {
			t.Errorf("it is taken, as %+v", a)
		}
		pattern, err := arn.ParsePattern(source)
		if err != nil || !utf8.ValidString(name) || !utf8.ValidString(source) || !utf8.ValidString(value) {
			return
		}
		expression, err := regexp.Compile(`(?s)^` + patternPart.ReplaceAllStringFunc(source, func(part string) string {
			switch {
			case part == "*":
				return ".*"
			case strings.HasPrefix(part, "${"):
				return regexp.QuoteMeta(value)
			default:
				return regexp.QuoteMeta(strings.TrimPrefix(part, `\`))
			}
		}) + `$`)
		matches := pattern.Match(name, slices.Repeat([]string{value}, len(pattern.Variables()))...)
		if err == nil && matches != expression.MatchString(name) {
			t.Errorf("Match gives %v, unlike %v", matches, expression)
		}
		if other := arn.Wildcard(wider); matches && (other.Covers(pattern) && !other.Match(name) || other.Match(name) && !other.MayOverlap(pattern)) {
			t.Errorf("Covers or MayOverlap is wrong")
		}
	})
}

var patternPart = regexp.MustCompile(`(?s)\\.|\$\{[^}]*\}|.`)
