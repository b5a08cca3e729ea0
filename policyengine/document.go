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

const maxStatements = 256

// A statementJSON is a statement as it is written. A field is kept raw if null must not pass as left out,
// which would widen the statement.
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

// document compiles a policy's JSON.
func (c *compiler) document(data []byte) ([]*statement, error) {
	data = bytes.TrimSpace(data)
	if !bytes.HasPrefix(data, []byte("{")) {
		return c.bareExpression(data)
	}
	var doc struct {
		Version    string          `json:"version"`
		Statements []statementJSON `json:"statements"`
	}
	if err := strictjson.UnmarshalKnown(data, &doc); err != nil {
		return nil, c.wrap(err)
	}
	if len(doc.Statements) > maxStatements {
		return nil, c.errorf("the policy has %d statements, and the limit is %d", len(doc.Statements), maxStatements)
	}
	statements := make([]*statement, len(doc.Statements))
	for i, given := range doc.Statements {
		s, err := c.statement(fmt.Sprintf("statements[%d]", i), given)
		if err != nil {
			return nil, err
		}
		statements[i] = s
	}
	return statements, nil
}

// bareExpression compiles a policy that is only an expression, as one Allow.
func (c *compiler) bareExpression(raw json.RawMessage) ([]*statement, error) {
	s := &statement{name: bareExpression}
	if err := c.addExpression(s, raw); err != nil {
		return nil, err
	}
	if err := c.analyze(s); err != nil {
		return nil, err
	}
	return []*statement{s}, nil
}

func (c *compiler) statement(where string, given statementJSON) (*statement, error) {
	s := &statement{name: where, where: where}
	if given.SID != "" {
		s.name = fmt.Sprintf("statement %.100q", given.SID)
	}
	if err := c.setEffect(s, given); err != nil {
		return nil, err
	}
	if err := c.setValidity(s, given); err != nil {
		return nil, err
	}
	if err := c.setCoverage(s, given); err != nil {
		return nil, err
	}
	if err := c.addConditions(s, given.Conditions); err != nil {
		return nil, err
	}
	if err := c.addWhen(s, given.When); err != nil {
		return nil, err
	}
	if err := c.analyze(s); err != nil {
		return nil, err
	}
	return s, nil
}

func (c *compiler) setEffect(s *statement, given statementJSON) error {
	c.moveTo(s.where + ".effect")
	s.deny = strings.EqualFold(given.Effect, effectDeny)
	if !s.deny && !strings.EqualFold(given.Effect, effectAllow) {
		return c.errorf(`it must be "Allow" or "Deny", not %.32q`, given.Effect)
	}
	return nil
}

// setValidity reads whether and when the statement is in force.
func (c *compiler) setValidity(s *statement, given statementJSON) error {
	enabled := true
	if err := c.decodeOptional(s.where+".enabled", given.Enabled, &enabled); err != nil {
		return err
	}
	s.disabled = !enabled
	if given.NotBefore != nil {
		s.notBefore = *given.NotBefore
	}
	if given.ExpiresAt == nil {
		return nil
	}
	c.moveTo(s.where + ".expires_at")
	s.expiresAt = *given.ExpiresAt
	if !s.expiresAt.After(s.notBefore) {
		return c.errorf("it must be after not_before")
	}
	return nil
}

// setCoverage reads the statement's actions, resources and accounts.
func (c *compiler) setCoverage(s *statement, given statementJSON) error {
	var err error
	s.actions, err = c.patterns(s.where+".actions", given.Actions)
	if err != nil {
		return err
	}
	s.resources, err = c.patterns(s.where+".resources", given.Resources)
	if err != nil {
		return err
	}
	s.patternSources = c.sources
	s.accounts, err = c.accounts(s.where+".accounts", given.Accounts)
	return err
}

func (c *compiler) addConditions(s *statement, raw json.RawMessage) error {
	var conditions []conditionJSON
	if err := c.decodeOptional(s.where+".conditions", raw, &conditions); err != nil {
		return err
	}
	for i, given := range conditions {
		c.moveTo(fmt.Sprintf("%s.conditions[%d]", s.where, i))
		condition, err := c.condition(given)
		if err != nil {
			return err
		}
		s.addCondition(condition, given.String(), 1)
	}
	return nil
}

