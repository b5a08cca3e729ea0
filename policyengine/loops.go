package policyengine

import (
	"fmt"
	"iter"
	"slices"

	"github.com/expr-lang/expr/ast"
)

// This file compiles the functions that evaluate a predicate for each element of a list, such as all and filter.

const maxLoopDepth = 2

// A loop describes such a function.
type loop struct {
	// body is the kind that the predicate must give.
	body   kind
	result func(elem, body typ) typ
	run    func(loopRun) (any, error)
}

var loops = map[string]loop{
	"any":           {body: boolKind, result: returnsType(boolType), run: loopRun.any},
	"none":          {body: boolKind, result: returnsType(boolType), run: loopRun.none},
	"all":           {body: boolKind, result: returnsType(boolType), run: loopRun.all},
	"one":           {body: boolKind, result: returnsType(boolType), run: loopRun.one},
	"count":         {body: boolKind, result: returnsType(numberType), run: loopRun.count},
	"find":          {body: boolKind, result: returnsElement, run: loopRun.find},
	"findLast":      {body: boolKind, result: returnsElement, run: loopRun.findLast},
	"findIndex":     {body: boolKind, result: returnsType(numberType), run: loopRun.findIndex},
	"findLastIndex": {body: boolKind, result: returnsType(numberType), run: loopRun.findLastIndex},
	"filter":        {body: boolKind, result: returnsElements, run: loopRun.filter},
	"map":           {body: anyKind, result: returnsMapped, run: loopRun.mapped},
	"sum":           {body: numberKind, result: returnsType(numberType), run: loopRun.sum},
	"groupBy":       {body: stringKind, result: returnsGroups, run: loopRun.groupBy},
	"sortBy":        {body: anyKind, result: returnsElements, run: loopRun.sortBy},
	"reduce":        {body: anyKind, result: returnsType(anyType), run: loopRun.reduce},
}

func returnsType(t typ) func(_, _ typ) typ { return func(_, _ typ) typ { return t } }
func returnsElement(elem, _ typ) typ       { return elem }
func returnsElements(elem, _ typ) typ      { return listOf(elem) }
func returnsMapped(_, body typ) typ        { return listOf(body) }
func returnsGroups(elem, _ typ) typ        { return mapOf(listOf(elem)) }

// loop compiles name(list, predicate, extra). The parser has checked the number of arguments.
func (c *compiler) loop(name string, args []ast.Node) (*node, error) {
	l := loops[name]
	list, err := c.typed(args[0], listKind)
	if err != nil {
		return nil, err
	}
	extra, _, err := c.elements(args[min(2, len(args)):])
	if err != nil {
		return nil, err
	}
	p, err := c.predicate(name, list, args)
	if err != nil {
		return nil, err
	}
	n := &node{typ: l.result(list.typ.element(), p.body.typ), optional: true}
	// Only a result that takes at least one element guarantees anything: all() is true of an empty list.
	switch name {
	case "any", "one":
		n.ifTrue = p.body.ifTrue
	case "none":
		n.ifFalse = p.body.ifTrue
	case "all":
		n.ifFalse = p.body.ifFalse
	}
	n.eval = func(f *frame) (any, error) {
		elements, err := evalAs[[]any](f, list)
		if err != nil {
			return nil, err
		}
		extraValues, err := evalAll(f, extra)
		if err != nil {
			return nil, err
		}
		return l.run(loopRun{frame: f, predicate: p, list: elements, extra: extraValues})
	}
	return n, nil
}

// A predicate is the compiled body of a loop.
type predicate struct {
	loopName string
	body     *node
	kind     kind
	// steps is the cost of one evaluation: the number of nodes in body.
	steps int
	// The slots of the variables #, #index and #acc. Only reduce has the last.
	elementSlot, indexSlot, accSlot int
	hasAcc                          bool
}

// predicate compiles the second of a loop's arguments, with the loop's variables in scope.
func (c *compiler) predicate(name string, list *node, args []ast.Node) (*predicate, error) {
	c.loopDepth++
	defer func() { c.loopDepth-- }()
	if c.loopDepth > maxLoopDepth {
		return nil, c.errorf("loops nested more than twice could run long")
	}
	defer c.closeScope(len(c.scope))

	p := &predicate{loopName: name, kind: loops[name].body, hasAcc: name == "reduce"}
	element := node{typ: list.typ.element(), optional: true, sources: list.sources}
	if list.constant {
		element.literals = literalsOf(list)
	}
	p.elementSlot = c.declare("#", element)
	p.indexSlot = c.declare("#index", node{typ: numberType, sources: list.sources})
	if p.hasAcc {
		// It may depend on anything that the body reads, which is not known yet.
		p.accSlot = c.declare("#acc", node{optional: true, sources: allSources &^ fromHex})
	}

	var tree ast.Node = &ast.PointerNode{} // without a predicate, count and sum take the elements themselves
	if len(args) > 1 {
		given, isPredicate := args[1].(*ast.PredicateNode)
		if !isPredicate {
			return nil, c.unsupported()
		}
		tree = given.Node
	}
	nodesBefore := c.nodes
	body, err := c.typed(tree, p.kind)
	if err != nil {
		return nil, err
	}
	p.body = body
	p.steps = c.nodes - nodesBefore
	return p, nil
}

