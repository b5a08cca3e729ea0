package policyengine_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

var correctedAt = time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)

// findByPrefix has the ids that begin with their account, such as south-vm.
func findByPrefix(_, id string) (account string, exists bool) {
	account, _, exists = strings.Cut(id, "-")
	return account, exists
}

// correctionsOf returns those of a policy of north, as the first release stored it. PIN is a measurement alone.
func correctionsOf(source string, kind policyengine.Kind, change func(*policyengine.Surroundings)) string {
	source = strings.NewReplacer(
		"PIN", "env.measurement == '"+strings.Repeat("12", 48)+"'",
		"IMAGE", "env.image_digest == 'sha256:"+strings.Repeat("34", 32)+"'",
		"DIGEST", "'"+strings.Repeat("56", 48)+"'",
	).Replace(source)
	document := []byte(source)
	if !strings.HasPrefix(source, "{") {
		document = Must(json.Marshal(source))
	}
	around := policyengine.Surroundings{
		Owner:  "north",
		Others: []string{"east", "north", "south"},
		Find:   findByPrefix,
		Now:    correctedAt,
	}
	if change != nil {
		change(&around)
	}
	var messages []string
	policy := Must(policyengine.Compile(document, policyengine.Options{Kind: kind, Stored: true}))
	for _, p := range policy.Corrections(around) {
		messages = append(messages, p.Error())
	}
	return strings.Join(messages, "\n")
}

func TestCorrectionsOfPolicies(t *testing.T) {
	type surroundings = policyengine.Surroundings
	const trust, resource = policyengine.Trust, policyengine.OnResource
	alone := func(s *surroundings) { s.Others = nil }
	system := func(s *surroundings) { s.Owner = "system" }
	unpinned := func(s *surroundings) { s.AcceptsUnpinned = true }
	viaSouth := func(s *surroundings) { s.ForeignRoles = map[string]string{"south-role": "south"} }
	readsProject := func(s *surroundings) {
		s.Access = mustCompile(t, "principal.project == resource.project", policyengine.Access)
	}
	allow := func(fields string) string { return statements(`{"effect": "Allow", ` + fields + `}`) }

	for _, c := range []struct {
		kind   policyengine.Kind
		source string
		change func(*surroundings)
		// want is empty if there must be no finding.
		want string
	}{
		{trust, "'ops' in principal.groups", nil, `write principal.account in ["north", "<account>"] && (…)`},
		{trust, "'ops' in principal.groups", alone, ""},
		{trust, "principal.account in ['north'] && ('ops' in principal.groups)", nil, ""},
		{trust, "principal.role == 'north-role'", nil, "no longer admits"},
		{trust, allow(`"when": "true"`), nil, `to share, add "accounts": ["north", "<account>"]`},
		{trust, allow(`"accounts": ["*"]`), nil, ""},
		{trust, allow(`"enabled": false`), nil, ""},
		{trust, allow(`"expires_at": "2026-03-01T00:00:00Z"`), nil, ""},
		{trust, allow(`"actions": ["kbs:GetKey"]`), nil, ""},
		{trust, statements(`{"effect": "Deny", "when": "'ops' in principal.groups"}`), nil, ""},
		{policyengine.Access, "'ops' in principal.groups", nil, ""},

		{resource, "principal.account startsWith 'so'", nil, `in ["north", "south"] &&`},
		{resource, "principal.account == 'east' || principal.account == resource.account", nil, `["north", "east"]`},
		{resource, "principal.account == resource.tags.partner", nil, "no longer admits"},
		{resource, "principal.account == resource.account", nil, ""},
		{resource, "principal.account == 'south' && 'ops' in principal.groups", nil, ""},

		{trust, "IMAGE", nil, ""},
		{trust, "IMAGE", readsProject, "the access policy now sees only"},
		{trust, "IMAGE && principal.type == 'runtime'", nil, "no longer admits"},
		{trust, "IMAGE && (principal.project ?? '') != 'test'", nil, "it now sees only the id"},

		{resource, "principal.account == 'north'", viaSouth, `write principal.account in ["north", "south"]`},
		{resource, "principal.account == resource.account", viaSouth, `through role "south-role"`},
		{resource, "principal.id in ['north-a', 'east-b']", viaSouth, `in ["north", "east", "south"]`},
		{resource, "principal.account in ['north', 'south'] && (principal.account == 'north')", viaSouth, ""},
		{resource, "principal.account == 'east'", viaSouth, ""},
		{resource, "principal.account == 'north' && principal.role == 'north-role'", viaSouth, ""},
		{resource, "principal.account == 'north' && IMAGE", viaSouth, ""},

		{trust, "principal.id == 'north-vm'", nil, ""},
		{trust, "principal.id == 'south-vm'", nil, `you mean, write principal.account in ["north", "south"]`},
		{trust, "principal.id == 'nobody'", alone, "is free, and will name no account"},
		{trust, "principal.id == 'north-vm' && principal.role == 'nobody'", nil, ""},
		{trust, "principal.account == 'north' && principal.id == 'nobody'", nil, ""},
		{resource, "principal.role == 'south-role'", nil, `principal.role "south-role" names account "south"`},

		{trust, "PIN", nil, `now raises the risk "unpinned"`},
		{trust, "PIN && env.tee_type == 'SNP'", alone, "unpinned"},
		{trust, "PIN && env.boot.kernel == DIGEST", nil, "unpinned"},
		{trust, "PIN && env.tdx.rtmr1 == DIGEST", nil, ""},
		{trust, "PIN && env.init_data == DIGEST", nil, ""},
		{trust, "PIN", unpinned, ""},
		{trust, "PIN && principal.authenticated", alone, ""},
		{trust, "PIN && principal.account == 'south'", nil, ""},
		{trust, "PIN && principal.account == 'north'", nil, "unpinned"},
		{resource, "PIN", nil, "unpinned"},
		{resource, "PIN", alone, ""},
		{resource, "PIN", unpinned, ""},
		{resource, "PIN && principal.account == 'south'", nil, "unpinned"},
		{resource, "PIN && principal.account == 'north'", nil, ""},
		{resource, "PIN && principal.account == 'north'", viaSouth, "unpinned"},

		{trust, "env.image_digest == principal.attributes.image", system, "no longer counts"},
		{trust, "principal.account == 'north' && env.image_digest == principal.attributes.image", system, ""},
		{trust, "principal.authenticated && env.image_digest == principal.attributes.image", system, ""},
		{trust, "'ops' in principal.groups", system, ""},

		{policyengine.Guardrail, statements(`{"effect": "Deny", "when": "int(env.snp.policy) > 1"}`), nil, "hex"},
	} {
		got := correctionsOf(c.source, c.kind, c.change)
		if !strings.Contains(got, c.want) || c.want == "" && got != "" || strings.Contains(got, "\n") {
			t.Errorf("%s:\n got %s\nwant %s", c.source, got, c.want)
		}
	}
}

