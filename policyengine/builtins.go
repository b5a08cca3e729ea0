package policyengine

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/builtin"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// A function takes values and gives one.
type function struct {
	params        []kind
	optional      int  // how many of the last params may be left out
	variadic      bool // the last param may repeat
	result        typ
	keepsElements bool // the result is a list of its first argument's elements
	// cost is the work beyond reading the arguments, in steps.
	cost func(args []any) int
	// run replaces expr's own code where that is inexact or depends on the order of a map.
	run func(f *frame, args []any) (any, error)
}

func takes(result typ, params ...kind) function { return function{params: params, result: result} }

// builtins are those of expr's functions that are bounded, and take no predicate.
var builtins = func() map[string]function {
	const str, num, list, object = stringKind, numberKind, listKind, mapKind
	strs, anyList := listOf(stringType), listOf(anyType)
	all := map[string]function{
		"len": takes(numberType, anyKind), "type": takes(stringType, anyKind), "string": takes(stringType, anyKind),
		"float": takes(numberType, anyKind), "toJSON": takes(stringType, anyKind), "duration": takes(durationType, str),
		"int":      {params: []kind{anyKind}, result: numberType, run: toInt},
		"fromJSON": {params: []kind{str}, run: fromJSON},
		"abs":      {params: []kind{num}, result: numberType, run: absolute},
		"trim":     {params: []kind{str, str}, optional: 1, result: stringType, cost: product(0, 1)},
		"replace":  {params: []kind{str, str, str, num}, optional: 1, result: stringType, cost: product(0, 2)},
		"join":     {params: []kind{list, str}, optional: 1, result: stringType, cost: product(0, 1)},
		"date":     {params: []kind{str, str, str}, optional: 2, result: timeType},
		"take":     {params: []kind{list, num}, keepsElements: true},
		"reverse":  {params: []kind{list}, keepsElements: true},
		"sort":     {params: []kind{list, str}, optional: 1, keepsElements: true, run: sortList},
		"uniq":     {params: []kind{list}, keepsElements: true, run: unique},
		"concat":   {params: []kind{list}, variadic: true, result: anyList},
		"merge":    {params: []kind{object}, variadic: true, result: mapOf(anyType)},
		"flatten":  takes(anyList, list), "fromPairs": takes(mapOf(anyType), list),
		"keys":    {params: []kind{object}, result: strs, run: members(func(name string, _ any) any { return name })},
		"values":  {params: []kind{object}, result: anyList, run: members(func(_ string, v any) any { return v })},
		"toPairs": {params: []kind{object}, result: anyList, run: members(func(name string, v any) any { return []any{name, v} })},
	}
	for names, fn := range map[string]function{
		"upper lower toBase64 fromBase64":                   takes(stringType, str),
		"trimPrefix trimSuffix":                             takes(stringType, str, str),
		"indexOf lastIndexOf":                               takes(numberType, str, str),
		"split splitAfter":                                  {params: []kind{str, str, num}, optional: 1, result: strs},
		"ceil floor round log2 bitnot":                      takes(numberType, num),
		"bitand bitor bitxor bitnand bitshl bitshr bitushr": takes(numberType, num, num),
		"max min mean median":                               {params: []kind{anyKind}, variadic: true, result: numberType},
	} {
		for name := range strings.FieldsSeq(names) {
			all[name] = fn
		}
	}
	return all
}()

// product is the cost of a function that may go through one argument for each part of another.
func product(i, j int) func(args []any) int {
	return func(args []any) int {
		if j >= len(args) {
			return 0
		}
		length := func(v any) int {
			s, _ := v.(string)
			list, _ := v.([]any)
			return len(s) + len(list) + 1
		}
		return length(args[i]) * length(args[j]) / 32
	}
}

func (c *compiler) builtin(name string, args []ast.Node) *node {
	switch name {
	case "now":
		c.arity(name, args, 0, 0)
		return c.now()
	case "timezone":
		c.arity(name, args, 1, 1)
		return constant(c.zone(c.typed(args[0], stringKind)), zoneType)
	case "get":
		c.arity(name, args, 2, 2)
		return c.access(args[0], args[1])
	case "first", "last":
		c.arity(name, args, 1, 1)
		return c.index(c.typed(args[0], listKind), constant(map[string]int64{"first": 0, "last": -1}[name], numberType))
	case "hasPrefix", "hasSuffix":
		c.arity(name, args, 2, 2)
		test := map[string]string{"hasPrefix": "startsWith", "hasSuffix": "endsWith"}[name]
		return textTest(textTests[test], c.typed(args[0], stringKind), c.typed(args[1], stringKind))
	case "date":
		if len(args) == 3 {
			c.zone(c.typed(args[2], stringKind))
		}
	}
	if _, isLoop := loops[name]; isLoop {
		return c.loop(name, args)
	}
	fn, bounded := builtins[name]
	if !bounded {
		c.fail("%s could run long, and is not allowed in a policy", name)
	}
	if fn.run == nil {
		fn.run = fromExpr(name)
	}
	return c.apply(name, fn, args)
}

