package policyengine

import (
	"fmt"
	"strings"

	"github.com/expr-lang/expr/ast"
)

// This file says which of expr's built-in functions a policy may call, and compiles the calls.

// A function takes values and gives one.
type function struct {
	params []kind
	// optional is how many of the last params may be left out.
	optional int
	// variadic is set if the last param may repeat.
	variadic bool
	result   typ
	// keepsElements is set, in place of result, if the result is a list of the first argument's elements.
	keepsElements bool
	// cost is the work beyond reading the arguments, in steps.
	cost func(args []any) int
	// run replaces expr's own code where that is inexact or depends on the order of a map.
	run runFunc
}

type runFunc func(f *frame, args []any) (any, error)

// param returns the kind that an argument must have.
func (fn function) param(i int) kind {
	return fn.params[min(i, len(fn.params)-1)]
}

// The parameter lists that several functions share.
var (
	oneValue   = []kind{anyKind}
	oneString  = []kind{stringKind}
	twoStrings = []kind{stringKind, stringKind}
	oneNumber  = []kind{numberKind}
	twoNumbers = []kind{numberKind, numberKind}
	oneList    = []kind{listKind}
	oneObject  = []kind{mapKind}
)

// builtins are those of expr's functions that are bounded, and take no predicate. loops has the others.
var builtins = map[string]function{
	// Conversions.
	"type":       {params: oneValue, result: stringType},
	"string":     {params: oneValue, result: stringType},
	"int":        {params: oneValue, result: numberType, run: toInt},
	"float":      {params: oneValue, result: numberType},
	"toJSON":     {params: oneValue, result: stringType},
	"fromJSON":   {params: oneString, result: anyType, run: fromJSON},
	"toBase64":   {params: oneString, result: stringType},
	"fromBase64": {params: oneString, result: stringType},
	"duration":   {params: oneString, result: durationType},
	"date":       {params: []kind{stringKind, stringKind, stringKind}, optional: 2, result: timeType},

	// Strings.
	"upper":       {params: oneString, result: stringType},
	"lower":       {params: oneString, result: stringType},
	"trim":        {params: twoStrings, optional: 1, result: stringType, cost: productCost(0, 1)},
	"trimPrefix":  {params: twoStrings, result: stringType},
	"trimSuffix":  {params: twoStrings, result: stringType},
	"indexOf":     {params: twoStrings, result: numberType},
	"lastIndexOf": {params: twoStrings, result: numberType},
	"split":       {params: []kind{stringKind, stringKind, numberKind}, optional: 1, result: listOf(stringType)},
	"splitAfter":  {params: []kind{stringKind, stringKind, numberKind}, optional: 1, result: listOf(stringType)},
	"join":        {params: []kind{listKind, stringKind}, optional: 1, result: stringType, cost: productCost(0, 1)},
	"replace": {
		params:   []kind{stringKind, stringKind, stringKind, numberKind},
		optional: 1,
		result:   stringType,
		cost:     productCost(0, 2),
	},

	// Numbers.
	"abs":     {params: oneNumber, result: numberType, run: absolute},
	"ceil":    {params: oneNumber, result: numberType},
	"floor":   {params: oneNumber, result: numberType},
	"round":   {params: oneNumber, result: numberType},
	"log2":    {params: oneNumber, result: numberType},
	"bitnot":  {params: oneNumber, result: numberType},
	"bitand":  {params: twoNumbers, result: numberType},
	"bitor":   {params: twoNumbers, result: numberType},
	"bitxor":  {params: twoNumbers, result: numberType},
	"bitnand": {params: twoNumbers, result: numberType},
	"bitshl":  {params: twoNumbers, result: numberType},
	"bitshr":  {params: twoNumbers, result: numberType},
	"bitushr": {params: twoNumbers, result: numberType},
	"max":     {params: oneValue, variadic: true, result: numberType},
	"min":     {params: oneValue, variadic: true, result: numberType},
	"mean":    {params: oneValue, variadic: true, result: numberType},
	"median":  {params: oneValue, variadic: true, result: numberType},

	// Lists.
	"len":     {params: oneValue, result: numberType},
	"take":    {params: []kind{listKind, numberKind}, keepsElements: true},
	"reverse": {params: oneList, keepsElements: true},
	"sort":    {params: []kind{listKind, stringKind}, optional: 1, keepsElements: true, run: sortList},
	"uniq":    {params: oneList, keepsElements: true, run: unique},
	"concat":  {params: oneList, variadic: true, result: listOf(anyType)},
	"flatten": {params: oneList, result: listOf(anyType)},

	// Objects.
	"merge":     {params: oneObject, variadic: true, result: mapOf(anyType)},
	"keys":      {params: oneObject, result: listOf(stringType), run: objectKeys},
	"values":    {params: oneObject, result: listOf(anyType), run: objectValues},
	"toPairs":   {params: oneObject, result: listOf(anyType), run: objectPairs},
	"fromPairs": {params: oneList, result: mapOf(anyType)},
}

