package policyengine

import (
	"errors"
	"fmt"

	"github.com/expr-lang/expr/ast"
)

// This file compiles lists, objects and slices.

func (c *compiler) list(tree *ast.ArrayNode) (*node, error) {
	elements, elem, err := c.elements(tree.Nodes)
	if err != nil {
		return nil, err
	}
	return &node{typ: listOf(elem), eval: func(f *frame) (any, error) { return evalAll(f, elements) }}, nil
}

// elements compiles some values, and also returns the type that they have in common.
func (c *compiler) elements(trees []ast.Node) ([]*node, typ, error) {
	var nodes []*node
	var common typ
	for i, tree := range trees {
		n, err := c.value(tree)
		if err != nil {
			return nil, typ{}, err
		}
		nodes = append(nodes, n)
		if i == 0 {
			common = n.typ
		} else {
			common = commonType(common, n.typ)
		}
	}
	return nodes, common, nil
}

func (c *compiler) object(tree *ast.MapNode) (*node, error) {
	var keys []*node
	var valueTrees []ast.Node
	for _, entry := range tree.Pairs {
		pair, isPair := entry.(*ast.PairNode)
		if !isPair {
			return nil, c.unsupported()
		}
		key, err := c.typed(pair.Key, stringKind)
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
		valueTrees = append(valueTrees, pair.Value)
	}
	values, elem, err := c.elements(valueTrees)
	if err != nil {
		return nil, err
	}
	return &node{typ: mapOf(elem), eval: func(f *frame) (any, error) { return evalObject(f, keys, values) }}, nil
}

func evalObject(f *frame, keys, values []*node) (any, error) {
	object := make(map[string]any, len(keys))
	for i, key := range keys {
		name, err := evalAs[string](f, key)
		if err != nil {
			return nil, err
		}
		if err := f.spendText(len(name)); err != nil {
			return nil, err
		}
		if _, isDuplicate := object[name]; isDuplicate {
			return nil, errors.New("an object has the same key twice")
		}
		object[name], err = values[i].eval(f)
		if err != nil {
			return nil, err
		}
	}
	return object, nil
}

// slice compiles subject[from:to].
func (c *compiler) slice(tree *ast.SliceNode) (*node, error) {
	const beyondAnyLength = 1 << 62
	subject, err := c.value(tree.Node)
	if err != nil {
		return nil, err
	}
	if !subject.typ.canBe(listKind) && !subject.typ.canBe(stringKind) {
		return nil, c.errorf("%s is %v, and cannot be sliced", subject.describe(), subject.typ.kind)
	}
	from, err := c.sliceBound(tree.From, 0)
	if err != nil {
		return nil, err
	}
	to, err := c.sliceBound(tree.To, beyondAnyLength)
	if err != nil {
		return nil, err
	}
	return &node{
		typ:  typ{kind: subject.typ.kind, elem: subject.typ.elem},
		eval: func(f *frame) (any, error) { return evalSlice(f, subject, from, to) },
	}, nil
}

func (c *compiler) sliceBound(tree ast.Node, ifLeftOut int64) (*node, error) {
	if tree == nil {
		return constant(ifLeftOut, numberType), nil
	}
	return c.typed(tree, numberKind)
}

func evalSlice(f *frame, subject, fromNode, toNode *node) (any, error) {
	// All operands are evaluated before an error is returned, so that an explanation shows each value.
	v, subjectErr := subject.eval(f)
	from, fromErr := evalAs[int64](f, fromNode)
	to, toErr := evalAs[int64](f, toNode)
	if subjectErr != nil {
		return nil, subjectErr
	}
	if fromErr != nil {
		return nil, fromErr
	}
	if toErr != nil {
		return nil, toErr
	}
	switch v := v.(type) {
	case string:
		start, end := clampBounds(from, to, len(v))
		return v[start:end], nil
	case []any:
		start, end := clampBounds(from, to, len(v))
		return v[start:end:end], nil // without spare capacity, so that no append can write into the input
	default:
		return nil, fmt.Errorf("%v cannot be sliced", kindOf(v))
	}
}

// clampBounds fits a slice's bounds, which count from the end if negative, to a length.
func clampBounds(from, to int64, length int) (start, end int) {
	clamp := func(i int64) int {
		if i < 0 {
			i += int64(length)
		}
		return int(min(max(i, 0), int64(length)))
	}
	end = clamp(to)
	return min(clamp(from), end), end
}
