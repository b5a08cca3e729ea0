package policyengine

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
)

const (
	maxStatements = 256
	maxExpression = 64 << 10
)

// A statementJSON keeps raw the members for which null must not pass as left
// out: that would widen the statement.
type statementJSON struct {
	SID        string          `json:"sid"`
	Effect     string          `json:"effect"`
	Actions    json.RawMessage `json:"actions"`
	Resources  json.RawMessage `json:"resources"`
	When       json.RawMessage `json:"when"`
	Conditions json.RawMessage `json:"conditions"`
	Enabled    json.RawMessage `json:"enabled"`
	NotBefore  *time.Time      `json:"not_before"`
	ExpiresAt  *time.Time      `json:"expires_at"`
}

func (c *compiler) document(data []byte) []*statement {
	if data = bytes.TrimSpace(data); !bytes.HasPrefix(data, []byte("{")) {
		s := &statement{name: "the expression"}
		c.when(s, data)
		c.checkPin(s)
		return []*statement{s}
	}
	var doc struct {
		Version    string          `json:"version"`
		Statements []statementJSON `json:"statements"`
	}
	c.check(strictjson.UnmarshalKnown(data, &doc))
	if len(doc.Statements) > maxStatements {
		c.fail("the policy has %d statements, and the limit is %d", len(doc.Statements), maxStatements)
	}
	statements := make([]*statement, len(doc.Statements))
	for i, given := range doc.Statements {
		statements[i] = c.statement(fmt.Sprintf("statements[%d]", i), given)
	}
	return statements
}

func (c *compiler) when(s *statement, raw json.RawMessage) {
	text := c.expressionText(raw)
	s.conditions, s.source = append(s.conditions, c.expression(text, s.deny)), append(s.source, strings.TrimSpace(text))
}

// expressionText also takes true and false, which YAML does not leave as text.
func (c *compiler) expressionText(raw json.RawMessage) string {
	if text := string(raw); text == "true" || text == "false" {
		return text
	}
	var text string
	if !bytes.HasPrefix(raw, []byte(`"`)) {
		c.fail(`expected an expression in a string, or a policy with "statements"`)
	}
	c.check(strictjson.Unmarshal(raw, &text))
	return text
}

func (c *compiler) statement(where string, given statementJSON) *statement {
	s := &statement{name: where, deny: strings.EqualFold(given.Effect, "Deny")}
	if given.SID != "" {
		s.name = fmt.Sprintf("statement %.100q", given.SID)
	}
	if c.moveTo(where + ".effect"); !s.deny && !strings.EqualFold(given.Effect, "Allow") {
		c.fail(`it must be "Allow" or "Deny", not %.32q`, given.Effect)
	}
	if enabled := true; c.member(where+".enabled", given.Enabled, &enabled) {
		s.disabled = !enabled
	}
	if given.NotBefore != nil {
		s.notBefore = *given.NotBefore
	}
	if c.moveTo(where + ".expires_at"); given.ExpiresAt != nil {
		if s.expiresAt = *given.ExpiresAt; !s.expiresAt.After(s.notBefore) {
			c.fail("it must be after not_before")
		}
	}
	s.actions, s.resources = c.patterns(where+".actions", given.Actions), c.patterns(where+".resources", given.Resources)

	var conditions []conditionJSON
	c.member(where+".conditions", given.Conditions, &conditions)
	for i, condition := range conditions {
		c.moveTo(fmt.Sprintf("%s.conditions[%d]", where, i))
		s.conditions, s.source = append(s.conditions, c.condition(condition)), append(s.source, condition.String())
	}
	if c.member(where+".when", given.When, new(any)) {
		c.when(s, given.When)
	}
	c.moveTo(where)
	c.checkPin(s)
	return s
}

// member decodes an optional member, and reports whether it was there.
func (c *compiler) member(where string, raw json.RawMessage, into any) bool {
	if c.moveTo(where); raw == nil {
		return false
	}
	if strictjson.IsNull(raw) {
		c.fail("it is null; give it a value, or leave it out")
	}
	c.check(strictjson.UnmarshalKnown(raw, into))
	return true
}

func (c *compiler) patterns(where string, raw json.RawMessage) []*pattern {
	var sources []string
	if !c.member(where, raw, &sources) {
		return nil
	}
	if len(sources) == 0 {
		c.warn("an empty list matches nothing; leave it out to match everything")
	}
	patterns := make([]*pattern, len(sources))
	for i, source := range sources {
		c.moveTo(fmt.Sprintf("%s[%d]", where, i))
		patterns[i] = c.pattern(source)
		if source == "" || source != strings.TrimSpace(source) {
			c.warn("%.100q can never match: it is empty, or has white space around it", source)
		} else if _, err := arn.Parse(source); err != nil && arn.Is(source) && !strings.ContainsAny(source, `*$\`) {
			c.warn("%.100q can never match: %v", source, err)
		}
	}
	return patterns
}

// checkPin records whether a statement says which workload it admits, and warns if it should.
func (c *compiler) checkPin(s *statement) {
	var known facts
	for _, condition := range s.conditions {
		known |= condition.ifTrue
	}
	if s.pins = known&pinned != 0; c.options.Kind == Guardrail && !s.deny {
		c.fail(`guardrails only deny: write {"statements": [{"effect": "Deny", …}]}`)
	}
	c.moveTo(c.where) // these warnings are about all of it, not a line
	mayAssume := c.options.Kind == Trust || c.options.Kind == AnyKind
	if s.actions != nil && !slices.ContainsFunc(s.actions, func(p *pattern) bool { return len(p.variables) > 0 || p.Match(AssumeRole) }) {
		if mayAssume = false; c.options.Kind == Trust && len(s.actions) > 0 {
			c.warn("it never applies: a trust policy is asked only about the action %s", AssumeRole)
		}
	}
	switch {
	case s.deny || s.disabled:
	case s.pins && known&beyondFirmware == 0:
		c.warn("it pins env.measurement alone, which on TDX and on Azure covers only the firmware; also pin RTMRs, PCRs or init data, or require env.tee_type == \"SNP\"")
	case mayAssume && !s.pins && known&authenticated == 0:
		c.warn("it does not pin a workload, so in a trust policy it raises the risk \"unpinned\": anyone can rent a TEE; use approved(…), or tie env.measurement or env.image_digest to known values")
	}
}
