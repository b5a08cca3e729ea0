package policyengine

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
)

// A field is one path that a policy can read.
type field struct {
	typ typ
	get func(*Input) any // nil if absent
	// stored means that an administrator wrote the value, and the caller cannot choose it.
	stored bool
}

var fields = withClaims(map[string]field{
	"principal.id":            {stringType, func(in *Input) any { return present(in.Principal.ID) }, true},
	"principal.account":       {stringType, func(in *Input) any { return present(in.Principal.Account) }, true},
	"principal.name":          {stringType, func(in *Input) any { return present(in.Principal.Name) }, true},
	"principal.type":          {typ{kind: stringKind, spelling: principalType{}}, func(in *Input) any { return present(in.Principal.Type) }, true},
	"principal.project":       {stringType, func(in *Input) any { return present(in.Principal.Project) }, true},
	"principal.groups":        {listOf(stringType), func(in *Input) any { return unlessNil(in.Principal.Groups, in.Principal.Groups == nil) }, true},
	"principal.role":          {stringType, func(in *Input) any { return present(in.Principal.Role) }, true},
	"principal.authenticated": {boolType, func(in *Input) any { return pointee(in.Principal.Authenticated) }, true},
	"principal.attributes":    {mapOf(anyType), func(in *Input) any { return unlessNil(in.Principal.Attributes, in.Principal.Attributes == nil) }, true},

	"resource.arn":        {stringType, func(in *Input) any { return present(in.Resource.ARN) }, false},
	"resource.account":    {stringType, func(in *Input) any { return present(in.Resource.Account) }, false},
	"resource.type":       {stringType, func(in *Input) any { return present(in.Resource.Type) }, false},
	"resource.name":       {stringType, func(in *Input) any { return present(in.Resource.Name) }, false},
	"resource.registered": {boolType, func(in *Input) any { return pointee(in.Resource.Registered) }, true},
	"resource.project":    {stringType, func(in *Input) any { return present(in.Resource.Project) }, true},
	"resource.created_by": {stringType, func(in *Input) any { return present(in.Resource.CreatedBy) }, true},
	"resource.tags":       {mapOf(stringType), func(in *Input) any { return unlessNil(in.Resource.Tags, in.Resource.Tags == nil) }, true},
	"resource.attributes": {mapOf(anyType), func(in *Input) any { return unlessNil(in.Resource.Attributes, in.Resource.Attributes == nil) }, true},

	"request.action":    {stringType, func(in *Input) any { return present(in.Request.Action) }, false},
	"request.resource":  {stringType, func(in *Input) any { return present(in.Request.Resource) }, false},
	"request.time":      {timeType, func(in *Input) any { return unlessNil(in.Request.Time.UTC(), in.Request.Time.IsZero()) }, false},
	"request.source_ip": {stringType, func(in *Input) any { return present(in.Request.SourceIP) }, false},
	"request.audience":  {stringType, func(in *Input) any { return present(in.Request.Audience) }, false},
	"request.context":   {mapOf(anyType), func(in *Input) any { return unlessNil(in.Request.Context, in.Request.Context == nil) }, false},

	"session.key_bound": {boolType, func(in *Input) any { return pointee(in.Session.KeyBound) }, false},
})

func withClaims(all map[string]field) map[string]field {
	for _, claim := range env.Claims() {
		text := stringType
		if !claim.FreeText() {
			text.spelling = claim
		}
		all["env."+claim.Path()] = field{get: func(in *Input) any { return claim.Value(in.Env) }, typ: map[env.Kind]typ{
			env.String: text, env.Bool: boolType, env.Number: numberType, env.Time: timeType,
			env.Strings: listOf(text), env.Objects: listOf(mapOf(anyType)), env.Object: mapOf(anyType),
		}[claim.Kind()]}
	}
	return all
}

// Fields returns each path that a policy can read, with its type in words.
func Fields() map[string]string {
	all := map[string]string{}
	for path, f := range fields {
		all[path] = f.typ.kind.String()
	}
	return all
}

func present(s string) any { return unlessNil(s, s == "") }

func unlessNil[T any](v T, isNil bool) any {
	if isNil {
		return nil
	}
	return v
}

func pointee(p *bool) any {
	if p == nil {
		return nil
	}
	return *p
}

// groups has the names below each path that holds fields: "", "env", "env.tdx" and so on.
var groups = func() map[string][]string {
	below := map[string][]string{}
	for _, path := range slices.Sorted(maps.Keys(fields)) {
		group := ""
		for name := range strings.SplitSeq(path, ".") {
			if !slices.Contains(below[group], name) {
				below[group] = append(below[group], name)
			}
			group = join(group, name)
		}
	}
	return below
}()

func join(group, name string) string {
	if group == "" {
		return name
	}
	return group + "." + name
}

// groupPresent reports whether any field in a group has a value.
func groupPresent(group string, in *Input) bool {
	if f, isField := fields[group]; isField {
		return f.get(in) != nil
	}
	return slices.ContainsFunc(groups[group], func(name string) bool { return groupPresent(join(group, name), in) })
}

// unknownName words the mistake of a name that a group lacks.
func unknownName(group, name string) string {
	message := fmt.Sprintf("unknown name %.100q", join(group, name))
	if near := suggest.Nearest(name, groups[group]); near != "" {
		return fmt.Sprintf("%s; did you mean %q?", message, join(group, near))
	}
	for _, elsewhere := range slices.Sorted(maps.Keys(groups)) {
		if strings.HasPrefix(elsewhere, group) && slices.Contains(groups[elsewhere], name) {
			return fmt.Sprintf("%s; did you mean %q?", message, join(elsewhere, name))
		}
	}
	if extras := map[string]string{"env": "env.claims", "request": "request.context", "principal": "principal.attributes", "resource": "resource.tags"}[group]; extras != "" {
		message += fmt.Sprintf("; did you mean %.100q? Otherwise", join(extras, name))
	} else {
		message += ";"
	}
	return message + " expected one of " + strings.Join(groups[group], ", ")
}

// A spelling maps the ways that people write a field's values to the one that it has.
type spelling interface {
	Spell(s string) (string, error)
	SpellPart(s string) string
}

type principalType struct{}

func (principalType) SpellPart(s string) string { return s }

func (principalType) Spell(s string) (string, error) {
	if lower := strings.ToLower(s); slices.Contains(PrincipalTypes(), lower) {
		return lower, nil
	}
	return s, fmt.Errorf("principal.type: %w %.64q%s", env.ErrUnknownValue, s, suggest.HintOrList(s, PrincipalTypes()))
}

// anySpelling serves a value that may be one of several fields, or none. It
// rewrites only text that is beyond doubt a value of one of them.
type anySpelling []spelling

func (anySpelling) SpellPart(s string) string { return s }

func (a anySpelling) Spell(s string) (string, error) {
	for _, one := range a {
		if spelled, err := one.Spell(s); err == nil {
			return spelled, nil
		}
	}
	return s, nil
}

// merge returns the spelling of a value that has a or b.
func merge(a, b spelling) spelling {
	var all anySpelling
	for _, s := range []spelling{a, b} {
		parts, several := s.(*anySpelling)
		if !several {
			parts = &anySpelling{s}
		}
		for _, part := range *parts {
			if part != nil && !slices.Contains(all, part) {
				all = append(all, part)
			}
		}
	}
	switch {
	case a == b:
		return a
	case len(all) == 0:
		return nil
	default:
		return &all
	}
}
