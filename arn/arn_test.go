package arn_test

import (
	"errors"
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/arn"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]arn.ARN{
		"arn:trustee::acct-123:kbs/key/key-001": {Account: "acct-123", Type: "kbs/key", Name: "key-001"},
		"arn:trustee:eu-1:a:model/模型.v2":        {Region: "eu-1", Account: "a", Type: "model", Name: "模型.v2"},
	} {
		got, err := arn.Parse(text)
		if err != nil || got != want {
			t.Errorf("Parse(%q) = %+v, %v; want %+v", text, got, err, want)
		}
		if got.String() != text {
			t.Errorf("%q has a second spelling, %q", text, got)
		}
	}
}

func TestParseRefuses(t *testing.T) {
	const key = "arn:trustee::a:kbs/"
	for text, want := range map[string]string{
		"":                              "the form is",
		"arn:aws::a:kbs/k":              "the form is",
		"arn:trustee::a:key":            "the form is",
		"arn:trustee:::kbs/k":           "the account is empty",
		"arn:trustee::a/b:kbs/k":        `the account holds '/'`,
		"arn:trustee:..:a:kbs/k":        `the region is ".."`,
		key:                             "the name is empty",
		key + "/k":                      "a segment of the type is empty",
		key + "../k":                    `is ".."`,
		key + ".":                       `the name is "."`,
		key + "*":                       `holds '*'`,
		key + "a%2Fb":                   `holds '%'`,
		key + "a:b":                     `holds ':'`,
		key + `a\b`:                     `holds '\\'`,
		key + "a b":                     `holds ' '`,
		key + "a\n":                     `holds '\n'`,
		key + "a\u00a0":                 `holds '\u00a0'`,
		key + "a\u200b":                 `holds '\u200b'`,
		key + "a\xff":                   "not UTF-8",
		key + strings.Repeat("k", 1024): "longer than 1024",
	} {
		_, err := arn.Parse(text)
		if !errors.Is(err, arn.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%q): got %v, want %q", text, err, want)
		}
	}
	if _, err := arn.New("a", "kbs", "key/other"); !errors.Is(err, arn.ErrInvalid) {
		t.Errorf("a name with a slash would change the type, but New gave %v", err)
	}
}

func TestPatternMatch(t *testing.T) {
	for _, c := range []struct {
		pattern, text string
		values        []string
		want          bool
	}{
		{pattern: "kbs:*", text: "kbs:", want: true},
		{pattern: "kbs:*", text: "KBS:GetKey", want: false},
		{pattern: "a*a", text: "a", want: false},
		{pattern: `a\*`, text: "a*", want: true},
		{pattern: `a\*`, text: "ab", want: false},
		{pattern: `\${x}`, text: "${x}", want: true},
		{pattern: "key/${x}", text: "key/k1", values: []string{"*"}, want: false},
		{pattern: "key/${x}", text: "key/*", values: []string{"*"}, want: true},
		{pattern: "${x}-${y}/*${x}", text: "a-b/ca", values: []string{"a", "b", "a"}, want: true},
		{pattern: "key/${x}*", text: "key/k1", want: false},
	} {
		p, err := arn.ParsePattern(c.pattern)
		if err != nil || p.Match(c.text, c.values...) != c.want {
			t.Errorf("%q with %q on %q: want %v (error %v)", c.pattern, c.values, c.text, c.want, err)
		}
	}
}

func TestParsePatternRefuses(t *testing.T) {
	for pattern, want := range map[string]string{`a\`: "lone", "${x": "closing }", "${ }": "needs a name"} {
		_, err := arn.ParsePattern(pattern)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParsePattern(%q): got %v, want %q", pattern, err, want)
		}
	}
}

func TestTheZeroPatternMatchesNothing(t *testing.T) {
	if (arn.Pattern{}).Match("") {
		t.Error("the zero pattern matched")
	}
}

func TestWildcardAgreesWithRegexp(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	word := func(letters string) string {
		b := make([]byte, random.IntN(7))
		for i := range b {
			b[i] = letters[random.IntN(len(letters))]
		}
		return string(b)
	}
	for range 5000 {
		pattern := word(`ab*\`)
		text := word(`ab\`)
		model := regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*") + "$")
		if got := arn.Wildcard(pattern).Match(text); got != model.MatchString(text) {
			t.Fatalf("%q on %q: got %v, unlike the regular expression", pattern, text, got)
		}
	}
}
