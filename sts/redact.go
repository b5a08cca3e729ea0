package sts

import (
	"maps"
	"slices"
	"strings"
)

const redacted = "[redacted]"

// secretNames are parts of the names in a context whose text stays out of the audit log.
var secretNames = []string{"passw", "secret", "authorization", "cookie", "credential", "api_key", "apikey", "api-key", "private_key"}

// looksSecret finds a JWT, an API key, a private key or a credential's header.
func looksSecret(text string) bool {
	const shortest = 20
	return len(text) >= shortest && (strings.Contains(text, "vsk_") || strings.Contains(text, "PRIVATE KEY") ||
		strings.HasPrefix(text, "Bearer ") || strings.HasPrefix(text, "Basic ") || strings.Contains(text, "eyJ") && strings.Count(text, ".") >= 2)
}

func redactText(text string) string {
	if looksSecret(text) {
		return redacted
	}
	return text
}

// redact returns a caller's context as a record may hold it.
func redact(context map[string]any) map[string]any {
	if len(context) == 0 {
		return nil
	}
	clean, _ := redactValue(context, false)
	return clean.(map[string]any)
}

// redactValue copies only what it changes.
func redactValue(v any, secret bool) (clean any, changed bool) {
	switch value := v.(type) {
	case string:
		if secret || looksSecret(value) {
			return redacted, true
		}
	case []any:
		for i, element := range value {
			if element, differs := redactValue(element, secret); differs {
				if !changed {
					value, changed = slices.Clone(value), true
				}
				value[i] = element
			}
		}
		return value, changed
	case map[string]any:
		for name, member := range value {
			if member, differs := redactValue(member, secret || isSecretName(name)); differs {
				if !changed {
					value, changed = maps.Clone(value), true
				}
				value[name] = member
			}
		}
		return value, changed
	}
	return v, false
}

func isSecretName(name string) bool {
	name = strings.ToLower(name)
	return strings.HasSuffix(name, "token") || slices.ContainsFunc(secretNames, func(part string) bool { return strings.Contains(name, part) })
}
