package policyengine

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/expr-lang/expr/ast"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
)

// This file compiles the functions that Vouchsafe adds to expr. timeBetween and approved have their own files.

// call compiles one of our own functions, or a method.
func (c *compiler) call(tree *ast.CallNode) (*node, error) {
	args := tree.Arguments
	if method, isMethod := tree.Callee.(*ast.MemberNode); isMethod {
		return c.method(method, args)
	}
	name := tree.Callee.String()
	switch name {
	case "approved":
		return c.approved(tree)
	case "has":
		return c.has(args)
	case "like":
		return c.like(args)
	case "inCIDR":
		return c.inCIDR(args)
	case "timeBetween":
		return c.timeBetween(args)
	default:
		known := slices.Concat(
			[]string{"approved", "has", "like", "inCIDR", "timeBetween"},
			slices.Sorted(maps.Keys(builtins)),
			slices.Sorted(maps.Keys(loops)),
		)
		return nil, c.errorf("unknown function %.64q%s", name, suggest.Hint(name, known))
	}
}

func (c *compiler) checkArity(name string, args []ast.Node, minArgs, maxArgs int) error {
	if len(args) >= minArgs && len(args) <= maxArgs {
		return nil
	}
	if minArgs == maxArgs {
		return c.errorf("%s takes %d argument(s), not %d", name, minArgs, len(args))
	}
	return c.errorf("%s takes %d to %d arguments, not %d", name, minArgs, maxArgs, len(args))
}

func (c *compiler) twoStringArguments(name string, args []ast.Node) (first, second *node, err error) {
	if err := c.checkArity(name, args, 2, 2); err != nil {
		return nil, nil, err
	}
	return c.typedPair(args[0], args[1], stringKind)
}

// has compiles has(path), which is true if the value is present, or any field of a group is.
func (c *compiler) has(args []ast.Node) (*node, error) {
	const groupSteps = 100
	if err := c.checkArity("has", args, 1, 1); err != nil {
		return nil, err
	}
	subject, err := c.compile(args[0])
	if err != nil {
		return nil, err
	}
	if subject.isGroup() {
		c.noteRead(fromRequest)
		return &node{typ: boolType, eval: func(f *frame) (any, error) {
			return groupPresent(subject.path, f.in), f.spend(groupSteps)
		}}, nil
	}
	// has("env.debug") would always be true.
	if !subject.optional {
		return nil, c.errorf("has needs a path without quotes, such as has(resource.tags.tier)")
	}
	read := traceReads(subject)
	return &node{typ: boolType, eval: func(f *frame) (any, error) {
		v, err := read(f)
		return v != nil, err
	}}, nil
}

// like compiles like(text, pattern).
func (c *compiler) like(args []ast.Node) (*node, error) {
	text, source, err := c.twoStringArguments("like", args)
	if err != nil {
		return nil, err
	}
	patternFor, err := c.likePattern(source, text.typ)
	if err != nil {
		return nil, err
	}
	return &node{typ: boolType, eval: func(f *frame) (any, error) {
		s, err := evalAs[string](f, text)
		if err != nil {
			return nil, err
		}
		p, err := patternFor(f)
		if err != nil {
			return nil, err
		}
		return p.match(f, s)
	}}, nil
}

// likePattern returns a function that gives the pattern of like(), spelled for text of a type.
func (c *compiler) likePattern(source *node, text typ) (func(*frame) (*pattern, error), error) {
	if literal, isLiteral := source.value.(string); isLiteral {
		p, err := c.pattern(spellPart(text, literal))
		if err != nil {
			return nil, err
		}
		return func(*frame) (*pattern, error) { return p, nil }, nil
	}
	return func(f *frame) (*pattern, error) {
		given, err := evalAs[string](f, source)
		if err != nil {
			return nil, err
		}
		if err := f.spend(len(given)); err != nil {
			return nil, err
		}
		parsed, err := arn.ParsePattern(spellPart(text, given))
		if err != nil {
			return nil, err
		}
		// Whoever wrote the value could otherwise read fields that the policy does not.
		if len(parsed.Variables()) > 0 {
			return nil, errors.New("only a pattern that is written in the policy may have variables")
		}
		return &pattern{Pattern: parsed}, nil
	}, nil
}

// parsedArgument returns a function that gives n's text parsed. A literal is parsed once, at compile time.
func parsedArgument[T any](c *compiler, n *node, parse func(string) (T, error)) (func(*frame) (T, error), error) {
	if text, isLiteral := n.value.(string); isLiteral {
		v, err := parse(text)
		if err != nil {
			return nil, c.wrap(err)
		}
		return func(*frame) (T, error) { return v, nil }, nil
	}
	return func(f *frame) (T, error) {
		var zero T
		text, err := evalAs[string](f, n)
		if err != nil {
			return zero, err
		}
		if err := f.spendText(len(text)); err != nil {
			return zero, err
		}
		return parse(text)
	}, nil
}

// inCIDR compiles inCIDR(address, network).
func (c *compiler) inCIDR(args []ast.Node) (*node, error) {
	ip, cidr, err := c.twoStringArguments("inCIDR", args)
	if err != nil {
		return nil, err
	}
	evalAddress, err := parsedArgument(c, ip, parseAddress)
	if err != nil {
		return nil, err
	}
	evalNetwork, err := parsedArgument(c, cidr, parseNetwork)
	if err != nil {
		return nil, err
	}
	return &node{typ: boolType, eval: func(f *frame) (any, error) {
		// Both arguments are evaluated before an error is returned, so that an explanation shows each value.
		address, addressErr := evalAddress(f)
		network, networkErr := evalNetwork(f)
		if addressErr != nil {
			return false, addressErr
		}
		if networkErr != nil {
			return false, networkErr
		}
		return network.Contains(address), nil
	}}, nil
}

// parseAddress gives each address one form, so that none slips past a Deny.
func parseAddress(text string) (netip.Addr, error) {
	address, err := netip.ParseAddr(text)
	if err != nil {
		return netip.Addr{}, fmt.Errorf("%.64q is not an IP address", text)
	}
	return address.WithZone("").Unmap(), nil
}

// parseNetwork refuses an IPv4 network in IPv6 form, which would contain none of the addresses of [parseAddress].
func parseNetwork(text string) (netip.Prefix, error) {
	network, err := netip.ParsePrefix(text)
	if err != nil || network.Addr().Is4In6() {
		return netip.Prefix{}, fmt.Errorf("%.64q is not a CIDR network such as 10.0.0.0/8", text)
	}
	return network, nil
}
