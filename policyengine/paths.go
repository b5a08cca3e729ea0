package policyengine

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/expr-lang/expr/ast"
)

// child compiles parent.name. The zero node is the group of the roots.
func (c *compiler) child(parent *node, name string) *node {
	if parent.eval != nil {
		return c.index(parent, constant(name, stringType))
	}
	if !slices.Contains(groups[parent.path], name) {
		c.fail("%s", unknownName(parent.path, name))
	}
	path := join(parent.path, name)
	f, isField := fields[path]
	if !isField {
		return &node{path: path}
	}
	from := sourcesOf(path, f)
	c.read(from)
	n := &node{eval: reader(path, from, f.get), typ: f.typ, optional: true, path: path, field: path}
	if from.has(fromSignIn) {
		n.ifTrue = signedIn
	}
	if from.has(fromPrincipal) {
		c.principalReads = append(c.principalReads, n)
	}
	return n
}

func (c *compiler) access(of, property ast.Node) *node {
	parent, key := c.compile(of), c.value(property)
	if parent.eval != nil {
		return c.index(parent, key)
	}
	name, ok := key.value.(string)
	if !ok {
		c.fail("the fields of %s must be named outright", parent.path)
	}
	return c.child(parent, name)
}

// index compiles parent[key]. Below an absent value everything is absent.
func (c *compiler) index(parent, key *node) *node {
	if wants, indexable := map[kind]kind{anyKind: anyKind, mapKind: stringKind, listKind: numberKind}[parent.typ.kind]; !indexable {
		c.fail("%s is %v, and has no members", parent.describe(), parent.typ.kind)
	} else if !key.typ.canBe(wants) {
		c.fail("%s is %v, and its index must be %v", parent.describe(), parent.typ.kind, wants)
	}
	n := &node{typ: parent.typ.element(), optional: true}
	if name, named := key.value.(string); parent.path != "" && named {
		n.path = join(parent.path, name)
	} else if parent.path != "" {
		n.path = fmt.Sprintf("%s[%v]", parent.path, cmp.Or(key.value, any(key.describe())))
	}
	// A statement that reads one attribute does not depend on the others.
	if last := len(c.principalReads) - 1; last >= 0 && c.principalReads[last] == parent && key.constant {
		c.principalReads[last] = n
	}
	if key.typ.spelling != nil {
		parent = c.respell(c.require(parent), key.typ, true)
	}
	n.eval = func(f *frame) (any, error) {
		container, err := parent.eval(f)
		if err != nil {
			return nil, err
		}
		k, err := key.eval(f)
		if err != nil || container == nil {
			return nil, err
		}
		return element(f, container, k)
	}
	return n
}

// element returns container[key], or nil.
func element(f *frame, container, key any) (any, error) {
	name, byName := key.(string)
	if err := f.spendText(len(name)); err != nil {
		return nil, err
	}
	if tags, ok := container.(map[string]string); ok && byName {
		tag, found := tags[name]
		return unlessNil(tag, !found), nil
	}
	container, err := plain(f, container)
	if err != nil {
		return nil, err
	}
	object, isObject := container.(map[string]any)
	list, isList := container.([]any)
	i, byNumber := key.(int64)
	switch {
	case isObject && byName:
		return object[name], nil
	case byName:
		return nil, nil
	case !isList || !byNumber:
		return nil, fmt.Errorf("%v cannot be the index of %v", kindOf(key), kindOf(container))
	case i < -int64(len(list)) || i >= int64(len(list)):
		return nil, nil
	case i < 0:
		return list[int64(len(list))+i], nil
	default:
		return list[i], nil
	}
}

func (c *compiler) slice(tree *ast.SliceNode) *node {
	whole := c.value(tree.Node)
	if !whole.typ.canBe(listKind) && !whole.typ.canBe(stringKind) {
		c.fail("%s is %v, and cannot be sliced", whole.describe(), whole.typ.kind)
	}
	bounds := [2]*node{constant(int64(0), numberType), constant(int64(1)<<62, numberType)}
	for i, given := range []ast.Node{tree.From, tree.To} {
		if given != nil {
			bounds[i] = c.typed(given, numberKind)
		}
	}
	return &node{typ: typ{kind: whole.typ.kind, elem: whole.typ.elem}, eval: func(f *frame) (any, error) {
		v, errV := whole.eval(f)
		from, errFrom := evalAs[int64](f, bounds[0])
		to, errTo := evalAs[int64](f, bounds[1])
		if err := cmp.Or(errV, errFrom, errTo); err != nil {
			return nil, err
		}
		switch v := v.(type) {
		case string:
			i, j := clamp(from, to, len(v))
			return v[i:j], nil
		case []any:
			i, j := clamp(from, to, len(v))
			return v[i:j:j], nil
		default:
			return nil, fmt.Errorf("%v cannot be sliced", kindOf(v))
		}
	}}
}

// clamp fits a slice's bounds, which count from the end if negative, to a length.
func clamp(from, to int64, length int) (int, int) {
	fit := func(i int64) int {
		if i < 0 {
			i += int64(length)
		}
		return int(min(max(i, 0), int64(length)))
	}
	return min(fit(from), fit(to)), fit(to)
}

func (c *compiler) list(tree *ast.ArrayNode) *node {
	elements, elem := c.elements(tree.Nodes)
	return &node{typ: listOf(elem), eval: func(f *frame) (any, error) { return evalAll(f, elements) }}
}

func (c *compiler) elements(trees []ast.Node) (nodes []*node, common typ) {
	for i, tree := range trees {
		n := c.value(tree)
		if nodes = append(nodes, n); i == 0 {
			common = n.typ
		} else {
			common = either(common, n.typ)
		}
	}
	return nodes, common
}

func evalAll(f *frame, nodes []*node) ([]any, error) {
	values := make([]any, len(nodes))
	for i, n := range nodes {
		var err error
		if values[i], err = n.eval(f); err != nil {
			return nil, err
		}
	}
	return values, nil
}

func (c *compiler) object(tree *ast.MapNode) *node {
	var keys []*node
	var members []ast.Node
	for _, pair := range tree.Pairs {
		pair := pair.(*ast.PairNode)
		keys, members = append(keys, c.typed(pair.Key, stringKind)), append(members, pair.Value)
	}
	values, elem := c.elements(members)
	return &node{typ: mapOf(elem), eval: func(f *frame) (any, error) {
		object := make(map[string]any, len(keys))
		for i, key := range keys {
			name, err := evalAs[string](f, key)
			if err = cmp.Or(err, f.spendText(len(name))); err != nil {
				return nil, err
			}
			if _, twice := object[name]; twice {
				return nil, errors.New("an object has the same key twice")
			}
			if object[name], err = values[i].eval(f); err != nil {
				return nil, err
			}
		}
		return object, nil
	}}
}

// sortedNames keeps the order of a Go map out of every result.
func sortedNames(f *frame, object map[string]any) ([]string, error) {
	size := 0
	for name := range object {
		size += len(name) + 128
	}
	if err := f.spendText(size); err != nil {
		return nil, err
	}
	return slices.Sorted(maps.Keys(object)), nil
}
