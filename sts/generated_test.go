package sts_test

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// No token or proof counts but the very text that was signed.
func FuzzTokens(f *testing.F) {
	e, key, now := embed(), newKey(), time.Now()
	token := Must(e.assume(f.Context())).Token
	originals := []string{token, Must(key.Prove("GET", "https://kbs.example/key", token, now))}
	SeedEdits(f, 3*len(originals))
	f.Fuzz(func(t *testing.T, n uint8, edits []byte) {
		original := originals[n%2]
		text := string(Edited([]byte(original), edits))
		if parts, part := strings.Split(original, "."), n/2%3; part < 2 { // the header or the claims, under their encoding
			parts[part] = base64.RawURLEncoding.EncodeToString(Edited(Must(base64.RawURLEncoding.DecodeString(parts[part])), edits))
			text = strings.Join(parts, ".")
		}
		var err error
		if n%2 == 0 {
			_, err = e.Evaluate(t.Context(), sts.Caller{}, getKey(text))
		} else {
			_, err = jose.VerifyProof(text, "GET", "https://kbs.example/key", token, now)
		}
		if (err == nil) != (text == original) || n%2 == 0 && err != nil && api.CodeOf(err) != api.InvalidToken && text != "" {
			t.Errorf("%q gives %v", text, err)
		}
	})
}

// A server that has followed the changes, and has decided after each, agrees with one that has just started.
func TestACachedDecisionEqualsAColdOne(t *testing.T) {
	const other = "arn:trustee::acme:kbs/key/other"
	var changes []func(*Server)
	change := func(method, path string, bodies ...Object) {
		for _, body := range bodies {
			changes = append(changes, func(s *Server) { s.Admin(method, path, body) }) // some are refused in some states
		}
	}
	release := func(revoked bool) Object {
		return Object{"id": "images", "account_id": "acme", "releases": []Object{{"name": "v1", "revoked": revoked, "claims": Object{"measurement": []string{strings.Repeat("12", 48)}}}}}
	}
	change("PATCH", "/roles/reader", Object{"trust_policy": Pin}, Object{"trust_policy": `approved("images")`}, Object{"trust_policy": Pin + ` && principal.attributes.on`},
		Object{"access_policy": "true"}, Object{"access_policy": `resource.tags.tier == "model"`}, Object{"accept_risks": []string{}}, Object{"accept_risks": []string{"simulated"}})
	change("PUT", "/reference-sets/images", release(false), release(true))
	change("PATCH", "/principals/vm", Object{"enabled": false}, Object{"enabled": true}, Object{"attributes": Object{"values": Object{"on": true}}}, Object{"attributes": nil})
	change("PATCH", "/accounts/acme", Object{"guardrails": Deny(`resource.name == "other"`, "kbs:GetKey")}, Object{"guardrails": nil})
	change("POST", "/resources", Object{"arn": other, "tags": Object{"tier": "model"}})
	change("PATCH", "/resources/"+other, Object{"tags": Object{"tier": "test"}}, Object{"policy": `approved("images")`, "accept_risks": []string{"simulated"}})
	change("POST", "/revocations", Object{"id": "r", "claim": "measurement", "value": strings.Repeat("12", 48)}, Object{"id": "r", "claim": "role", "value": "reader", "account_id": "acme"})
	change("POST", "/roles", Object{"id": "reader", "account_id": "acme", "trust_policy": Pin, "access_policy": "true", "accept_risks": []string{"simulated"}})
	for _, path := range []string{"/resources/" + other, "/revocations/r", "/revocations/r", "/roles/reader"} {
		change("DELETE", path, nil)
	}
	changes = append(changes, func(s *Server) { s.Clock.Advance(8 * time.Minute) })

	seen := map[any]bool{}
	Property(t, 30, func(r *rapid.T) {
		s := Start(t).Tenant()
		defer s.Close()
		s.Create("reference-sets", release(false))
		var tokens []string
		decide := func() (outcomes []string) {
			for _, token := range tokens {
				for _, key := range []string{Key, other} {
					a := s.Evaluate(token, Object{"resource": key})
					outcomes, seen[a.Body["code"]] = append(outcomes, fmt.Sprint(a.Status, a.Body["code"], a.Body["reason"], a.Body["error"])), true
				}
			}
			return outcomes
		}
		for _, n := range rapid.SliceOfN(rapid.IntRange(0, len(changes)-1), 3, 12).Draw(r, "changes") {
			if a := s.Assume(s.Attest(Healthy)); a.Status == 200 {
				tokens = append(tokens, a.Text("token"))
			}
			decide()
			changes[n](s)
		}
		warm := decide()
		NoError(t, s.Restart())
		if cold := decide(); !slices.Equal(warm, cold) {
			r.Fatalf("warm: %q\ncold: %q", warm, cold)
		}
	})
	if !seen[nil] || len(seen) < 6 {
		t.Errorf("the changes led only to %v", seen)
	}
}
