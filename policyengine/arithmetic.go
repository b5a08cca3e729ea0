package policyengine

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/big"
	"time"
)

// An operation is an operator between two kinds.
type operation struct {
	left     kind
	operator string
	right    kind
}

// resultKinds has every operation that there is.
var resultKinds = map[operation]kind{
	{numberKind, "+", numberKind}: numberKind, {numberKind, "-", numberKind}: numberKind,
	{numberKind, "*", numberKind}: numberKind, {numberKind, "/", numberKind}: numberKind,
	{numberKind, "%", numberKind}: numberKind, {numberKind, "**", numberKind}: numberKind,
	{numberKind, "^", numberKind}: numberKind, {stringKind, "+", stringKind}: stringKind,
	{timeKind, "+", durationKind}: timeKind, {timeKind, "-", durationKind}: timeKind,
	{timeKind, "-", timeKind}: durationKind, {durationKind, "*", numberKind}: durationKind,
	{durationKind, "+", durationKind}: durationKind, {durationKind, "-", durationKind}: durationKind,
	{numberKind, "*", durationKind}: durationKind,
}

func (o operation) refusal() error {
	return fmt.Errorf("%s does not work on %v and %v", o.operator, o.left, o.right)
}

func (c *compiler) arithmetic(operator string, left, right *node) *node {
	possible := map[kind]bool{}
	var result typ
	for o, k := range resultKinds {
		if o.operator == operator && left.typ.canBe(o.left) && right.typ.canBe(o.right) {
			possible[k], result.kind = true, k
		}
	}
	if len(possible) == 0 {
		c.check(operation{left.typ.kind, operator, right.typ.kind}.refusal())
	} else if len(possible) > 1 {
		result = anyType
	}
	return &node{typ: result, eval: func(f *frame) (any, error) {
		a, errA := left.eval(f)
		b, errB := right.eval(f)
		if err := cmp.Or(errA, errB); err != nil {
			return nil, err
		}
		return calculate(f, operator, a, b)
	}}
}

func calculate(f *frame, operator string, a, b any) (any, error) {
	o := operation{kindOf(a), operator, kindOf(b)}
	result, possible := resultKinds[o]
	switch {
	case !possible:
		return nil, o.refusal()
	case result == stringKind:
		if err := f.spendText(len(a.(string)) + len(b.(string))); err != nil {
			return nil, err
		}
		return a.(string) + b.(string), nil
	case result == timeKind && operator == "+":
		return a.(time.Time).Add(b.(time.Duration)), nil
	case result == timeKind:
		return a.(time.Time).Add(-b.(time.Duration)), nil
	case o.left == timeKind:
		return a.(time.Time).Sub(b.(time.Time)), nil
	case result == durationKind:
		v, err := calculateNumbers(f, operator, nanoseconds(a), nanoseconds(b))
		if err != nil {
			return nil, err
		}
		if n, _ := exactly(v).Int(nil); n.IsInt64() {
			return time.Duration(n.Int64()), nil
		}
		return nil, errors.New("a duration is too long")
	default:
		return calculateNumbers(f, operator, a, b)
	}
}

func nanoseconds(v any) any {
	if d, ok := v.(time.Duration); ok {
		return int64(d)
	}
	return v
}

// calculateNumbers keeps whole numbers exact, and errs rather than wrap around.
func calculateNumbers(f *frame, operator string, a, b any) (any, error) {
	if err := f.spend(10); err != nil {
		return nil, err
	}
	x, y := exactly(a), exactly(b)
	if y.Sign() == 0 && (operator == "/" || operator == "%") {
		return nil, errors.New("division by zero")
	}
	_, aIsFloat := a.(float64)
	_, bIsFloat := b.(float64)
	if !aIsFloat && !bIsFloat {
		i, _ := x.Int(nil)
		j, _ := y.Int(nil)
		switch {
		case operator == "+":
			return fromBig(i.Add(i, j))
		case operator == "-":
			return fromBig(i.Sub(i, j))
		case operator == "*":
			return fromBig(i.Mul(i, j))
		case operator == "%":
			return fromBig(i.Rem(i, j))
		case operator == "/":
			if quotient, rest := new(big.Int).QuoRem(i, j, new(big.Int)); rest.Sign() == 0 {
				return fromBig(quotient)
			}
		case j.Sign() >= 0 && j.Cmp(big.NewInt(64)) <= 0:
			return fromBig(i.Exp(i, j, nil))
		}
	}
	p, _ := x.Float64()
	q, _ := y.Float64()
	switch operator {
	case "+":
		return plain(f, p+q)
	case "-":
		return plain(f, p-q)
	case "*":
		return plain(f, p*q)
	case "/":
		return plain(f, p/q)
	case "%":
		return nil, errors.New("% needs whole numbers")
	default:
		return plain(f, math.Pow(p, q))
	}
}
