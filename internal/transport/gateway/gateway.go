// Package gateway maps the requests that a reverse proxy asks about to actions and ARNs.
//
// It guarantees that a path which the server behind could read in another way is
// refused, never cleaned; and that a request which no rule covers is refused.
package gateway

import (
	"net"
	"regexp"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Config is the [forward] table.
type Config struct {
	// Convention is how the proxy tells the original request: "x-forwarded" (nginx, Traefik) or "envoy".
	Convention string `toml:"convention"`
	Rules      []Rule `toml:"rules"`
}

// A Rule maps some requests to an action and a resource. An empty Method or Host matches any.
// In Path, {name} matches one segment and a final {name...} matches the rest. Resource may use those variables.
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
	rules []compiledRule
}

type compiledRule struct {
	Rule
	// pathPattern has a named group for each variable.
	pathPattern *regexp.Regexp
}

var (
	// variable matches {name} and {name...}. Its groups are the name and the dots.
	variable = regexp.MustCompile(`\{(\w+)(\.\.\.)?\}`)
	// plainPath has no escape, empty segment, backslash or parameter.
	plainPath = regexp.MustCompile(`^(/[\w.~:@!$&'()+,=-]+)*/?$`)
)

// isPlainPath reports whether every server reads a path in the same way. With any other path,
// a client could be allowed one resource and then be served another.
func isPlainPath(path string) bool {
	hasDotSegment := strings.Contains(path+"/", "/../") || strings.Contains(path+"/", "/./")
	return path != "" && plainPath.MatchString(path) && !hasDotSegment
}

// Map returns the question to ask about a request, by the first rule that covers it.
func (rs *Rules) Map(method, host, path string) (api.EvaluateRequest, error) {
	if !isPlainPath(path) {
		return api.EvaluateRequest{}, api.Errorf(api.Forbidden,
			"the path has an escape, a dot segment, a doubled slash or an odd character, "+
				"and is refused rather than cleaned")
	}
	host = normalizeHost(host)
	for _, rule := range rs.rules {
		pathMatch := rule.pathPattern.FindStringSubmatch(path)
		if pathMatch == nil || !matches(rule.Method, method) || !matches(rule.Host, host) {
			continue
		}
		resource, err := rule.expandResource(pathMatch)
		if err != nil {
			return api.EvaluateRequest{}, err
		}
		return api.EvaluateRequest{
			Action:   rule.Action,
			Resource: resource,
			Audience: rule.Audience,
			Context:  map[string]any{"method": method, "host": host, "path": path},
		}, nil
	}
	return api.EvaluateRequest{}, api.Errorf(api.Forbidden, "no forward rule covers %.16s %.200s", method, path)
}

// normalizeHost removes the port, capitals and a final dot, so that no other spelling of a host avoids its rule.
func normalizeHost(host string) string {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	return strings.TrimSuffix(strings.ToLower(host), ".")
}

// matches compares a rule's method or host with a request's.
func matches(wanted, actual string) bool {
	return wanted == "" || strings.EqualFold(wanted, actual)
}

// expandResource replaces the variables in the rule's resource with what they matched in the path.
func (r compiledRule) expandResource(pathMatch []string) (string, error) {
	resource := variable.ReplaceAllStringFunc(r.Resource, func(placeholder string) string {
		name := strings.Trim(placeholder, "{.}")
		return pathMatch[r.pathPattern.SubexpIndex(name)]
	})
	// A colon from the path would shift the fields of the ARN, and so could name another account.
	if strings.Count(resource, ":") != strings.Count(r.Resource, ":") {
		return "", api.Errorf(api.Forbidden, "a segment of the path has a colon, which no ARN can hold")
	}
	return resource, nil
}
