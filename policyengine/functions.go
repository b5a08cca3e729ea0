package policyengine

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"
	_ "time/tzdata" // a policy must mean the same on a machine without zone files

	"github.com/expr-lang/expr/ast"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
)

// call compiles one of our own functions, or a method.
func (c *compiler) call(tree *ast.CallNode) *node {
	args := tree.Arguments
	if method, ok := tree.Callee.(*ast.MemberNode); ok {
		return c.method(method, args)
	}
	switch name := tree.Callee.String(); name {
	case "has":
		c.arity(name, args, 1, 1)
		return c.has(args[0])
	case "like":
		c.arity(name, args, 2, 2)
		return c.like(c.typed(args[0], stringKind), c.typed(args[1], stringKind))
	case "inCIDR":
		c.arity(name, args, 2, 2)
		return c.inCIDR(c.typed(args[0], stringKind), c.typed(args[1], stringKind))
	case "timeBetween":
		c.arity(name, args, 2, 3)
		return c.timeBetween(args)
	case "approved":
		c.arity(name, args, 1, 1)
		return c.approved(tree)
	default:
		known := slices.Concat([]string{"approved", "has", "like", "inCIDR", "timeBetween"}, slices.Sorted(maps.Keys(builtins)), slices.Sorted(maps.Keys(loops)))
		c.fail("unknown function %.64q%s", name, suggest.Hint(name, known))
		return nil
	}
}

func (c *compiler) arity(name string, args []ast.Node, least, most int) {
	switch {
	case len(args) >= least && len(args) <= most:
	case least == most:
		c.fail("%s takes %d argument(s), not %d", name, least, len(args))
	default:
		c.fail("%s takes %d to %d arguments, not %d", name, least, most, len(args))
	}
}

func (c *compiler) has(tree ast.Node) *node {
	path := c.compile(tree)
	if path.eval == nil {
		c.read(fromRequest)
		return &node{typ: boolType, eval: func(f *frame) (any, error) { return groupPresent(path.path, f.in), f.spend(100) }}
	}
	if !path.optional {
		c.fail("has needs a path without quotes, such as has(resource.tags.tier)")
	}
	read := observed(path)
	return &node{typ: boolType, eval: func(f *frame) (any, error) {
		v, err := read(f)
		return v != nil, err
	}}
}

func (c *compiler) like(text, source *node) *node {
	fixed, isFixed := source.value.(string)
	var p *pattern
	if isFixed {
		p = c.pattern(spellPart(text.typ, fixed))
	}
	return &node{typ: boolType, eval: func(f *frame) (any, error) {
		s, err := evalAs[string](f, text)
		if err != nil {
			return nil, err
		}
		if isFixed {
			return p.match(f, s)
		}
		given, err := evalAs[string](f, source)
		if err = cmp.Or(err, f.spend(len(given))); err != nil {
			return nil, err
		}
		parsed, err := arn.ParsePattern(spellPart(text.typ, given))
		if err == nil && len(parsed.Variables()) > 0 {
			err = errors.New("only a pattern that is written in the policy may have variables")
		}
		if err != nil {
			return nil, err
		}
		return (&pattern{Pattern: parsed}).match(f, s)
	}}
}

// parsed returns a function that gives n's text parsed: once, on saving, if n is a literal.
func parsed[T any](c *compiler, n *node, parse func(string) (T, error)) func(*frame) (T, error) {
	if text, ok := n.value.(string); ok {
		v, err := parse(text)
		c.check(err)
		return func(*frame) (T, error) { return v, nil }
	}
	return func(f *frame) (v T, err error) {
		text, err := evalAs[string](f, n)
		if err = cmp.Or(err, f.spendText(len(text))); err != nil {
			return v, err
		}
		return parse(text)
	}
}

func (c *compiler) inCIDR(ip, cidr *node) *node {
	address, network := parsed(c, ip, parseAddress), parsed(c, cidr, parseNetwork)
	return &node{typ: boolType, eval: func(f *frame) (any, error) {
		a, errA := address(f)
		n, errN := network(f)
		return n.Contains(a), cmp.Or(errA, errN)
	}}
}

// parseAddress gives each address one form, so that none slips past a Deny.
func parseAddress(text string) (netip.Addr, error) {
	a, err := netip.ParseAddr(text)
	if err != nil {
		return a, fmt.Errorf("%.64q is not an IP address", text)
	}
	return a.WithZone("").Unmap(), nil
}

func parseNetwork(text string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(text)
	if err != nil || p.Addr().Is4In6() {
		return p, fmt.Errorf("%.64q is not a CIDR network such as 10.0.0.0/8", text)
	}
	return p, nil
}