func TestAnIDThatWasFreeOnSavingIsReportedUntilItsOwnerHasIt(t *testing.T) {
	options := policyengine.Options{
		Kind: policyengine.Trust,
		Find: func(string, string) (string, bool) { return "", false },
	}
	around := policyengine.Surroundings{Owner: "north", Find: findByPrefix}
	for id, findings := range map[string]int{"south-vm": 1, "nobody": 1, "north-vm": 0} {
		policy := Must(policyengine.Compile(fmt.Appendf(nil, `"principal.id == '%s'"`, id), options))
		got := policy.Corrections(around)
		if len(got) != findings || findings > 0 && !strings.Contains(got[0].Message, "names no account") {
			t.Errorf("%s: %v", id, got)
		}
	}
}

func TestCorrectionsOfReleases(t *testing.T) {
	digest, zeros := strings.Repeat("12", 48), strings.Repeat("00", 48)
	with := func(claim, value string) map[string]policyengine.Values {
		return map[string]policyengine.Values{"measurement": {digest}, claim: {value}}
	}
	alone := with("tee_type", "SNP")
	set := Must(policyengine.CompileSet("images", []policyengine.Release{
		{Name: "alone", Claims: alone},
		{Claims: with("init_data", zeros)},
		{Name: "kernel", Claims: with("boot.kernel", digest)},
		{Name: "later", Claims: alone, NotBefore: correctedAt.Add(time.Hour)},
		{Claims: with("init_data", digest)},
		{Claims: with("tdx.rtmr1", digest)},
		{Claims: alone, MeasuresKernel: true},
		{Claims: alone, Revoked: true},
		{Claims: alone, ExpiresAt: correctedAt},
	}))
	var places []string
	for _, p := range set.Corrections(correctedAt) {
		places = append(places, p.Where)
	}
	const want = `releases[0] ("alone"), releases[1], releases[2] ("kernel"), releases[3] ("later")`
	if got := strings.Join(places, ", "); got != want {
		t.Errorf("got %s", got)
	}
}
