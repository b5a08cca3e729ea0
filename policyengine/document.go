package policyengine

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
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
	Accounts   json.RawMessage `json:"accounts"`
	When       json.RawMessage `json:"when"`
	Conditions json.RawMessage `json:"conditions"`
	Enabled    json.RawMessage `json:"enabled"`
	NotBefore  *time.Time      `json:"not_before"`
	ExpiresAt  *time.Time      `json:"expires_at"`
}

func (c *compiler) document(data []byte) []*statement {
	if data = bytes.TrimSpace(data); !bytes.HasPrefix(data, []byte("{")) {
		s := &statement{name: bareExpression}
		c.when(s, data)
		c.analyze(s)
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
	s.size += c.nodes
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
	s := &statement{name: where, where: where, deny: strings.EqualFold(given.Effect, "Deny")}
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
	s.patternSources = c.sources
	s.accounts = c.accounts(where+".accounts", given.Accounts)

	var conditions []conditionJSON
	c.member(where+".conditions", given.Conditions, &conditions)
	s.size = len(conditions)
	for i, condition := range conditions {
		c.moveTo(fmt.Sprintf("%s.conditions[%d]", where, i))
		s.conditions, s.source = append(s.conditions, c.condition(condition)), append(s.source, condition.String())
	}
	if c.member(where+".when", given.When, new(any)) {
		c.when(s, given.When)
	}
	c.analyze(s)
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

// analyze records what is known of a statement whose parts have been compiled, and warns if it should.
func (c *compiler) analyze(s *statement) {
	c.moveTo(s.where) // what follows is about all of it, not a line
	if c.options.Kind == Guardrail && !s.deny {
		c.fail(`guardrails only deny: write {"statements": [{"effect": "Deny", …}]}`)
	}
	for _, condition := range s.conditions {
		s.guarantee = allOf(s.guarantee, condition.ifTrue)
	}
	s.pins = s.guarantee.implies((*fact).pins)
	s.pinsForAnyone = s.guarantee.implies(func(f *fact) bool { return f.pins() && !f.sources.has(fromPrincipal) })
	c.collectNames(s)

	// The compiler has gathered these since the last statement.
	s.sources, c.sources = c.sources, 0
	s.principalReads, c.principalReads = c.principalReads, nil
	s.outdated, c.outdated = c.outdated, ""

	c.warnAbout(s)
}
