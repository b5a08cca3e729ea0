package iam_test

import (
	"strings"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

func TestWhatWasDisabledComesBackDisabledAfterPruning(t *testing.T) {
	s := Start(t).Tenant()
	principal := Object{"id": "p", "account_id": "acme"}
	binding := Object{"id": "b", "principal_id": "p", "role_id": "ReadOnly", "scope": "account/acme"}
	declare := func() Answer {
		manifest := Object{"principals": []Object{principal}, "bindings": []Object{binding}}
		return s.Admin("POST", "/apply", Object{"manifest": manifest})
	}
	prune := func() {
		manifest := Object{"accounts": []Object{{"id": "acme"}}, "principals": []Object{}, "bindings": []Object{}}
		s.Admin("POST", "/apply", Object{"manifest": manifest, "prune": true}).Want(200)
	}
	wantEnabled := func(want bool) {
		t.Helper()
		for _, path := range []string{"/principals/p", "/bindings/b"} {
			if got := s.Admin("GET", path, nil).Want(200).Body["enabled"]; got != want {
				t.Errorf("%s has enabled: %v", path, got)
			}
		}
	}
	declare().Want(200)
	s.Patch("/principals/p", Object{"enabled": false})
	s.Patch("/bindings/b", Object{"enabled": false})
	prune()
	declare().Want(200, "principals[0]: the principal was disabled when it was deleted", "bindings[0]: the binding was")
	wantEnabled(false)

	principal["enabled"] = true
	binding["enabled"] = true
	declare().Want(200, `"enabled": true brings it back`)
	wantEnabled(true)

	delete(principal, "enabled")
	delete(binding, "enabled")
	prune()
	declare().Want(200)
	wantEnabled(true)
}

func TestApplyKeepsTheExpiryOfABinding(t *testing.T) {
	s := Start(t).Tenant()
	binding := Object{"id": "b", "principal_id": "vm", "role_id": "ReadOnly", "scope": "account/acme"}
	declare := func() Answer {
		return s.Admin("POST", "/apply", Object{"manifest": Object{"bindings": []Object{binding}}})
	}
	declare().Want(200)
	s.Patch("/bindings/b", Object{"expires_at": s.Clock.Now()})
	if changes := changesOf(declare().Want(200, "keeps its expiry")); changes != "" {
		t.Errorf("it made the changes %s", changes)
	}

	binding["expires_at"] = s.Clock.Now().Add(time.Hour)
	declare().Want(200, "this extends it")
	delete(binding, "expires_at")
	binding["enabled"] = true
	declare().Want(200, "this extends it")
	if stored := s.Admin("GET", "/bindings/b", nil).Raw; strings.Contains(stored, "expires_at") {
		t.Errorf(`"enabled": true did not lift the expiry: %s`, stored)
	}
}

func TestApplyWarnsWhenItRemovesARestriction(t *testing.T) {
	s := Start(t).Tenant()
	manifest := Object{
		"accounts":  []Object{{"id": "acme"}},
		"roles":     []Object{{"id": "r", "account_id": "acme", "access_policy": "true"}},
		"resources": []Object{{"arn": Key}},
		"bindings":  []Object{{"id": "b", "principal_id": "vm", "role_id": "ReadOnly", "scope": "account/acme"}},
	}
	s.Admin("POST", "/apply", Object{"manifest": manifest}).Want(200)
	s.Patch("/accounts/acme", Object{"guardrails": Deny("true", "kbs:*")})
	s.Patch("/roles/r", Object{"require_proof": true})
	s.Patch("/resources/"+Key, Object{"policy": "false"})
	s.Patch("/bindings/b", Object{"when": "false"})
	s.Admin("POST", "/apply", Object{"manifest": manifest, "dry_run": true}).Want(200,
		`accounts[0]: the stored account has "guardrails", and this removes that`,
		`has "require_proof"`, `has "policy"`, `has "when"`)
}
