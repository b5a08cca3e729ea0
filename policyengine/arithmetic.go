package policyengine

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"time"
)

const (
	// arithmeticSteps is the cost of one operation on numbers.
	arithmeticSteps = 10
	// maxExactExponent bounds the size of a power that is computed exactly.
	maxExactExponent = 64
)

// An operation is an operator between two kinds.
type operation struct {
	left     kind
	operator string
	right    kind
}

// resultKinds has every operation that there is.
var resultKinds = map[operation]kind{
	{numberKind, "+", numberKind}:     numberKind,
	{numberKind, "-", numberKind}:     numberKind,
	{numberKind, "*", numberKind}:     numberKind,
	{numberKind, "/", numberKind}:     numberKind,
	{numberKind, "%", numberKind}:     numberKind,
	{numberKind, "**", numberKind}:    numberKind,
	{numberKind, "^", numberKind}:     numberKind,
	{stringKind, "+", stringKind}:     stringKind,
	{timeKind, "+", durationKind}:     timeKind,
	{timeKind, "-", durationKind}:     timeKind,
	{timeKind, "-", timeKind}:         durationKind,
	{durationKind, "+", durationKind}: durationKind,
	{durationKind, "-", durationKind}: durationKind,
	{durationKind, "*", numberKind}:   durationKind,
	{numberKind, "*", durationKind}:   durationKind,
}

func (o operation) unsupported() error {
	return fmt.Errorf("%s does not work on %v and %v", o.operator, o.left, o.right)
}

func (c *compiler) arithmetic(operator string, left, right *node) (*node, error) {
	result, possible := arithmeticType(operator, left.typ, right.typ)
	if !possible {
		return nil, c.wrap(operation{left: left.typ.kind, operator: operator, right: right.typ.kind}.unsupported())
	}
	return &node{typ: result, eval: func(f *frame) (any, error) {
		// Both operands are evaluated before an error is returned, so that an explanation shows each value.
		a, leftErr := left.eval(f)
		b, rightErr := right.eval(f)
		if leftErr != nil {
			return nil, leftErr
		}
		if rightErr != nil {
			return nil, rightErr
		}
		return calculate(f, operator, a, b)
	}}, nil
}

// arithmeticType returns the type of a result, and whether any operation fits the operands.
func arithmeticType(operator string, left, right typ) (result typ, possible bool) {
	for o, k := range resultKinds {
		fits := o.operator == operator && left.canBe(o.left) && right.canBe(o.right)
		if !fits {
			continue
		}
		if possible && result.kind != k {
			return anyType, true
		}
		result.kind = k
		possible = true
	}
	return result, possible
}

func calculate(f *frame, operator string, a, b any) (any, error) {
	o := operation{left: kindOf(a), operator: operator, right: kindOf(b)}
	result, possible := resultKinds[o]
	switch {
	case !possible:
		return nil, o.unsupported()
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
		return calculateDuration(f, operator, a, b)
	default:
		return calculateNumbers(f, operator, a, b)
	}
}

func calculateDuration(f *frame, operator string, a, b any) (any, error) {
	v, err := calculateNumbers(f, operator, nanoseconds(a), nanoseconds(b))
	if err != nil {
		return nil, err
	}
	n, _ := toBigFloat(v).Int(nil)
	if !n.IsInt64() {
		return nil, errors.New("a duration is too long")
	}
	return time.Duration(n.Int64()), nil
}

func nanoseconds(v any) any {
	if d, isDuration := v.(time.Duration); isDuration {
		return int64(d)
	}
	return v
}

// calculateNumbers keeps whole numbers exact, and fails rather than wrap around.
func calculateNumbers(f *frame, operator string, a, b any) (any, error) {
	if err := f.spend(arithmeticSteps); err != nil {
		return nil, err
	}
	x := toBigFloat(a)
	y := toBigFloat(b)
	divides := operator == "/" || operator == "%"
	if divides && y.Sign() == 0 {
		return nil, errors.New("division by zero")
	}
	_, aIsFloat := a.(float64)
	_, bIsFloat := b.(float64)
	if !aIsFloat && !bIsFloat {
		i, _ := x.Int(nil)
		j, _ := y.Int(nil)
		if exact := calculateIntegers(operator, i, j); exact != nil {
			return fromBigInt(exact)
		}
	}
	p, _ := x.Float64()
	q, _ := y.Float64()
	return calculateFloats(f, operator, p, q)
}

// calculateIntegers returns nil if the result must be computed in floating point. It may overwrite i.
func calculateIntegers(operator string, i, j *big.Int) *big.Int {
	switch operator {
	case "+":
		return i.Add(i, j)
	case "-":
		return i.Sub(i, j)
	case "*":
		return i.Mul(i, j)
	case "%":
		return i.Rem(i, j)
	case "/":
		quotient, remainder := i.QuoRem(i, j, new(big.Int))
		if remainder.Sign() != 0 {
			return nil
		}
		return quotient
	default: // ** and ^
		if j.Sign() < 0 || j.Cmp(big.NewInt(maxExactExponent)) > 0 {
			return nil
		}
		return i.Exp(i, j, nil)
	}
}

func calculateFloats(f *frame, operator string, p, q float64) (any, error) {
	switch operator {
	case "+":
		return normalize(f, p+q)
	case "-":
		return normalize(f, p-q)
	case "*":
		return normalize(f, p*q)
	case "/":
		return normalize(f, p/q)
	case "%":
		return nil, errors.New("% needs whole numbers")
	default: // ** and ^
		return normalize(f, math.Pow(p, q))
	}
}
