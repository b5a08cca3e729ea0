package policyengine

import (
	"fmt"
	"slices"
	"strings"

	"github.com/expr-lang/expr/ast"
)

// This file compiles paths such as env.tdx.rtmr1, resource.tags["tier"] and principal.groups[0].

// dottedPath compiles a path that is given as text, outside an expression.
func (c *compiler) dottedPath(path string) (*node, error) {
	n := &node{}
	for name := range strings.SplitSeq(path, ".") {
		child, err := c.child(n, name)
		if err != nil {
			return nil, err
		}
		n = child
	}
	return n, nil
}

// child compiles parent.name. The zero node is the group of the roots, such as env and principal.
func (c *compiler) child(parent *node, name string) (*node, error) {
	if !parent.isGroup() {
		return c.index(parent, constant(name, stringType))
	}
	// A mistyped field would always be absent, so a Deny that is guarded by has() would never apply.
	if !slices.Contains(groups[parent.path], name) {
		return nil, c.errorf("%s", unknownNameMessage(parent.path, name))
	}
	path := joinPath(parent.path, name)
	f, isField := fields[path]
	if !isField {
		return &node{path: path}, nil
	}
	c.noteRead(f.sources)
	n := &node{eval: f.reader(), typ: f.typ, optional: true, path: path, field: path}
	if f.sources.has(fromSignIn) {
		n.ifTrue = signedIn
	}
	if f.sources.has(fromPrincipal) {
		c.principalReads = append(c.principalReads, n)
	}
	return n, nil
}

// access compiles container.property or container[property].
func (c *compiler) access(container, property ast.Node) (*node, error) {
	parent, err := c.compile(container)
	if err != nil {
		return nil, err
	}
	key, err := c.value(property)
	if err != nil {
		return nil, err
	}
	if !parent.isGroup() {
		return c.index(parent, key)
	}
	// The boundary and pins depend on knowing at compile time which field is read.
	name, isLiteral := key.value.(string)
	if !isLiteral {
		return nil, c.errorf("the fields of %s must be named outright", parent.path)
	}
	return c.child(parent, name)
}

// index compiles parent[key]. Below an absent value everything is absent.
func (c *compiler) index(parent, key *node) (*node, error) {
	if err := c.checkIndex(parent, key); err != nil {
		return nil, err
	}
	n := &node{typ: parent.typ.element(), optional: true, path: indexPath(parent, key)}
	// A statement that reads one attribute does not depend on the others.
	last := len(c.principalReads) - 1
	parentIsLastRead := last >= 0 && c.principalReads[last] == parent
	if parentIsLastRead && key.constant {
		c.principalReads[last] = n
	}
	if key.typ.spelling != nil {
		required, err := c.require(parent)
		if err != nil {
			return nil, err
		}
		parent, err = c.respell(required, key.typ, alsoKeys)
		if err != nil {
			return nil, err
		}
	}
	n.eval = func(f *frame) (any, error) {
		container, err := parent.eval(f)
		if err != nil {
			return nil, err
		}
		k, err := key.eval(f)
		if err != nil {
			return nil, err
		}
		if container == nil {
			return nil, nil
		}
		return element(f, container, k)
	}
	return n, nil
}

func (c *compiler) checkIndex(parent, key *node) error {
	var want kind
	switch parent.typ.kind {
	case anyKind:
		want = anyKind
	case mapKind:
		want = stringKind
	case listKind:
		want = numberKind
	default:
		return c.errorf("%s is %v, and has no members", parent.describe(), parent.typ.kind)
	}
	if !key.typ.canBe(want) {
		return c.errorf("%s is %v, and its index must be %v", parent.describe(), parent.typ.kind, want)
	}
	return nil
}

// indexPath returns the path of parent[key], for messages.
func indexPath(parent, key *node) string {
	if parent.path == "" {
		return ""
	}
	if name, isName := key.value.(string); isName {
		return joinPath(parent.path, name)
	}
	if key.value != nil {
		return fmt.Sprintf("%s[%v]", parent.path, key.value)
	}
	return fmt.Sprintf("%s[%s]", parent.path, key.describe())
}

// element returns container[key], or nil if that is absent.
func element(f *frame, container, key any) (any, error) {
	if name, isName := key.(string); isName {
		return elementByName(f, container, name)
	}
	// This costs nothing, but fails if the statement is already over its budget.
	if err := f.spend(0); err != nil {
		return nil, err
	}
	container, err := normalize(f, container)
	if err != nil {
		return nil, err
	}
	list, isList := container.([]any)
	i, isInteger := key.(int64)
	if !isList || !isInteger {
		return nil, fmt.Errorf("%v cannot be the index of %v", kindOf(key), kindOf(container))
	}
	length := int64(len(list))
	if i < 0 {
		i += length // count from the end
	}
	if i < 0 || i >= length {
		return nil, nil
	}
	return list[i], nil
}

func elementByName(f *frame, container any, name string) (any, error) {
	if err := f.spendText(len(name)); err != nil {
		return nil, err
	}
	// Tags are read in place, since normalize would copy them all.
	if tags, isTags := container.(map[string]string); isTags {
		tag, found := tags[name]
		if !found {
			return nil, nil
		}
		return tag, nil
	}
	container, err := normalize(f, container)
	if err != nil {
		return nil, err
	}
	object, isObject := container.(map[string]any)
	if !isObject {
		return nil, nil
	}
	return object[name], nil
}
