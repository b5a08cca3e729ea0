package structure

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

const module = "github.com/vouchsafe-sts/vouchsafe/"

var (
	// leaves have what both the server and its clients need.
	leaves = []string{
		"attestation/env",
		"attestation/envelope",
		"internal/network/fetch",
		"internal/network/origin",
		"internal/text/strictjson",
		"internal/text/suggest",
	}
	tokenFormats    = []string{"internal/keys/jose", "internal/keys/keyset"}
	clientParts     = slices.Concat(leaves, tokenFormats, []string{"sts/api", "internal/network/apiclient"})
	serverLibraries = []string{"labstack/echo", "expr-lang", "bbolt", "etcd", "connectrpc", "grpc"}
)

// layers are the rules for the public packages, which other people's programs link.
var layers = []struct {
	name string
	// mayLink are our packages, each with all that is below its folder.
	mayLink []string
	// mustNotLink are parts of the names of others' packages.
	mustNotLink []string
}{
	{name: "arn", mustNotLink: []string{"github.com/"}},
	{name: "sts/api", mustNotLink: []string{"github.com/"}},
	{name: "attestation", mayLink: slices.Concat(leaves, tokenFormats), mustNotLink: serverLibraries},
	{name: "policyengine", mayLink: slices.Concat(leaves, []string{"arn"}), mustNotLink: []string{"net/http", "jwx"}},
	{
		name: "sts",
		mayLink: slices.Concat(leaves, tokenFormats,
			[]string{"arn", "attestation", "policyengine", "internal/network/limit"}),
		mustNotLink: []string{"labstack/echo", "bbolt", "etcd"},
	},
	{name: "guestclient", mayLink: clientParts, mustNotLink: serverLibraries},
	{name: "kbshook", mayLink: slices.Concat(clientParts, []string{"arn"}), mustNotLink: serverLibraries},
}

func TestAPublicPackageLinksOnlyItsLayer(t *testing.T) {
	for _, layer := range layers {
		for _, dependency := range dependencies(t, layer.name) {
			own, isOurs := strings.CutPrefix(dependency, module)
			if isOurs && !isWithin(own, layer.name) && !isWithin(own, layer.mayLink...) {
				t.Errorf("%s links %s, which is outside its layer", layer.name, own)
			}
			isNamed := func(part string) bool { return strings.Contains(dependency, part) }
			if !isOurs && slices.ContainsFunc(layer.mustNotLink, isNamed) {
				t.Errorf("%s links %s, which its users should not have to", layer.name, dependency)
			}
		}
	}
}

func TestTheBinaryLinksNoTestSupport(t *testing.T) {
	for _, dependency := range dependencies(t, "cmd/vouchsafe") {
		if isWithin(strings.TrimPrefix(dependency, module), "internal/testsupport", "internal/tests") {
			t.Errorf("the binary links %s", dependency)
		}
	}
}

func dependencies(t *testing.T, pkg string) []string {
	list := exec.CommandContext(t.Context(), "go", "list", "-deps", module+pkg)
	return strings.Fields(string(Must(list.Output())))
}

func isWithin(pkg string, folders ...string) bool {
	return slices.ContainsFunc(folders, func(folder string) bool {
		return pkg == folder || strings.HasPrefix(pkg, folder+"/")
	})
}