// A loopRun is one evaluation of a loop.
type loopRun struct {
	frame     *frame
	predicate *predicate
	list      []any
	// extra has the argument after the predicate, if there is one.
	extra []any
}

// visit evaluates the predicate on one element. acc is for reduce.
func (r loopRun) visit(i int, acc any) (any, error) {
	p := r.predicate
	if err := r.frame.spend(p.steps); err != nil {
		return nil, err
	}
	r.frame.setSlot(p.elementSlot, r.list[i])
	r.frame.setSlot(p.indexSlot, int64(i))
	if p.hasAcc {
		r.frame.setSlot(p.accSlot, acc)
	}
	v, err := p.body.eval(r.frame)
	if err != nil {
		return nil, err
	}
	if p.kind != anyKind && kindOf(v) != p.kind {
		return nil, fmt.Errorf("the predicate of %s gives %v, not %v", p.loopName, kindOf(v), p.kind)
	}
	return v, nil
}

// countUpTo counts the elements for which the predicate gives want, and stops at limit.
func (r loopRun) countUpTo(limit int, want bool) (int, error) {
	count := 0
	for i := 0; i < len(r.list) && count < limit; i++ {
		v, err := r.visit(i, nil)
		if err != nil {
			return 0, err
		}
		if v == want {
			count++
		}
	}
	return count, nil
}

func (r loopRun) any() (any, error) {
	matches, err := r.countUpTo(1, true)
	return matches == 1, err
}

func (r loopRun) none() (any, error) {
	matches, err := r.countUpTo(1, true)
	return matches == 0, err
}

func (r loopRun) all() (any, error) {
	mismatches, err := r.countUpTo(1, false)
	return mismatches == 0, err
}

func (r loopRun) one() (any, error) {
	matches, err := r.countUpTo(2, true)
	return matches == 1, err
}

func (r loopRun) count() (any, error) {
	matches, err := r.countUpTo(len(r.list), true)
	return int64(matches), err
}

// firstMatch returns the index of the first element, in the order given, of which the predicate is true.
// If there is none the result is absent, and so is that of the four functions below.
func (r loopRun) firstMatch(order iter.Seq2[int, any]) (any, error) {
	for i := range order {
		v, err := r.visit(i, nil)
		if err != nil {
			return nil, err
		}
		if v == true {
			return int64(i), nil
		}
	}
	return nil, nil
}

func (r loopRun) findIndex() (any, error) {
	return r.firstMatch(slices.All(r.list))
}

func (r loopRun) findLastIndex() (any, error) {
	return r.firstMatch(slices.Backward(r.list))
}

func (r loopRun) find() (any, error) {
	index, err := r.findIndex()
	if index == nil {
		return nil, err
	}
	return r.list[index.(int64)], nil
}

func (r loopRun) findLast() (any, error) {
	index, err := r.findLastIndex()
	if index == nil {
		return nil, err
	}
	return r.list[index.(int64)], nil
}

// visitAll returns the predicate's value for every element.
func (r loopRun) visitAll() ([]any, error) {
	var values []any
	for i := range r.list {
		v, err := r.visit(i, nil)
		if err != nil {
			return nil, err
		}
		values = append(values, v)
	}
	return values, nil
}

func (r loopRun) mapped() (any, error) {
	return r.visitAll()
}

func (r loopRun) filter() (any, error) {
	results, err := r.visitAll()
	if err != nil {
		return nil, err
	}
	var kept []any
	for i, result := range results {
		if result == true {
			kept = append(kept, r.list[i])
		}
	}
	return kept, nil
}

func (r loopRun) sum() (any, error) {
	terms, err := r.visitAll()
	if err != nil {
		return nil, err
	}
	var total any = int64(0)
	for _, term := range terms {
		total, err = calculateNumbers(r.frame, "+", total, term)
		if err != nil {
			return nil, err
		}
	}
	return total, nil
}

func (r loopRun) groupBy() (any, error) {
	keys, err := r.visitAll()
	if err != nil {
		return nil, err
	}
	if err := r.frame.spendReading(keys); err != nil {
		return nil, err
	}
	grouped := map[string]any{}
	for i, key := range keys {
		name := key.(string)
		group, _ := grouped[name].([]any)
		grouped[name] = append(group, r.list[i])
	}
	return grouped, nil
}

func (r loopRun) sortBy() (any, error) {
	keys, err := r.visitAll()
	if err != nil {
		return nil, err
	}
	return sortByKeys(r.frame, r.list, keys, r.extra)
}

// reduce starts from its extra argument, or else from the first element. With neither it is absent.
func (r loopRun) reduce() (any, error) {
	var acc any
	first := 0
	if len(r.extra) > 0 {
		acc = r.extra[0]
	} else if len(r.list) > 0 {
		acc = r.list[0]
		first = 1
	}
	for i := first; i < len(r.list); i++ {
		next, err := r.visit(i, acc)
		if err != nil {
			return nil, err
		}
		acc = next
	}
	return acc, nil
}