func (c *compiler) addWhen(s *statement, raw json.RawMessage) error {
	if raw == nil {
		return nil
	}
	if err := c.decodeOptional(s.where+".when", raw, new(any)); err != nil {
		return err
	}
	return c.addExpression(s, raw)
}

func (c *compiler) addExpression(s *statement, raw json.RawMessage) error {
	text, err := c.expressionText(raw)
	if err != nil {
		return err
	}
	condition, err := c.expression(text, s.deny)
	if err != nil {
		return err
	}
	s.addCondition(condition, strings.TrimSpace(text), c.nodes)
	return nil
}

func (s *statement) addCondition(condition *node, text string, size int) {
	s.conditions = append(s.conditions, condition)
	s.conditionTexts = append(s.conditionTexts, text)
	s.size += size
}

// expressionText also takes true and false, which YAML does not leave as text.
func (c *compiler) expressionText(raw json.RawMessage) (string, error) {
	if string(raw) == "true" || string(raw) == "false" {
		return string(raw), nil
	}
	if !bytes.HasPrefix(raw, []byte(`"`)) {
		return "", c.errorf(`expected an expression in a string, or a policy with "statements"`)
	}
	var text string
	if err := strictjson.Unmarshal(raw, &text); err != nil {
		return "", c.wrap(err)
	}
	return text, nil
}

// decodeOptional decodes a field of a statement, unless it was left out. It refuses null.
func (c *compiler) decodeOptional(where string, raw json.RawMessage, into any) error {
	c.moveTo(where)
	if raw == nil {
		return nil
	}
	if strictjson.IsNull(raw) {
		return c.errorf("it is null; give it a value, or leave it out")
	}
	if err := strictjson.UnmarshalKnown(raw, into); err != nil {
		return c.wrap(err)
	}
	return nil
}

// patterns compiles a list of actions or resources. It returns nil, which matches everything, only if the list
// was left out.
func (c *compiler) patterns(where string, raw json.RawMessage) ([]*pattern, error) {
	if raw == nil {
		return nil, nil
	}
	var texts []string
	if err := c.decodeOptional(where, raw, &texts); err != nil {
		return nil, err
	}
	if len(texts) == 0 {
		c.warn("an empty list matches nothing; leave it out to match everything")
	}
	patterns := make([]*pattern, len(texts))
	for i, text := range texts {
		c.moveTo(fmt.Sprintf("%s[%d]", where, i))
		p, err := c.pattern(text)
		if err != nil {
			return nil, err
		}
		patterns[i] = p
		c.warnIfNeverMatches(text)
	}
	return patterns, nil
}

func (c *compiler) warnIfNeverMatches(pattern string) {
	if pattern == "" || pattern != strings.TrimSpace(pattern) {
		c.warn("%.100q can never match: it is empty, or has white space around it", pattern)
		return
	}
	isLiteralARN := arn.Is(pattern) && !strings.ContainsAny(pattern, `*$\`)
	if !isLiteralARN {
		return
	}
	if _, err := arn.Parse(pattern); err != nil {
		c.warn("%.100q can never match: %v", pattern, err)
	}
}

// analyze records what is known of a statement whose parts have been compiled, and warns if it should.
func (c *compiler) analyze(s *statement) error {
	c.moveTo(s.where) // what follows is about the whole statement, not a line
	if c.options.Kind == Guardrail && !s.deny {
		return c.errorf(`guardrails only deny: write {"statements": [{"effect": "Deny", …}]}`)
	}
	for _, condition := range s.conditions {
		s.guarantee = allOf(s.guarantee, condition.ifTrue)
	}
	s.pins = s.guarantee.implies((*fact).pins)
	s.pinsForAnyone = s.guarantee.implies((*fact).pinsForAnyone)
	c.collectNames(s)

	s.sources = c.sources
	s.principalReads = c.principalReads
	s.outdated = c.outdated
	c.statementState = statementState{}

	c.warnAbout(s)
	return nil
}
