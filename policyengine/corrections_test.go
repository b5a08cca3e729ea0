package policyengine_test

import (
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
	policy := Must(policyengine.Compile(documentOf(source), policyengine.Options{Kind: kind, Stored: true}))
	for _, p := range policy.Corrections(around) {
		messages = append(messages, p.Error())
	}
	return strings.Join(messages, "\n")
}

type surroundings = policyengine.Surroundings

// These change the surroundings of correctionsOf.

func noOthers(s *surroundings) { s.Others = nil }
func system(s *surroundings)   { s.Owner = "system" }
func unpinned(s *surroundings) { s.AcceptsUnpinned = true }
func viaSouth(s *surroundings) { s.ForeignRoles = map[string]string{"south-role": "south"} }

func readsProject(s *surroundings) {
	s.Access = Must(compile("principal.project == resource.project", policyengine.Access))
}

func TestCorrectionsOfPolicies(t *testing.T) {
	const trust = policyengine.Trust
	const resource = policyengine.OnResource
	allow := func(fields string) string { return statements(`{"effect": "Allow", ` + fields + `}`) }

	for _, c := range []struct {
		kind   policyengine.Kind
		source string
		change func(*surroundings)
		// want is empty if there must be no finding.
		want string
	}{
		{
			kind:   trust,
			source: "'ops' in principal.groups",
			want:   `write principal.account in ["north", "<account>"] && (…)`,
		},
		{kind: trust, source: "'ops' in principal.groups", change: noOthers, want: ""},
		{kind: trust, source: "principal.account in ['north'] && ('ops' in principal.groups)", want: ""},
		{kind: trust, source: "principal.role == 'north-role'", want: "no longer admits"},
		{kind: trust, source: allow(`"when": "true"`), want: `to share, add "accounts": ["north", "<account>"]`},
		{kind: trust, source: allow(`"accounts": ["*"]`), want: ""},
		{kind: trust, source: allow(`"enabled": false`), want: ""},
		{kind: trust, source: allow(`"expires_at": "2026-03-01T00:00:00Z"`), want: ""},
		{kind: trust, source: allow(`"actions": ["kbs:GetKey"]`), want: ""},
		{kind: trust, source: statements(`{"effect": "Deny", "when": "'ops' in principal.groups"}`), want: ""},
		{kind: policyengine.Access, source: "'ops' in principal.groups", want: ""},

		{kind: resource, source: "principal.account startsWith 'so'", want: `in ["north", "south"] &&`},
		{
			kind:   resource,
			source: "principal.account == 'east' || principal.account == resource.account",
			want:   `["north", "east"]`,
		},
		{kind: resource, source: "principal.account == resource.tags.partner", want: "no longer admits"},
		{kind: resource, source: "principal.account == resource.account", want: ""},
		{kind: resource, source: "principal.account == 'south' && 'ops' in principal.groups", want: ""},

		{kind: trust, source: "IMAGE", want: ""},
		{kind: trust, source: "IMAGE", change: readsProject, want: "the access policy now sees only"},
		{kind: trust, source: "IMAGE && principal.type == 'runtime'", want: "no longer admits"},
		{kind: trust, source: "IMAGE && (principal.project ?? '') != 'test'", want: "it now sees only the id"},

		{
			kind:   resource,
			source: "principal.account == 'north'",
			change: viaSouth,
			want:   `write principal.account in ["north", "south"]`,
		},
		{
			kind:   resource,
			source: "principal.account == resource.account",
			change: viaSouth,
			want:   `through role "south-role"`,
		},
		{
			kind:   resource,
			source: "principal.id in ['north-a', 'east-b']",
			change: viaSouth,
			want:   `in ["north", "east", "south"]`,
		},
		{
			kind:   resource,
			source: "principal.account in ['north', 'south'] && (principal.account == 'north')",
			change: viaSouth,
			want:   "",
		},
		{kind: resource, source: "principal.account == 'east'", change: viaSouth, want: ""},
		{
			kind:   resource,
			source: "principal.account == 'north' && principal.role == 'north-role'",
			change: viaSouth,
			want:   "",
		},
		{kind: resource, source: "principal.account == 'north' && IMAGE", change: viaSouth, want: ""},

		{kind: trust, source: "principal.id == 'north-vm'", want: ""},
		{
			kind:   trust,
			source: "principal.id == 'south-vm'",
			want:   `you mean, write principal.account in ["north", "south"]`,
		},
		{kind: trust, source: "principal.id == 'nobody'", change: noOthers, want: "is free, and will name no account"},
		{kind: trust, source: "principal.id == 'north-vm' && principal.role == 'nobody'", want: ""},
		{kind: trust, source: "principal.account == 'north' && principal.id == 'nobody'", want: ""},
		{
			kind:   resource,
			source: "principal.role == 'south-role'",
			want:   `principal.role "south-role" names account "south"`,
		},

		{kind: trust, source: "PIN", want: `now raises the risk "unpinned"`},
		{kind: trust, source: "PIN && env.tee_type == 'SNP'", change: noOthers, want: "unpinned"},
		{kind: trust, source: "PIN && env.boot.kernel == DIGEST", want: "unpinned"},
		{kind: trust, source: "PIN && env.tdx.rtmr1 == DIGEST", want: ""},
		{kind: trust, source: "PIN && env.init_data == DIGEST", want: ""},
		{kind: trust, source: "PIN", change: unpinned, want: ""},
		{kind: trust, source: "PIN && principal.authenticated", change: noOthers, want: ""},
		{kind: trust, source: "PIN && principal.account == 'south'", want: ""},
		{kind: trust, source: "PIN && principal.account == 'north'", want: "unpinned"},
		{kind: resource, source: "PIN", want: "unpinned"},
		{kind: resource, source: "PIN", change: noOthers, want: ""},
		{kind: resource, source: "PIN", change: unpinned, want: ""},
		{kind: resource, source: "PIN && principal.account == 'south'", want: "unpinned"},
		{kind: resource, source: "PIN && principal.account == 'north'", want: ""},
		{kind: resource, source: "PIN && principal.account == 'north'", change: viaSouth, want: "unpinned"},

		{
			kind:   trust,
			source: "env.image_digest == principal.attributes.image",
			change: system,
			want:   "no longer counts",
		},
		{
			kind:   trust,
			source: "principal.account == 'north' && env.image_digest == principal.attributes.image",
			change: system,
			want:   "",
		},
		{
			kind:   trust,
			source: "principal.authenticated && env.image_digest == principal.attributes.image",
			change: system,
			want:   "",
		},
		{kind: trust, source: "'ops' in principal.groups", change: system, want: ""},

		{
			kind:   policyengine.Guardrail,
			source: statements(`{"effect": "Deny", "when": "int(env.snp.policy) > 1"}`),
			want:   "hex",
		},
	} {
		got := correctionsOf(c.source, c.kind, c.change)
		if c.want == "" && got != "" {
			t.Errorf("%s: got %s, want no finding", c.source, got)
		}
		isSeveral := strings.Contains(got, "\n")
		if isSeveral || !strings.Contains(got, c.want) {
			t.Errorf("%s:\n got %s\nwant one finding that says %s", c.source, got, c.want)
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
		if len(got) != findings {
			t.Errorf("%s: got %v, want %d findings", id, got, findings)
		}
		if len(got) > 0 && !strings.Contains(got[0].Message, "names no account") {
			t.Errorf("%s: the finding %v does not say that the id names no account", id, got[0])
		}
	}
}

func TestCorrectionsOfReleases(t *testing.T) {
	digest := strings.Repeat("12", 48)
	zeros := strings.Repeat("00", 48)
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
		t.Errorf("the findings are about %s, want %s", got, want)
	}
}
