package gateway

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/arn"
)

var errMisplacedVariable = errors.New("a name in braces stands once, one to a segment, and {name...} only at the end")

// Compile checks the rules.
func Compile(c Config) (*Rules, error) {
	if !slices.Contains([]string{"", "x-forwarded", "envoy"}, c.Convention) {
		return nil, errors.New(`forward.convention must be "x-forwarded" or "envoy"`)
	}
	compiled := &Rules{Envoy: c.Convention == "envoy"}
	for i, rule := range c.Rules {
		pathPattern, err := rule.compile()
		if err != nil {
			return nil, fmt.Errorf("forward.rules[%d]: %w", i, err)
		}
		compiled.rules = append(compiled.rules, compiledRule{Rule: rule, pathPattern: pathPattern})
	}
	return compiled, nil
}

// compile checks a rule, and returns the pattern of its path.
func (r Rule) compile() (*regexp.Regexp, error) {
	if r.Action == "" || r.Resource == "" || strings.ContainsAny(r.Action, "* {") {
		return nil, errors.New("it needs the name of one action, and a resource")
	}
	if !isPlainPath(withSampleValues(r.Path)) {
		return nil, errors.New("its path must be like /v1/models/{model}/infer, or /files/{rest...}")
	}
	pattern, names, err := translatePath(r.Path)
	if err != nil {
		return nil, err
	}
	for _, match := range variable.FindAllStringSubmatch(r.Resource, -1) {
		placeholder := match[0]
		name := match[1]
		if !slices.Contains(names, name) {
			return nil, fmt.Errorf("its resource has %s, and its path does not", placeholder)
		}
	}
	if _, err := arn.Parse(withSampleValues(r.Resource)); err != nil {
		return nil, fmt.Errorf("its resource: %w", err)
	}
	return regexp.Compile(pattern)
}

// withSampleValues fills in the variables, so that the rest of the text can be checked.
func withSampleValues(text string) string {
	return variable.ReplaceAllString(text, "x")
}

// translatePath returns a rule's path as a regular expression, and the names of its variables.
func translatePath(path string) (pattern string, names []string, err error) {
	segments := strings.Split(path, "/")
	for i, segment := range segments {
		variables := variable.FindAllStringSubmatch(segment, -1)
		if len(variables) == 0 {
			segments[i] = regexp.QuoteMeta(segment)
			continue
		}
		placeholder := variables[0][0]
		name := variables[0][1]
		if len(variables) > 1 || slices.Contains(names, name) {
			return "", nil, errMisplacedVariable
		}
		names = append(names, name)

		valuePattern := "[^/]+"
		if strings.HasSuffix(placeholder, "...}") {
			if i != len(segments)-1 || placeholder != segment {
				return "", nil, errMisplacedVariable
			}
			valuePattern = ".+"
		}
		before, after, _ := strings.Cut(segment, placeholder)
		group := fmt.Sprintf("(?P<%s>%s)", name, valuePattern)
		segments[i] = regexp.QuoteMeta(before) + group + regexp.QuoteMeta(after)
	}
	return "^" + strings.Join(segments, "/") + "$", names, nil
}
