package sts

import (
	"maps"
	"slices"
	"strings"
)

const redacted = "[redacted]"

// secretNames are parts of the names in a context whose text stays out of the audit log.
var secretNames = []string{
	"passw", "secret", "authorization", "cookie", "credential", "api_key", "apikey", "api-key", "private_key",
}

// looksSecret finds a JWT, an API key, a private key or a credential's header.
func looksSecret(text string) bool {
	const shortestSecret = 20
	if len(text) < shortestSecret {
		return false
	}
	hasKey := strings.Contains(text, "vsk_") || strings.Contains(text, "PRIVATE KEY")
	hasJWT := strings.Contains(text, "eyJ") && strings.Count(text, ".") >= 2
	return hasKey || hasJWT || hasAnyPrefix(text, "Bearer ", "Basic ")
}

func isSecretName(name string) bool {
	name = strings.ToLower(name)
	if strings.HasSuffix(name, "token") {
		return true
	}
	return slices.ContainsFunc(secretNames, func(part string) bool { return strings.Contains(name, part) })
}

func redactText(text string) string {
	if looksSecret(text) {
		return redacted
	}
	return text
}

// redact returns a caller's context as a record may contain it. The context itself is not changed.
func redact(context map[string]any) map[string]any {
	if len(context) == 0 {
		return nil
	}
	clean, _ := redactObject(context, false)
	return clean
}

// redactValue copies only what it changes. secret is set within a field whose name marks a secret.
func redactValue(value any, secret bool) (clean any, changed bool) {
	switch typed := value.(type) {
	case string:
		if secret || looksSecret(typed) {
			return redacted, true
		}
	case []any:
		return redactList(typed, secret)
	case map[string]any:
		return redactObject(typed, secret)
	}
	return value, false
}

func redactList(list []any, secret bool) (clean []any, changed bool) {
	clean = list
	for i, element := range list {
		replacement, differs := redactValue(element, secret)
		if !differs {
			continue
		}
		if !changed {
			clean = slices.Clone(list)
			changed = true
		}
		clean[i] = replacement
	}
	return clean, changed
}

func redactObject(object map[string]any, secret bool) (clean map[string]any, changed bool) {
	clean = object
	for name, field := range object {
		replacement, differs := redactValue(field, secret || isSecretName(name))
		if !differs {
			continue
		}
		if !changed {
			clean = maps.Clone(object)
			changed = true
		}
		clean[name] = replacement
	}
	return clean, changed
}
