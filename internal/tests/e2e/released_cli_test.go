package e2e

import (
	"slices"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/tests/compat"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// realReport names an SNP report in an installation's folder, with what verifies it.
const realReport = "report.bin --cert vcek.der --at 2026-03-01 --offline"

// TestReleasedCommandLine lets each release's binary be the client of this build's server.
func TestReleasedCommandLine(t *testing.T) {
	t.Parallel()
	compat.ForEachRelease(t, func(t *testing.T, release compat.Release) {
		in := newInstallation(t, release)
		stop := in.upgraded().serve()
		in = in.asRoot()
		kept := fillInstallation(in)

		checkReports(in, kept.decisions[1])
		checkManifests(in)
		checkEachVerb(in)
		checkProxy(in)
		checkOperating(in, kept.decisions[0])
		kept.check(in)
		in.signedIn().run("logout")
		stop()
	})
}

// checkReports runs the commands that only read. Scripts parse their JSON, so this build's must have the same fields.
func checkReports(released installation, denial string) {
	released.write("policy.expr", `env.tee_type == "TDX"`)
	released.write("input.yaml", "env: {tee_type: TDX}")
	for _, line := range []string{
		"account list", "principal list", "role list --account north", "resource list --filter tag=tier=modèle",
		"reference-set list", "revocation list", "binding list", "api-key list",
		"role get north-reader", "resource get " + northSecret,
		"access " + northShared, "denials", "explain " + denial, "audit query --kind evaluate", "export",
		"apply -f objects.yaml --dry-run", "revoke role north-reader --dry-run",
		"policy replay policy.expr --trust north-reader", "policy test examples",
		"policy check policy.expr", "policy eval policy.expr --input input.yaml",
		"verify " + realReport,
		"token", "keys list", "node list", "doctor", "version",
	} {
		released.run(line)
		current := fieldTypes("", released.upgraded().json(line))
		for _, field := range fieldTypes("", released.json(line)) {
			if !slices.Contains(current, field) {
				released.t.Errorf("%s --json no longer prints %s", line, field)
			}
		}
	}
}

func checkEachVerb(in installation) {
	objects := []struct{ kind, id, flags string }{
		{"account", "west", ""},
		{"principal", "west-app", "--account west --type service"},
		{"role", "west-reader", "--account west --access-policy true"},
		{"resource", "arn:trustee::west:kbs/key/k", "--tag tier=model"},
		{"reference-set", "west-images", "--account west"},
		{"binding", "west-binding", "--principal west-app --role west-reader --scope account/west"},
		{"api-key", "west-key", "--principal west-app --scopes kbs:GetKey"},
	}
	for _, o := range objects {
		in.run(o.kind + " create " + o.id + " " + o.flags)
		in.run(o.kind + " update " + o.id + " --description changed")
		in.run(o.kind+" get "+o.id, "changed")
	}
	in.run("reference-set add-release west-images --name real --from "+realReport, "real")
	in.run("secret put arn:trustee::west:kbs/key/k -f secret")
	in.run("secret delete arn:trustee::west:kbs/key/k")
	in.run("revocation create west-chip --account west --claim measurement --value " + strings.Repeat("ab", 48))
	in.run("revocation delete west-chip")
	for _, o := range slices.Backward(objects) {
		in.run(o.kind + " delete " + o.id)
		in.exits(1, o.kind+" get "+o.id, o.id)
	}
}

// checkProxy gets a key through the binary's KBS proxy.
func checkProxy(in installation) {
	address := FreeAddress(in.t)
	upstream := kbsBehindAProxy(in.t, in.dir)
	addresses := " --listen " + address + " --upstream " + upstream
	proxy := in.command("kbs-proxy --role north-reader --principal north-vm" + addresses)
	guest := " --kbs " + background(in.t, address, proxy) + guestFlagsFor("north", "12")
	in.run("guest get kbs:///north/key/model"+guest, "north/key/model")
	in.exits(1, "guest get kbs:///north/key/shared"+guest, "access")
}

func checkOperating(in installation, decision string) {
	in.run("audit tail -n 1000", decision)
	in.write("proof.json", in.run("audit prove "+decision))
	in.run("audit check-proof proof.json --key "+in.run("audit checkpoint --key"), decision)
	in.run("collateral export", "BEGIN")
	in.run("collateral status --names", "amd/vcek/Milan/")
	in.run("backup copy.gz")
}
