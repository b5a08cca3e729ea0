package policyengine

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"
	_ "time/tzdata" // a policy must mean the same on a machine without zone files

	"github.com/expr-lang/expr/ast"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
)

// This file compiles the functions and methods on times, durations and time zones.

// requestTime compiles request.time. It is also what now() gives, so that evaluation reads no clock.
func (c *compiler) requestTime() (*node, error) {
	n, err := c.dottedPath("request.time")
	if err != nil {
		return nil, err
	}
	return c.require(n)
}

// timeBetween compiles timeBetween(start, end) and timeBetween(start, end, zone).
func (c *compiler) timeBetween(args []ast.Node) (*node, error) {
	if err := c.checkArity("timeBetween", args, 2, 3); err != nil {
		return nil, err
	}
	window, err := c.timeWindow(args[0], args[1])
	if err != nil {
		return nil, err
	}
	zone := time.UTC
	if len(args) == 3 {
		zone, err = c.zone(args[2])
		if err != nil {
			return nil, err
		}
	}
	if window.constant {
		if _, _, err := window.eval(nil); err != nil {
			return nil, c.wrap(err)
		}
	}
	now, err := c.requestTime()
	if err != nil {
		return nil, err
	}
	return &node{typ: boolType, eval: func(f *frame) (any, error) {
		// All is evaluated before an error is returned, so that an explanation shows each value.
		t, timeErr := evalAs[time.Time](f, now)
		start, end, windowErr := window.eval(f)
		if timeErr != nil {
			return false, timeErr
		}
		if windowErr != nil {
			return false, windowErr
		}
		at := sinceMidnight(t.In(zone))
		if start < end {
			return start <= at && at < end, nil
		}
		return start <= at || at < end, nil // the window includes midnight
	}}, nil
}

// A timeWindow is the two times of day of timeBetween.
type timeWindow struct {
	start, end func(*frame) (time.Duration, error)
	// constant is set if both are literals. They then need no frame.
	constant bool
}

func (c *compiler) timeWindow(startTree, endTree ast.Node) (timeWindow, error) {
	startText, endText, err := c.typedPair(startTree, endTree, stringKind)
	if err != nil {
		return timeWindow{}, err
	}
	start, err := parsedArgument(c, startText, parseTimeOfDay)
	if err != nil {
		return timeWindow{}, err
	}
	end, err := parsedArgument(c, endText, parseTimeOfDay)
	if err != nil {
		return timeWindow{}, err
	}
	return timeWindow{start: start, end: end, constant: startText.constant && endText.constant}, nil
}

func (w timeWindow) eval(f *frame) (start, end time.Duration, err error) {
	start, startErr := w.start(f)
	end, endErr := w.end(f)
	if startErr != nil {
		return 0, 0, startErr
	}
	if endErr != nil {
		return 0, 0, endErr
	}
	// It could mean always as well as never.
	if start == end {
		return 0, 0, errors.New(`the window ends where it starts; a whole day is "00:00" to "24:00"`)
	}
	return start, end, nil
}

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

// sinceMidnight goes by the wall clock, also on days when daylight saving time moves it.
func sinceMidnight(t time.Time) time.Duration {
	hour, minute, second := t.Clock()
	return time.Duration(hour)*time.Hour + time.Duration(minute)*time.Minute + time.Duration(second)*time.Second
}

// timezone compiles timezone(name).
func (c *compiler) timezone(args []ast.Node) (*node, error) {
	if err := c.checkArity("timezone", args, 1, 1); err != nil {
		return nil, err
	}
	zone, err := c.zone(args[0])
	if err != nil {
		return nil, err
	}
	return constant(zone, zoneType), nil
}

// checkDateZone checks the zone of date(text, layout, zone), which expr would otherwise load unchecked.
func (c *compiler) checkDateZone(args []ast.Node) error {
	if len(args) != 3 {
		return nil
	}
	_, err := c.zone(args[2])
	return err
}

// zone loads a time zone at compile time.
func (c *compiler) zone(tree ast.Node) (*time.Location, error) {
	const loadSteps = 1000
	n, err := c.typed(tree, stringKind)
	if err != nil {
		return nil, err
	}
	name, err := c.literal(n, "a time zone")
	if err != nil {
		return nil, err
	}
	if err := c.folding.spend(loadSteps); err != nil {
		return nil, c.wrap(err)
	}
	// Go also takes "" and "Local", but the latter differs from one server to the next.
	zone, err := time.LoadLocation(name)
	if err != nil || name == "" || name == "Local" {
		return nil, c.errorf(`unknown time zone %.64q; write one such as "Europe/Berlin"`, name)
	}
	return zone, nil
}

// methods are those of Go's times and durations that a policy may call. The receiver is the first argument.
var methods = map[string]function{
	"Year":    timePart(time.Time.Year),
	"Month":   timePart(time.Time.Month),
	"Day":     timePart(time.Time.Day),
	"Weekday": timePart(time.Time.Weekday),
	"Hour":    timePart(time.Time.Hour),
	"Minute":  timePart(time.Time.Minute),
	"Unix":    timePart(time.Time.Unix),
	"Before":  timeMethod(time.Time.Before, timeKind, boolType),
	"After":   timeMethod(time.Time.After, timeKind, boolType),
	"Sub":     timeMethod(time.Time.Sub, timeKind, durationType),
	"Add":     timeMethod(time.Time.Add, durationKind, timeType),
	"In":      timeMethod(time.Time.In, zoneKind, timeType),
	"Format":  timeMethod(time.Time.Format, stringKind, stringType),
	"Hours":   durationMethod(time.Duration.Hours),
	"Minutes": durationMethod(time.Duration.Minutes),
	"Seconds": durationMethod(time.Duration.Seconds),
}

// timePart wraps a method of time.Time that takes nothing and gives a whole number.
func timePart[N ~int | ~int64](method func(time.Time) N) function {
	return function{
		params: []kind{timeKind},
		result: numberType,
		run:    func(_ *frame, args []any) (any, error) { return int64(method(args[0].(time.Time))), nil },
	}
}

// timeMethod wraps a method of time.Time that takes one argument.
func timeMethod[P, R any](method func(time.Time, P) R, param kind, result typ) function {
	return function{
		params: []kind{timeKind, param},
		result: result,
		run:    func(_ *frame, args []any) (any, error) { return method(args[0].(time.Time), args[1].(P)), nil },
	}
}

func durationMethod(method func(time.Duration) float64) function {
	return function{
		params: []kind{durationKind},
		result: numberType,
		run:    func(_ *frame, args []any) (any, error) { return method(args[0].(time.Duration)), nil },
	}
}

func (c *compiler) method(callee *ast.MemberNode, args []ast.Node) (*node, error) {
	property, isName := callee.Property.(*ast.StringNode)
	if !isName {
		return nil, c.unsupported()
	}
	name := property.Value
	fn, known := methods[name]
	if !known {
		hint := suggest.Hint(name, slices.Sorted(maps.Keys(methods)))
		return nil, c.errorf("unknown method %.64q; only times and durations have methods%s", name, hint)
	}
	return c.apply(name, fn, append([]ast.Node{callee.Node}, args...))
}
