package policyengine

import (
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// A field is one path that a policy can read.
type field struct {
	path string
	typ  typ
	// sources say who chooses the value. The account boundary and pins go by them, so they must be set.
	sources sources
	// get returns the value, or nil if it is absent.
	get func(*Input) any
}

// inputFields lists every field outside env. To let policies read another part of [Input], add it here.
// The fields of env come from [env.Claims].
var inputFields = []field{
	{
		path:    "principal.id",
		typ:     stringType,
		sources: fromPrincipal | fromChosenID,
		get:     func(in *Input) any { return optionalString(in.Principal.ID) },
	},
	{
		path:    "principal.account",
		typ:     stringType,
		sources: fromPrincipal,
		get:     func(in *Input) any { return optionalString(in.Principal.Account) },
	},
	{
		path:    "principal.name",
		typ:     stringType,
		sources: fromPrincipal | fromProfile,
		get:     func(in *Input) any { return optionalString(in.Principal.Name) },
	},
	{
		path:    "principal.type",
		typ:     typ{kind: stringKind, spelling: principalTypeSpelling{}},
		sources: fromPrincipal | fromProfile,
		get:     func(in *Input) any { return optionalString(in.Principal.Type) },
	},
	{
		path:    "principal.project",
		typ:     stringType,
		sources: fromPrincipal | fromProfile,
		get:     func(in *Input) any { return optionalString(in.Principal.Project) },
	},
	{
		path:    "principal.groups",
		typ:     listOf(stringType),
		sources: fromPrincipal | fromProfile,
		get:     func(in *Input) any { return optionalList(in.Principal.Groups) },
	},
	{
		path:    "principal.role",
		typ:     stringType,
		sources: fromPrincipal | fromChosenID,
		get:     func(in *Input) any { return optionalString(in.Principal.Role) },
	},
	{
		path:    "principal.authenticated",
		typ:     boolType,
		sources: fromPrincipal | fromSignIn,
		get:     func(in *Input) any { return optionalBool(in.Principal.Authenticated) },
	},
	{
		path:    "principal.attributes",
		typ:     mapOf(anyType),
		sources: fromPrincipal | fromProfile,
		get:     func(in *Input) any { return optionalMap(in.Principal.Attributes) },
	},
	{
		path:    "resource.arn",
		typ:     stringType,
		sources: fromResourceName,
		get:     func(in *Input) any { return optionalString(in.Resource.ARN) },
	},
	{
		path:    "resource.account",
		typ:     stringType,
		sources: fromResourceAccount,
		get:     func(in *Input) any { return optionalString(in.Resource.Account) },
	},
	{
		path:    "resource.type",
		typ:     stringType,
		sources: fromResourceName,
		get:     func(in *Input) any { return optionalString(in.Resource.Type) },
	},
	{
		path:    "resource.name",
		typ:     stringType,
		sources: fromResourceName,
		get:     func(in *Input) any { return optionalString(in.Resource.Name) },
	},
	{
		path:    "resource.registered",
		typ:     boolType,
		sources: fromRegistration,
		get:     func(in *Input) any { return optionalBool(in.Resource.Registered) },
	},
	{
		path:    "resource.project",
		typ:     stringType,
		sources: fromRegistration,
		get:     func(in *Input) any { return optionalString(in.Resource.Project) },
	},
	{
		path:    "resource.created_by",
		typ:     stringType,
		sources: fromRegistration,
		get:     func(in *Input) any { return optionalString(in.Resource.CreatedBy) },
	},
	{
		path:    "resource.tags",
		typ:     mapOf(stringType),
		sources: fromRegistration,
		get:     func(in *Input) any { return optionalMap(in.Resource.Tags) },
	},
	{
		path:    "resource.attributes",
		typ:     mapOf(anyType),
		sources: fromRegistration,
		get:     func(in *Input) any { return optionalMap(in.Resource.Attributes) },
	},
	{
		path:    "request.action",
		typ:     stringType,
		sources: fromRequest,
		get:     func(in *Input) any { return optionalString(in.Request.Action) },
	},
	{
		path:    "request.resource",
		typ:     stringType,
		sources: fromRequest,
		get:     func(in *Input) any { return optionalString(in.Request.Resource) },
	},
	{
		path:    "request.time",
		typ:     timeType,
		sources: fromRequest,
		get:     func(in *Input) any { return optionalTime(in.Request.Time) },
	},
	{
		path:    "request.source_ip",
		typ:     stringType,
		sources: fromRequest,
		get:     func(in *Input) any { return optionalString(in.Request.SourceIP) },
	},
	{
		path:    "request.audience",
		typ:     stringType,
		sources: fromRequest,
		get:     func(in *Input) any { return optionalString(in.Request.Audience) },
	},
	{
		path:    "request.context",
		typ:     mapOf(anyType),
		sources: fromRequest,
		get:     func(in *Input) any { return optionalMap(in.Request.Context) },
	},
	{
		path:    "session.key_bound",
		typ:     boolType,
		sources: fromRequest,
		get:     func(in *Input) any { return optionalBool(in.Session.KeyBound) },
	},
}

// fields has every field, by its path.
var fields = indexFields(slices.Concat(inputFields, claimFields()))

func indexFields(all []field) map[string]field {
	byPath := make(map[string]field, len(all))
	for _, f := range all {
		// A value from nowhere would be trusted like a literal, and could make a pin.
		if f.sources == 0 {
			panic("policyengine: the field " + f.path + " has no sources")
		}
		byPath[f.path] = f
	}
	return byPath
}

// claimFields returns a field for each claim of the attestation.
func claimFields() []field {
	var all []field
	for _, claim := range env.Claims() {
		text := stringType
		if !claim.FreeText() {
			text.spelling = claim
		}
		from := fromRequest
		if env.Lookup(claim.Path()).IsHex() {
			from |= fromHex
		}
		all = append(all, field{
			path:    "env." + claim.Path(),
			typ:     claimType(claim.Kind(), text),
			sources: from,
			get:     func(in *Input) any { return claim.Value(in.Env) },
		})
	}
	return all
}

// claimType returns the type of a claim whose strings have the type text.
func claimType(k env.Kind, text typ) typ {
	switch k {
	case env.String:
		return text
	case env.Strings:
		return listOf(text)
	case env.Bool:
		return boolType
	case env.Number:
		return numberType
	case env.Time:
		return timeType
	case env.Object:
		return mapOf(anyType)
	case env.Objects:
		return listOf(mapOf(anyType))
	default:
		return anyType
	}
}

// Fields returns each path that a policy can read, with its type in words.
func Fields() map[string]string {
	all := map[string]string{}
	for path, f := range fields {
		all[path] = f.typ.kind.String()
	}
	return all
}

// The functions below turn Go's zero values into nil, which means absent.

func optionalString(s string) any {
	if s == "" {
		return nil
	}
	return s
}

func optionalBool(b *bool) any {
	if b == nil {
		return nil
	}
	return *b
}

func optionalTime(t time.Time) any {
	if t.IsZero() {
		return nil
	}
	return t.UTC()
}

func optionalList(list []string) any {
	if list == nil {
		return nil
	}
	return list
}

func optionalMap[V any](m map[string]V) any {
	if m == nil {
		return nil
	}
	return m
}
