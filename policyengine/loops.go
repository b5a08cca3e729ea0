package policyengine

import (
	"errors"
	"slices"

	"github.com/expr-lang/expr/ast"
)

const maxLoopDepth = 2

// A walk is one run of a function that takes a predicate.
type walk struct {
	*frame

	list  []any
	extra []any                             // the argument after the predicate, if any
	visit func(i int, acc any) (any, error) // evaluates the predicate on list[i]
}

// A loop describes such a function.
type loop struct {
	body   kind
	result func(elem, body typ) typ
	run    func(w walk) (any, error)
}

func gives(t typ) func(_, _ typ) typ { return func(_, _ typ) typ { return t } }
func givesElement(elem, _ typ) typ   { return elem }
func givesElements(elem, _ typ) typ  { return listOf(elem) }

var loops = map[string]loop{
	"any":           {boolKind, gives(boolType), counting(true, 1, func(n int) any { return n == 1 })},
	"none":          {boolKind, gives(boolType), counting(true, 1, func(n int) any { return n == 0 })},
	"all":           {boolKind, gives(boolType), counting(false, 1, func(n int) any { return n == 0 })},
	"one":           {boolKind, gives(boolType), counting(true, 2, func(n int) any { return n == 1 })},
	"count":         {boolKind, gives(numberType), counting(true, -1, func(n int) any { return int64(n) })},
	"find":          {boolKind, givesElement, finding(false, true)},
	"findLast":      {boolKind, givesElement, finding(true, true)},
	"findIndex":     {boolKind, gives(numberType), finding(false, false)},
	"findLastIndex": {boolKind, gives(numberType), finding(true, false)},
	"filter":        {boolKind, givesElements, walk.filter},
	"map":           {anyKind, func(_, body typ) typ { return listOf(body) }, func(w walk) (any, error) { return w.each() }},
	"sum":           {numberKind, gives(numberType), walk.sum},
	"groupBy":       {stringKind, func(elem, _ typ) typ { return mapOf(listOf(elem)) }, walk.groupBy},
	"sortBy":        {anyKind, givesElements, walk.sortBy},
	"reduce":        {anyKind, gives(anyType), walk.reduce},
}

func (c *compiler) loop(name string, args []ast.Node) *node {
	l, list := loops[name], c.typed(args[0], listKind)
	extra, _ := c.elements(args[min(2, len(args)):])
	if c.loops++; c.loops > maxLoopDepth {
		c.fail("loops nested more than twice could run long")
	}
	defer func(outer int) { c.scope, c.loops = c.scope[:outer], c.loops-1 }(len(c.scope))
	element := node{typ: list.typ.element(), optional: true, sources: list.sources}
	if list.constant {
		element.literals = literalsOf(list)
	}
	elementSlot := c.declare("#", element)
	indexSlot := c.declare("#index", node{typ: numberType, sources: list.sources})
	accSlot := indexSlot
	if name == "reduce" {
		accSlot = c.declare("#acc", node{optional: true, sources: allSources &^ fromHex})
	}

	var predicate ast.Node = &ast.PointerNode{} // count and sum take the elements themselves
	if len(args) > 1 {
		predicate = args[1].(*ast.PredicateNode).Node
	}
	size := c.nodes
	body := c.typed(predicate, l.body)
	size = c.nodes - size

	n := &node{typ: l.result(list.typ.element(), body.typ), optional: true}
	switch name {
	case "any", "one":
		n.ifTrue = body.ifTrue
	case "none":
		n.ifFalse = body.ifTrue
	case "all":
		n.ifFalse = body.ifFalse
	}
	n.eval = func(f *frame) (v any, err error) {
		w := walk{frame: f}
		if w.list, err = evalAs[[]any](f, list); err != nil {
			return nil, err
		}
		if w.extra, err = evalAll(f, extra); err != nil {
			return nil, err
		}
		w.visit = func(i int, acc any) (any, error) {
			if err := f.spend(size); err != nil {
				return nil, err
			}
			f.set(accSlot, acc)
			f.set(elementSlot, w.list[i])
			f.set(indexSlot, int64(i))
			v, err := body.eval(f)
			if err == nil && l.body != anyKind && kindOf(v) != l.body {
				err = errors.New("the predicate of " + name + " gives " + kindOf(v).String() + ", not " + l.body.String())
			}
			return v, err
		}
		return l.run(w)
	}
	return n
}

// counting counts the elements for which the predicate is want, and stops at enough of them.
func counting(want bool, enough int, verdict func(n int) any) func(walk) (any, error) {
	return func(w walk) (any, error) {
		n := 0
		for i := 0; i < len(w.list) && n != enough; i++ {
			v, err := w.visit(i, nil)
			if err != nil {
				return nil, err
			}
			if v == want {
				n++
			}
		}
		return verdict(n), nil
	}
}

// finding gives an element or its index, and is absent if the predicate holds for none.
func finding(backwards, element bool) func(walk) (any, error) {
	return func(w walk) (any, error) {
		elements := slices.All(w.list)
		if backwards {
			elements = slices.Backward(w.list)
		}
		for i, v := range elements {
			switch holds, err := w.visit(i, nil); {
			case err != nil:
				return nil, err
			case holds == true && element:
				return v, nil
			case holds == true:
				return int64(i), nil
			}
		}
		return nil, nil
	}
}

// each returns the predicate's value for every element.
func (w walk) each() ([]any, error) {
	var values []any
	for i := range w.list {
		v, err := w.visit(i, nil)
		if err != nil {
			return nil, err
		}
		values = append(values, v)
	}
	return values, nil
}

func (w walk) filter() (any, error) {
	verdicts, err := w.each()
	var kept []any
	for i, holds := range verdicts {
		if holds == true {
			kept = append(kept, w.list[i])
		}
	}
	return kept, err
}

func (w walk) sum() (any, error) {
	terms, err := w.each()
	var total any = int64(0)
	for i := 0; i < len(terms) && err == nil; i++ {
		total, err = calculateNumbers(w.frame, "+", total, terms[i])
	}
	return total, err
}

func (w walk) groupBy() (any, error) {
	names, err := w.each()
	if err == nil {
		err = weigh(w.frame, names)
	}
	if err != nil {
		return nil, err
	}
	grouped := map[string]any{}
	for i, name := range names {
		group, _ := grouped[name.(string)].([]any)
		grouped[name.(string)] = append(group, w.list[i])
	}
	return grouped, nil
}

func (w walk) sortBy() (any, error) {
	keys, err := w.each()
	if err != nil {
		return nil, err
	}
	return sortByKeys(w.frame, w.list, keys, w.extra)
}

func (w walk) reduce() (acc any, err error) {
	i := 0
	if len(w.extra) > 0 {
		acc = w.extra[0]
	} else if len(w.list) > 0 {
		acc, i = w.list[0], 1
	}
	for ; i < len(w.list) && err == nil; i++ {
		acc, err = w.visit(i, acc)
	}
	return acc, err
}