// productCost is the cost of a function that may go through argument j for each part of argument i.
func productCost(i, j int) func(args []any) int {
	length := func(v any) int {
		s, _ := v.(string)
		list, _ := v.([]any)
		return len(s) + len(list) + 1
	}
	return func(args []any) int {
		if j >= len(args) {
			return 0
		}
		return length(args[i]) * length(args[j]) / bytesPerStep
	}
}

// builtin compiles a call of a function that expr's parser knows.
func (c *compiler) builtin(name string, args []ast.Node) (*node, error) {
	switch name {
	case "now":
		if err := c.checkArity(name, args, 0, 0); err != nil {
			return nil, err
		}
		return c.requestTime()
	case "timezone":
		return c.timezone(args)
	case "get":
		if err := c.checkArity(name, args, 2, 2); err != nil {
			return nil, err
		}
		return c.access(args[0], args[1])
	case "first":
		return c.elementAt(name, args, 0)
	case "last":
		return c.elementAt(name, args, -1)
	case "hasPrefix":
		return c.textFunction(name, args, strings.HasPrefix)
	case "hasSuffix":
		return c.textFunction(name, args, strings.HasSuffix)
	case "date":
		if err := c.checkDateZone(args); err != nil {
			return nil, err
		}
	}
	if _, isLoop := loops[name]; isLoop {
		return c.loop(name, args)
	}
	// This also refuses any function that a later version of expr adds.
	fn, isBounded := builtins[name]
	if !isBounded {
		return nil, c.errorf("%s could run long, and is not allowed in a policy", name)
	}
	if fn.run == nil {
		fn.run = exprImplementation(name, fn.result)
	}
	return c.apply(name, fn, args)
}

// elementAt compiles first or last, whose result is absent for an empty list.
func (c *compiler) elementAt(name string, args []ast.Node, position int64) (*node, error) {
	if err := c.checkArity(name, args, 1, 1); err != nil {
		return nil, err
	}
	list, err := c.typed(args[0], listKind)
	if err != nil {
		return nil, err
	}
	return c.index(list, constant(position, numberType))
}

func (c *compiler) textFunction(name string, args []ast.Node, test func(s, part string) bool) (*node, error) {
	text, part, err := c.twoStringArguments(name, args)
	if err != nil {
		return nil, err
	}
	return textTest(test, text, part), nil
}

// apply compiles a call of a function or a method.
func (c *compiler) apply(name string, fn function, trees []ast.Node) (*node, error) {
	args, err := c.arguments(name, fn, trees)
	if err != nil {
		return nil, err
	}
	if readsHexAsDecimal(name, args[0]) {
		return c.refuseUnlessStored(fn.result, fmt.Errorf("%s would read the hex digits of a claim as decimal; "+
			"compare the claim with the values that you allow", name))
	}
	result := fn.result
	if fn.keepsElements {
		result = listOf(args[0].typ.element())
	}
	return &node{typ: result, eval: func(f *frame) (any, error) { return fn.call(f, name, args) }}, nil
}

func (c *compiler) arguments(name string, fn function, trees []ast.Node) ([]*node, error) {
	maxArgs := len(fn.params)
	if fn.variadic {
		maxArgs = maxNodes
	}
	if err := c.checkArity(name, trees, len(fn.params)-fn.optional, maxArgs); err != nil {
		return nil, err
	}
	args := make([]*node, len(trees))
	for i, tree := range trees {
		arg, err := c.typed(tree, fn.param(i))
		if err != nil {
			return nil, err
		}
		args[i] = arg
	}
	return args, nil
}

// readsHexAsDecimal reports whether a function would turn hex text into the wrong number.
// int("0000000000030000") is 30000, so a test of its bits would give a wrong answer.
func readsHexAsDecimal(function string, argument *node) bool {
	parsesNumbers := function == "int" || function == "float" || function == "fromJSON"
	return parsesNumbers && argument.sources.has(fromHex) && argument.typ.canBe(stringKind)
}

// call evaluates the arguments, checks their kinds, charges for the work, and runs the function.
func (fn function) call(f *frame, name string, args []*node) (any, error) {
	values, err := evalAll(f, args)
	if err != nil {
		return nil, err
	}
	for i, v := range values {
		want := fn.param(i)
		if want != anyKind && kindOf(v) != want {
			return nil, fmt.Errorf("%s: %s is %v, not %v", name, args[i].describe(), kindOf(v), want)
		}
	}
	if err := f.spendReading(values); err != nil {
		return nil, err
	}
	if fn.cost != nil {
		if err := f.spend(fn.cost(values)); err != nil {
			return nil, err
		}
	}
	result, err := fn.run(f, values)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	result, err = normalize(f, result)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return result, f.spendReading(result)
}