func (c *compiler) timeBetween(args []ast.Node) *node {
	first, last := c.typed(args[0], stringKind), c.typed(args[1], stringKind)
	start, end := parsed(c, first, parseTimeOfDay), parsed(c, last, parseTimeOfDay)
	zone := time.UTC
	if len(args) == 3 {
		zone = c.zone(c.typed(args[2], stringKind))
	}
	window := func(f *frame) (from, to time.Duration, err error) {
		from, errFrom := start(f)
		to, errTo := end(f)
		if err = cmp.Or(errFrom, errTo); err == nil && from == to {
			err = errors.New(`the window ends where it starts; a whole day is "00:00" to "24:00"`)
		}
		return from, to, err
	}
	if first.constant && last.constant {
		_, _, err := window(nil)
		c.check(err)
	}
	now := c.now()
	return &node{typ: boolType, eval: func(f *frame) (any, error) {
		t, errT := evalAs[time.Time](f, now)
		from, to, err := window(f)
		at := sinceMidnight(t.In(zone))
		if from < to {
			return from <= at && at < to, cmp.Or(errT, err)
		}
		return from <= at || at < to, cmp.Or(errT, err)
	}}
}

func (c *compiler) now() *node { return c.require(c.child(&node{path: "request"}, "time")) }

func parseTimeOfDay(text string) (time.Duration, error) {
	if text == "24:00" {
		return 24 * time.Hour, nil
	}
	for _, layout := range []string{"15:04", time.TimeOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return sinceMidnight(t), nil
		}
	}
	return 0, fmt.Errorf(`%.32q is not a time of day such as "22:00"`, text)
}

// sinceMidnight goes by the clock on the wall, also on days when it is moved.
func sinceMidnight(t time.Time) time.Duration {
	h, m, s := t.Clock()
	return time.Duration(h*3600+m*60+s) * time.Second
}

func (c *compiler) zone(n *node) *time.Location {
	name := c.literal(n, "a time zone")
	c.check(c.folding.spend(1000))
	zone, err := time.LoadLocation(name)
	if err != nil || name == "" || name == "Local" {
		c.fail(`unknown time zone %.64q; write one such as "Europe/Berlin"`, name)
	}
	return zone
}

// methods are those of Go's times and durations that expr's users reach for.
var methods = map[string]function{
	"Year":    timeMethod(numberType, func(t time.Time, _ []any) any { return t.Year() }),
	"Month":   timeMethod(numberType, func(t time.Time, _ []any) any { return int(t.Month()) }),
	"Day":     timeMethod(numberType, func(t time.Time, _ []any) any { return t.Day() }),
	"Weekday": timeMethod(numberType, func(t time.Time, _ []any) any { return int(t.Weekday()) }),
	"Hour":    timeMethod(numberType, func(t time.Time, _ []any) any { return t.Hour() }),
	"Minute":  timeMethod(numberType, func(t time.Time, _ []any) any { return t.Minute() }),
	"Unix":    timeMethod(numberType, func(t time.Time, _ []any) any { return t.Unix() }),
	"Before":  timeMethod(boolType, func(t time.Time, a []any) any { return t.Before(a[0].(time.Time)) }, timeKind),
	"After":   timeMethod(boolType, func(t time.Time, a []any) any { return t.After(a[0].(time.Time)) }, timeKind),
	"Sub":     timeMethod(durationType, func(t time.Time, a []any) any { return t.Sub(a[0].(time.Time)) }, timeKind),
	"Add":     timeMethod(timeType, func(t time.Time, a []any) any { return t.Add(a[0].(time.Duration)) }, durationKind),
	"In":      timeMethod(timeType, func(t time.Time, a []any) any { return t.In(a[0].(*time.Location)) }, zoneKind),
	"Format":  timeMethod(stringType, func(t time.Time, a []any) any { return t.Format(a[0].(string)) }, stringKind),
	"Hours":   durationMethod(time.Duration.Hours),
	"Minutes": durationMethod(time.Duration.Minutes),
	"Seconds": durationMethod(time.Duration.Seconds),
}

func timeMethod(result typ, run func(time.Time, []any) any, params ...kind) function {
	return function{params: append([]kind{timeKind}, params...), result: result,
		run: func(_ *frame, args []any) (any, error) { return run(args[0].(time.Time), args[1:]), nil }}
}

func durationMethod(run func(time.Duration) float64) function {
	return function{params: []kind{durationKind}, result: numberType,
		run: func(_ *frame, args []any) (any, error) { return run(args[0].(time.Duration)), nil }}
}

func (c *compiler) method(callee *ast.MemberNode, args []ast.Node) *node {
	name := callee.Property.(*ast.StringNode).Value
	fn, known := methods[name]
	if !known {
		c.fail("unknown method %.64q; only times and durations have methods%s", name, suggest.Hint(name, slices.Sorted(maps.Keys(methods))))
	}
	return c.apply(name, fn, append([]ast.Node{callee.Node}, args...))
}