func (c *compiler) apply(name string, fn function, trees []ast.Node) *node {
	most := len(fn.params)
	if fn.variadic {
		most = maxNodes
	}
	c.arity(name, trees, len(fn.params)-fn.optional, most)
	param := func(i int) kind { return fn.params[min(i, len(fn.params)-1)] }
	args := make([]*node, len(trees))
	for i, tree := range trees {
		args[i] = c.typed(tree, param(i))
	}
	if readsHexAsDecimal(name, args[0]) {
		return c.refuseOnSaving(fn.result, "%s would read the hex digits of a claim as decimal; compare the claim with the values that you allow", name)
	}
	if fn.keepsElements {
		fn.result = listOf(args[0].typ.element())
	}
	return &node{typ: fn.result, eval: func(f *frame) (any, error) {
		values, err := evalAll(f, args)
		if err != nil {
			return nil, err
		}
		for i, v := range values {
			if k := kindOf(v); param(i) != anyKind && k != param(i) {
				return nil, fmt.Errorf("%s: %s is %v, not %v", name, args[i].describe(), k, param(i))
			}
		}
		if err := weigh(f, values); err != nil {
			return nil, err
		}
		if fn.cost != nil {
			if err := f.spend(fn.cost(values)); err != nil {
				return nil, err
			}
		}
		result, err := fn.run(f, values)
		if err == nil {
			result, err = plain(f, result)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		return result, weigh(f, result)
	}}
}

// readsHexAsDecimal reports whether a function would turn hex text into the wrong number.
// int("0000000000030000") is 30000, so a test of its bits would give a wrong answer.
func readsHexAsDecimal(function string, argument *node) bool {
	parsesNumbers := function == "int" || function == "float" || function == "fromJSON"
	return parsesNumbers && argument.sources.has(fromHex) && argument.typ.canBe(stringKind)
}

// fromExpr returns expr's own code for a function.
func fromExpr(name string) func(*frame, []any) (any, error) {
	fn := builtin.Builtins[builtin.Index[name]]
	reckons := builtins[name].result.kind == numberKind && name != "len" && name != "float"
	rounds := name == "ceil" || name == "floor" || name == "round"
	return func(_ *frame, args []any) (result any, err error) {
		if _, isFloat := args[0].(float64); rounds && !isFloat {
			return args[0], nil // expr would make it a float, and lose its last digits
		}
		defer func() {
			if r := recover(); r != nil { // expr reports bad arguments so
				result, err = nil, fmt.Errorf("%.200v", r)
			}
		}()
		if args, err = forExpr(args, reckons); err != nil {
			return nil, err
		}
		switch {
		case fn.Fast != nil:
			return fn.Fast(args[0]), nil
		case fn.Safe != nil:
			result, _, err = fn.Safe(32*statementSteps, args...)
			return result, err
		default:
			return fn.Func(args...)
		}
	}
}

// forExpr gives whole numbers the type that expr expects. Where it reckons, it
// would wrap a larger one around.
func forExpr(values []any, reckons bool) ([]any, error) {
	converted := slices.Clone(values)
	for i, v := range values {
		var err error
		switch v := v.(type) {
		case int64:
			converted[i] = int(v)
		case uint64, nil:
			if reckons {
				err = errors.New("a number is null or too large")
			}
		case []any:
			converted[i], err = forExpr(v, reckons)
		}
		if err != nil {
			return nil, err
		}
	}
	return converted, nil
}

func toInt(_ *frame, args []any) (any, error) {
	v := args[0]
	if text, ok := v.(string); ok {
		if n, err := strictjson.ParseNumber(text); err == nil && !strings.ContainsAny(text, ".eE") {
			return n, nil
		}
		return nil, fmt.Errorf("%.32q is not a whole number", text)
	}
	if kindOf(v) != numberKind {
		return nil, fmt.Errorf("%v is not a number", kindOf(v))
	}
	n, _ := exactly(v).Int(nil)
	return fromBig(n)
}

func absolute(f *frame, args []any) (any, error) {
	if exactly(args[0]).Sign() < 0 {
		return calculateNumbers(f, "-", int64(0), args[0])
	}
	return args[0], nil
}

func fromJSON(f *frame, args []any) (v any, err error) {
	text := args[0].(string)
	if err := f.spend(len(text) / 4); err != nil {
		return nil, err
	}
	err = strictjson.Unmarshal([]byte(text), &v)
	return v, err
}

func members(part func(name string, v any) any) func(*frame, []any) (any, error) {
	return func(f *frame, args []any) (any, error) {
		object := args[0].(map[string]any)
		names, err := sortedNames(f, object)
		list := make([]any, len(names))
		for i, name := range names {
			list[i] = part(name, object[name])
		}
		return list, err
	}
}

func unique(f *frame, args []any) (any, error) {
	kept := []any{}
	for _, element := range args[0].([]any) {
		seen, err := contains(f, element, kept)
		if err != nil {
			return nil, err
		}
		if !seen {
			kept = append(kept, element)
		}
	}
	return kept, nil
}

func sortList(f *frame, args []any) (any, error) {
	list := args[0].([]any)
	return sortByKeys(f, list, list, args[1:])
}

// sortByKeys sorts a list by another of the same length, in the direction given, if one is.
func sortByKeys(f *frame, list, keys, direction []any) (any, error) {
	sign := 1
	if len(direction) > 0 {
		name, _ := direction[0].(string)
		if sign = map[string]int{"asc": 1, "desc": -1}[name]; sign == 0 {
			return nil, errors.New(`the order must be "asc" or "desc"`)
		}
	}
	positions := make([]int, len(list))
	for i := range positions {
		positions[i] = i
	}
	var err error
	slices.SortStableFunc(positions, func(i, j int) int {
		a, errA := plain(f, keys[i])
		b, errB := plain(f, keys[j])
		if err = cmp.Or(err, errA, errB, f.spend(1)); err != nil {
			return 0
		}
		var o int
		o, err = order(f, a, b)
		return sign * o
	})
	sorted := make([]any, len(list))
	for i, position := range positions {
		sorted[i] = list[position]
	}
	return sorted, err
}
