package env

import (
	"slices"
	"time"
)

// This file has the constructors for the rows of the table. Each ties a path to a field of [Env].

func text(path string, s spelling, field func(*Env) *string) *Claim {
	return &Claim{
		path:     path,
		kind:     String,
		spelling: s,
		get:      func(e *Env) any { return nilIfEmpty(*field(e)) },
		set:      func(e *Env, v any) { *field(e) = v.(string) },
	}
}

func freeText(path string, field func(*Env) *string) *Claim { return text(path, nil, field) }

func nilIfEmpty(s string) any {
	if s == "" {
		return nil
	}
	return s
}

func boolean(path string, field func(*Env) **bool) *Claim { return optional(path, Bool, field) }

func number(path string, field func(*Env) **int64) *Claim { return optional(path, Number, field) }

func optional[T any](path string, kind Kind, field func(*Env) **T) *Claim {
	return &Claim{
		path: path,
		kind: kind,
		get: func(e *Env) any {
			if p := *field(e); p != nil {
				return *p
			}
			return nil
		},
		set: func(e *Env, v any) { *field(e) = new(v.(T)) },
	}
}

func timestamp(path string, field func(*Env) *time.Time) *Claim {
	return &Claim{
		path: path,
		kind: Time,
		get: func(e *Env) any {
			if field(e).IsZero() {
				return nil
			}
			return *field(e)
		},
		set: func(e *Env, v any) { *field(e) = v.(time.Time) },
	}
}

func object(path string, field func(*Env) *map[string]any) *Claim {
	return &Claim{
		path: path,
		kind: Object,
		get: func(e *Env) any {
			if *field(e) == nil {
				return nil
			}
			return *field(e)
		},
		set: func(e *Env, v any) { *field(e) = v.(map[string]any) },
	}
}

func list[T any](path string, kind Kind, s spelling, field func(*Env) *[]T) *Claim {
	return &Claim{
		path:     path,
		kind:     kind,
		spelling: s,
		get:      func(e *Env) any { return toAnyList(*field(e), func(v T) any { return v }) },
		set: func(e *Env, v any) {
			elements := []T{}
			for _, element := range v.([]any) {
				elements = append(elements, element.(T))
			}
			*field(e) = elements
		},
	}
}

// toAnyList returns a []any, or an untyped nil for a list that is absent.
func toAnyList[T any](elements []T, convert func(T) any) any {
	if elements == nil {
		return nil
	}
	values := make([]any, len(elements))
	for i, element := range elements {
		values[i] = convert(element)
	}
	return values
}

func pcr(name string, s spelling) *Claim {
	return &Claim{
		path:     "tpm." + name,
		kind:     String,
		spelling: s,
		get:      func(e *Env) any { return nilIfEmpty(e.TPM[name]) },
		set: func(e *Env, v any) {
			if e.TPM == nil {
				e.TPM = map[string]string{}
			}
			e.TPM[name] = v.(string)
		},
	}
}

func risksClaim() *Claim {
	neverInEnv := func(name string) bool { return Risk(name) == RiskUnpinned || Risk(name) == RiskPlaintext }
	return &Claim{
		path:     "risks",
		kind:     Strings,
		spelling: oneOf(slices.DeleteFunc(riskNames(), neverInEnv)),
		get:      func(e *Env) any { return toAnyList(e.Risks, func(r Risk) any { return string(r) }) },
		set: func(e *Env, v any) {
			e.Risks = []Risk{}
			for _, name := range v.([]any) {
				e.AddRisk(Risk(name.(string)))
			}
		},
	}
}
