// Package gateway maps the requests that a reverse proxy asks about to actions and ARNs.
//
// It guarantees that a path which the server behind could read in another way is
// refused, never cleaned; and that a request which no rule covers is refused.
package gateway

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Config is the [forward] table.
type Config struct {
	// Convention is how the proxy tells the original request: "x-forwarded" (nginx, Traefik) or "envoy".
	Convention string `toml:"convention"`
	Rules      []Rule `toml:"rules"`
}

// A Rule covers some requests. In Path, {name} is one segment and a last {name...} is the rest; Resource may use them.
type Rule struct {
	Method   string `toml:"method"`
	Host     string `toml:"host"`
	Path     string `toml:"path"`
	Action   string `toml:"action"`
	Resource string `toml:"resource"`
	Audience string `toml:"audience"`
}

// Rules are compiled, and safe for concurrent use.
type Rules struct {
	// Envoy is set if the original request comes as the check's own method, host and path.
	Envoy bool
	rules []rule
}

type rule struct {
	Rule
	path *regexp.Regexp
}

var (
	variable = regexp.MustCompile(`\{(\w+)(\.\.\.)?\}`)
	// plainPath has no escape, empty segment, backslash or parameter.
	plainPath = regexp.MustCompile(`^(/[\w.~:@!$&'()+,=-]+)*/?$`)
)

// Compile checks the rules.
func Compile(c Config) (*Rules, error) {
	if !slices.Contains([]string{"", "x-forwarded", "envoy"}, c.Convention) {
		return nil, errors.New(`forward.convention must be "x-forwarded" or "envoy"`)
	}
	compiled := &Rules{Envoy: c.Convention == "envoy"}
	for i, given := range c.Rules {
		path, err := given.compile()
		if err != nil {
			return nil, fmt.Errorf("forward.rules[%d]: %w", i, err)
		}
		compiled.rules = append(compiled.rules, rule{given, path})
	}
	return compiled, nil
}

func (r Rule) compile() (*regexp.Regexp, error) {
	if r.Action == "" || r.Resource == "" || strings.ContainsAny(r.Action, "* {") {
		return nil, errors.New("it needs the name of one action, and a resource")
	}
	if checkPath(variable.ReplaceAllString(r.Path, "x")) != nil {
		return nil, errors.New("its path must be like /v1/models/{model}/infer, or /files/{rest...}")
	}
	names, segments := map[string]bool{}, strings.Split(r.Path, "/")
	for i, segment := range segments {
		switch found := variable.FindStringSubmatch(segment); {
		case found == nil:
			segments[i] = regexp.QuoteMeta(segment)
		case names[found[1]] || len(variable.FindAllString(segment, 2)) > 1 || found[2] != "" && (i < len(segments)-1 || found[0] != segment):
			return nil, errors.New("a name in braces stands once, one to a segment, and {name...} only at the end")
		default:
			before, after, _ := strings.Cut(segment, found[0])
			names[found[1]], segments[i] = true, fmt.Sprintf("%s(?P<%s>%s)%s", regexp.QuoteMeta(before), found[1], map[string]string{"": "[^/]+", "...": ".+"}[found[2]], regexp.QuoteMeta(after))
		}
	}
	for _, used := range variable.FindAllStringSubmatch(r.Resource, -1) {
		if !names[used[1]] {
			return nil, fmt.Errorf("its resource has %s, and its path does not", used[0])
		}
	}
	if _, err := arn.Parse(variable.ReplaceAllString(r.Resource, "x")); err != nil {
		return nil, fmt.Errorf("its resource: %w", err)
	}
	return regexp.Compile("^" + strings.Join(segments, "/") + "$")
}

func checkPath(path string) error {
	if path == "" || !plainPath.MatchString(path) || strings.Contains(path+"/", "/../") || strings.Contains(path+"/", "/./") {
		return api.Errorf(api.Forbidden, "the path has an escape, a dot segment, a doubled slash or an odd character, and is refused rather than cleaned")
	}
	return nil
}

// Map returns the question to ask about a request, by the first rule that covers it.
func (rs *Rules) Map(method, host, path string) (api.EvaluateRequest, error) {
	if err := checkPath(path); err != nil {
		return api.EvaluateRequest{}, err
	}
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	for _, r := range rs.rules {
		found := r.path.FindStringSubmatch(path)
		if found == nil || !strings.EqualFold(cmp.Or(r.Method, method), method) || !strings.EqualFold(cmp.Or(r.Host, host), host) {
			continue
		}
		resource := variable.ReplaceAllStringFunc(r.Resource, func(used string) string { return found[r.path.SubexpIndex(strings.Trim(used, "{.}"))] })
		if strings.Count(resource, ":") != strings.Count(r.Resource, ":") { // it would shift the ARN's fields
			return api.EvaluateRequest{}, api.Errorf(api.Forbidden, "a segment of the path has a colon, which no ARN can hold")
		}
		return api.EvaluateRequest{Action: r.Action, Resource: resource, Audience: r.Audience, Context: map[string]any{"method": method, "host": host, "path": path}}, nil
	}
	return api.EvaluateRequest{}, api.Errorf(api.Forbidden, "no forward rule covers %.16s %.200s", method, path)
}
