package e2e

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// The table in docs/architecture.md, as a check on everything that a package links.
func TestLayers(t *testing.T) {
	t.Parallel()
	const module = "github.com/vouchsafe-sts/vouchsafe/"
	leaves := []string{"attestation/env", "attestation/envelope", "internal/text/strictjson", "internal/text/suggest", "internal/network/fetch", "internal/network/origin"}
	client := append([]string{"sts/api", "internal/keys/jose", "internal/keys/keyset", "internal/network/apiclient"}, leaves...)
	heavy := []string{"labstack/echo", "expr-lang", "bbolt", "etcd", "connectrpc", "grpc"}
	for pkg, rule := range map[string]struct{ may, never []string }{
		"arn":          {nil, []string{"github.com/"}},
		"sts/api":      {nil, []string{"github.com/"}},
		"attestation":  {append([]string{"internal/keys/jose", "internal/keys/keyset"}, leaves...), heavy},
		"policyengine": {append([]string{"arn"}, leaves...), []string{"net/http", "jwx"}},
		"sts":          {append([]string{"arn", "attestation", "policyengine", "internal/keys/jose", "internal/keys/keyset", "internal/network/limit"}, leaves...), []string{"labstack/echo", "bbolt", "etcd"}},
		"guestclient":  {client, heavy},
		"kbshook":      {append(client, "arn"), heavy},
	} {
		for dep := range strings.FieldsSeq(string(Must(exec.CommandContext(t.Context(), "go", "list", "-deps", module+pkg).Output()))) {
			own, ours := strings.CutPrefix(dep, module)
			within := func(dir string) bool { return own == dir || strings.HasPrefix(own, dir+"/") }
			if ours && !within(pkg) && !slices.ContainsFunc(rule.may, within) ||
				!ours && slices.ContainsFunc(rule.never, func(name string) bool { return strings.Contains(dep, name) }) {
				t.Errorf("%s links %s", pkg, dep)
			}
		}
	}
}
