package manifest

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// The values of [Case.Expect].
const (
	expectAllow = "allow"
	expectDeny  = "deny"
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

	// location is the case's file and line.
	location string
}

// parseCase reads a case from a file in dir, to which the path of its evidence is relative.
func parseCase(object json.RawMessage, dir, location string) (Case, error) {
	var c Case
	if err := strictjson.UnmarshalKnown(object, &c); err != nil {
		return Case{}, err
	}
	c.location = location
	c.Name = cmp.Or(c.Name, location)
	if c.Evidence != "" && !filepath.IsAbs(c.Evidence) {
		c.Evidence = filepath.Join(dir, c.Evidence)
	}
	return c, c.validate()
}

func (c *Case) validate() error {
	isPlainAllow := c.Expect == expectAllow && c.Code == ""
	if !isPlainAllow && c.Expect != expectDeny {
		return errors.New(`a test needs expect: allow, or expect: deny with or without a code`)
	}
	hasAccess := c.Action != "" && c.Resource != ""
	onlyAssumesRole := c.Role != "" && c.Action == "" && c.Resource == ""
	asksSomething := hasAccess || onlyAssumesRole
	if c.Principal == "" || !asksSomething {
		return errors.New("a test needs a principal; and a role, or an action and a resource, or all three")
	}
	if c.Env != nil && c.Evidence != "" {
		return errors.New("a test has env or evidence, not both")
	}
	if arn.Is(c.Resource) {
		_, err := arn.Parse(c.Resource)
		return err
	}
	return nil
}

// expects reports whether a decision is the one that the case expects.
func (c *Case) expects(decision *sts.Explanation) bool {
	wantAllowed := c.Expect == expectAllow
	if decision.Allowed != wantAllowed {
		return false
	}
	return c.Code == "" || c.Code == decision.Code
}

// decide assumes the case's role, if it has one, and then evaluates its access, if it has one.
func (c *Case) decide(directory sts.Directory, now time.Time, verify VerifyFunc) (*sts.Explanation, error) {
	claims, err := c.claims(verify)
	if err != nil {
		return nil, err
	}
	parties, err := c.lookUpParties(directory)
	if err != nil {
		return nil, err
	}
	request := c.newRequest(parties, claims, now)
	if c.Role != "" {
		request.RoleAccount = parties.Role.Account
		request.Kind = sts.KindAssumeRole
		request.Action = policyengine.AssumeRole
		assumed, err := tryRequest(directory, request, now)
		if err != nil {
			return nil, err
		}
		if !assumed.Allowed || c.Action == "" {
			return assumed, nil
		}
	}
	request.Kind = sts.KindEvaluate
	request.Action = c.Action
	request.Resource = c.Resource
	return tryRequest(directory, request, now)
}

// lookUpParties refuses a principal or role that the files do not have, or a typo would make any "deny" pass.
func (c *Case) lookUpParties(directory sts.Directory) (*sts.Objects, error) {
	parties, err := directory.Lookup(sts.Query{Principal: c.Principal, Role: c.Role})
	if err != nil {
		return nil, err
	}
	if parties.Principal == nil {
		return nil, fmt.Errorf("the files have no principal %q, or several of that name", c.Principal)
	}
	if c.Role != "" && parties.Role == nil {
		return nil, fmt.Errorf("the files have no role %q, or several of that name", c.Role)
	}
	return &parties, nil
}

// newRequest returns the case as the audit record of a request, without its kind, action and resource.
func (c *Case) newRequest(parties *sts.Objects, claims *env.Env, now time.Time) *sts.Record {
	isAttested := claims != nil
	namesKey := c.KeyBound == nil || *c.KeyBound
	request := &sts.Record{
		Time:      now,
		Principal: parties.Principal.ID,
		SourceIP:  c.SourceIP,
		Context:   c.Context,
		Env:       claims,
		Plaintext: isAttested && !namesKey,
		Session: &sts.SessionFacts{
			Audience: api.DefaultAudience,
			IssuedAt: now,
			SourceIP: c.SourceIP,
			Context:  c.Context,
			// Only a guest that attests to assume a role can do without the principal's own token.
			Authenticated: c.Authenticated || c.Role == "" || !isAttested,
			KeyBound:      isAttested && namesKey,
			Unscoped:      true,
		},
	}
	if parties.Role != nil {
		request.Role = parties.Role.ID
	}
	return request
}

func tryRequest(directory sts.Directory, request *sts.Record, now time.Time) (*sts.Explanation, error) {
	objects, err := directory.Lookup(request.Query())
	if err != nil {
		return nil, err
	}
	return request.Try(objects, now), nil
}

// claims returns the claims of the case's guest, or nil if the case has no attestation.
func (c *Case) claims(verify VerifyFunc) (*env.Env, error) {
	if c.Env != nil {
		return env.FromClaims(nestDottedNames(c.Env))
	}
	if c.Evidence == "" {
		return nil, nil
	}
	claims, err := verify(c.Evidence)
	if err != nil {
		return nil, err
	}
	// The file represents a live guest, which would have bound a challenge.
	claims.Risks = slices.DeleteFunc(claims.Risks, func(r env.Risk) bool { return r == env.RiskUnfresh })
	return claims, nil
}

// nestDottedNames turns {"tdx.rtmr1": x} into {"tdx": {"rtmr1": x}}, so that a case can name claims as a release does.
// A dotted name that would overwrite another value is left as it is.
func nestDottedNames(claims map[string]any) map[string]any {
	nested := maps.Clone(claims)
	for path, value := range claims {
		groupName, name, isDotted := strings.Cut(path, ".")
		if !isDotted {
			continue
		}
		group, isObject := nested[groupName].(map[string]any)
		isFree := nested[groupName] == nil || (isObject && group[name] == nil)
		if !isFree {
			continue
		}
		extended := map[string]any{}
		maps.Copy(extended, group)
		extended[name] = value
		nested[groupName] = nestDottedNames(extended)
		delete(nested, path)
	}
	return nested
}
