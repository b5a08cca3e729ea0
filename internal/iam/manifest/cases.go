package manifest

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A Case is a request, and the decision that its author expects.
type Case struct {
	Name      string `json:"name"`
	Principal string `json:"principal"`
	// Role, if set, is assumed first. Without it the principal's bindings decide.
	Role string `json:"role"`
	// Authenticated is set if the principal shows its own token when it assumes the role.
	Authenticated bool `json:"authenticated"`
	// Env has verified claims. Evidence is a file that gives them.
	Env      map[string]any `json:"env"`
	Evidence string         `json:"evidence"`
	// KeyBound is false for a guest whose attestation names no key. By default it names one.
	KeyBound *bool `json:"key_bound"`
	// Without Action and Resource, the case is only about assuming the role.
	Action   string         `json:"action"`
	Resource string         `json:"resource"`
	Context  map[string]any `json:"context"`
	SourceIP string         `json:"source_ip"`
	Time     time.Time      `json:"time"`
	// Expect is allow or deny. Code, if set, must be the denial's.
	Expect string   `json:"expect"`
	Code   api.Code `json:"code"`

	place string
}

func readCase(object json.RawMessage, dir, place string) (c Case, err error) {
	if err := strictjson.UnmarshalKnown(object, &c); err != nil {
		return c, err
	}
	if c.place, c.Name = place, cmp.Or(c.Name, place); c.Evidence != "" && !filepath.IsAbs(c.Evidence) {
		c.Evidence = filepath.Join(dir, c.Evidence)
	}
	switch {
	case c.Expect != "allow" && c.Expect != "deny", c.Expect == "allow" && c.Code != "":
		err = errors.New(`a test needs expect: allow, or expect: deny with or without a code`)
	case c.Principal == "" || (c.Action == "") != (c.Resource == "") || c.Role+c.Action == "":
		err = errors.New("a test needs a principal; and a role, or an action and a resource, or all three")
	case c.Env != nil && c.Evidence != "":
		err = errors.New("a test has env or evidence, not both")
	case arn.Is(c.Resource):
		_, err = arn.Parse(c.Resource)
	}
	return c, err
}

// An Outcome is how a case went.
type Outcome struct {
	Name        string           `json:"name"`
	Passed      bool             `json:"passed"`
	Expected    string           `json:"expected"`
	Explanation *sts.Explanation `json:"explanation"`
}

// unrecorded is the audit log of a store that lasts for one run.
type unrecorded struct{}

func (unrecorded) Write(...*sts.Record) error { return nil }

// Test applies the files to a store of their own, and decides each case as a server would. verify reads evidence.
func (f *Files) Test(ctx context.Context, now time.Time, verify func(path string) (*env.Env, error)) (outcomes []Outcome, warnings []string, err error) {
	dir, err := os.MkdirTemp("", "vouchsafe-test-")
	if err != nil {
		return nil, nil, err
	}
	defer os.RemoveAll(dir)
	clock := func() time.Time { return now }
	state, err := bolt.Open(filepath.Join(dir, "objects.db"), clock)
	if err != nil {
		return nil, nil, err
	}
	defer state.Close()
	directory, err := iam.OpenDirectory(ctx, state, nil, slog.Default())
	if err != nil {
		return nil, nil, err
	}
	defer directory.Close()
	registry := iam.NewRegistry(iam.Config{Store: state, Directory: directory, Audit: unrecorded{}, DataKey: make([]byte, 32), Now: clock})
	if err := registry.Bootstrap(ctx, func(string) error { return nil }); err != nil {
		return nil, nil, err
	}
	plan, err := iam.Recovery{Registry: registry}.Apply(ctx, f.Manifest.WithAccounts())
	if err != nil {
		return nil, nil, f.LocateError(err)
	}
	for _, warning := range plan.Warnings {
		warnings = append(warnings, f.Locate(warning))
	}
	for _, c := range f.Cases {
		e, err := c.decide(directory, cmp.Or(c.Time, now), verify)
		if err != nil {
			return nil, nil, fmt.Errorf("%s: %w", c.place, err)
		}
		outcomes = append(outcomes, Outcome{c.Name, e.Allowed == (c.Expect == "allow") && (c.Code == "" || c.Code == e.Code), fmt.Sprint(c.Expect, " ", c.Code), e})
	}
	return outcomes, warnings, nil
}

func (c *Case) claims(verify func(string) (*env.Env, error)) (claims *env.Env, err error) {
	switch {
	case c.Env != nil:
		return env.FromClaims(nested(c.Env))
	case c.Evidence == "":
		return nil, nil
	}
	if claims, err = verify(c.Evidence); err == nil {
		// The file stands for a live guest, which would have bound a challenge.
		claims.Risks = slices.DeleteFunc(claims.Risks, func(r env.Risk) bool { return r == env.RiskUnfresh })
	}
	return claims, err
}

// nested lets a case name its claims as a release does, such as "tdx.rtmr1".
func nested(claims map[string]any) map[string]any {
	all := maps.Clone(claims)
	for path, value := range claims {
		group, name, dotted := strings.Cut(path, ".")
		if members, isGroup := all[group].(map[string]any); dotted && (isGroup && members[name] == nil || all[group] == nil) {
			members = maps.Collect(maps.All(members))
			members[name] = value
			all[group] = nested(members)
			delete(all, path)
		}
	}
	return all
}

// decide refuses a name that the files do not have, which would make any "deny" pass.
func (c *Case) decide(directory sts.Directory, now time.Time, verify func(string) (*env.Env, error)) (e *sts.Explanation, err error) {
	claims, err := c.claims(verify)
	if err != nil {
		return nil, err
	}
	parties, err := directory.Lookup(sts.Query{Principal: c.Principal, Role: c.Role})
	switch {
	case err != nil:
		return nil, err
	case parties.Principal == nil:
		return nil, fmt.Errorf("the files have no principal %q, or several of that name", c.Principal)
	case c.Role != "" && parties.Role == nil:
		return nil, fmt.Errorf("the files have no role %q, or several of that name", c.Role)
	}
	var roleID string
	if parties.Role != nil {
		roleID = parties.Role.ID
	}
	request := sts.Record{
		Time: now, Principal: parties.Principal.ID, Role: roleID, SourceIP: c.SourceIP, Context: c.Context, Env: claims,
		Session: &sts.SessionFacts{
			Audience: api.DefaultAudience, IssuedAt: now, SourceIP: c.SourceIP, Context: c.Context,
			Authenticated: c.Authenticated || c.Role == "" || claims == nil, Unscoped: true,
		},
	}
	request.Session.KeyBound = claims != nil && (c.KeyBound == nil || *c.KeyBound)
	request.Plaintext = claims != nil && !request.Session.KeyBound
	try := func(kind, action, resource string) {
		request.Kind, request.Action, request.Resource = kind, action, resource
		var objects sts.Objects
		objects, err = directory.Lookup(request.Query())
		e = request.Try(objects, now)
	}
	if c.Role != "" {
		request.RoleAccount = parties.Role.Account
		try(sts.KindAssumeRole, policyengine.AssumeRole, "")
	}
	if c.Action != "" && err == nil && (e == nil || e.Allowed) {
		try(sts.KindEvaluate, c.Action, c.Resource)
	}
	return e, err
}
