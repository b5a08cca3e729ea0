package policyengine

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/big"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// A value during evaluation is a bool, string, int64, uint64 (only above the
// range of int64), finite float64, []any, map[string]any, time.Time,
// time.Duration or *time.Location. What is inside a list or map has yet to pass
// through plain.

var errNull = errors.New("a value is null")

// plain turns what an input or one of expr's functions holds into such a value.
func plain(f *frame, v any) (any, error) {
	switch x := v.(type) {
	case bool, string, int64, []any, map[string]any, time.Time, time.Duration, *time.Location:
		return v, nil
	case nil:
		return nil, errNull
	case int:
		return int64(x), nil
	case uint64:
		return fromBig(new(big.Int).SetUint64(x))
	case float64:
		if math.IsNaN(x) || math.IsInf(x, 0) {
			return nil, errors.New("a number is not finite")
		}
		return v, nil
	case json.Number:
		return strictjson.ParseNumber(x.String())
	case []string:
		list := make([]any, len(x))
		for i, s := range x {
			list[i] = s
		}
		return list, f.spend(len(x))
	case map[string]string:
		object := make(map[string]any, len(x))
		for name, s := range x {
			object[name] = s
		}
		return object, f.spend(len(x))
	case map[any]any:
		object := make(map[string]any, len(x))
		for key, member := range x {
			name, ok := key.(string)
			if !ok {
				return nil, errors.New("the keys of an object must be strings")
			}
			object[name] = member
		}
		return object, f.spend(len(x))
	default:
		return nil, fmt.Errorf("a value of the Go type %T cannot be read", v)
	}
}

func kindOf(v any) kind {
	switch v.(type) {
	case bool:
		return boolKind
	case string:
		return stringKind
	case int64, uint64, float64:
		return numberKind
	case []any:
		return listKind
	case map[string]any:
		return mapKind
	case time.Time:
		return timeKind
	case time.Duration:
		return durationKind
	default:
		return zoneKind
	}
}

func unlike(a, b kind) error { return fmt.Errorf("cannot compare %v with %v", a, b) }

// equal compares deeply. Its verdict does not depend on the order of an
// object's members: an error anywhere is an error.
func equal(f *frame, a, b any) (bool, error) {
	if kindOf(a) != kindOf(b) {
		return false, unlike(kindOf(a), kindOf(b))
	}
	switch a := a.(type) {
	case string:
		return a == b, f.spendText(len(a))
	case bool:
		return a == b, nil
	case []any:
		b := b.([]any)
		same := len(a) == len(b)
		for i := range min(len(a), len(b)) {
			eq, err := equalElements(f, a[i], b[i])
			if err != nil {
				return false, err
			}
			same = same && eq
		}
		return same, nil
	case map[string]any:
		b := b.(map[string]any)
		same := len(a) == len(b)
		names, err := sortedNames(f, a)
		if err != nil {
			return false, err
		}
		for _, name := range names {
			other, shared := b[name]
			if shared {
				if shared, err = equalElements(f, a[name], other); err != nil {
					return false, err
				}
			}
			same = same && shared
		}
		return same, nil
	default:
		c, err := order(f, a, b)
		return c == 0, err
	}
}

func equalElements(f *frame, a, b any) (bool, error) {
	a, errA := plain(f, a)
	b, errB := plain(f, b)
	if err := cmp.Or(f.spend(1), errA, errB); err != nil {
		return false, err
	}
	return equal(f, a, b)
}

// order returns -1, 0 or 1.
func order(f *frame, a, b any) (int, error) {
	if kindOf(a) != kindOf(b) {
		return 0, unlike(kindOf(a), kindOf(b))
	}
	switch x := a.(type) {
	case string:
		return cmp.Compare(x, b.(string)), f.spendText(len(x))
	case time.Time:
		return x.Compare(b.(time.Time)), nil
	case time.Duration:
		return cmp.Compare(x, b.(time.Duration)), nil
	case int64, uint64, float64:
		x64, small := a.(int64)
		if y64, alsoSmall := b.(int64); small && alsoSmall {
			return cmp.Compare(x64, y64), nil
		}
		return exactly(a).Cmp(exactly(b)), nil
	default:
		return 0, fmt.Errorf("%v has no order", kindOf(a))
	}
}

// exactly converts a number without rounding.
func exactly(number any) *big.Float {
	switch n := number.(type) {
	case int64:
		return new(big.Float).SetInt64(n)
	case uint64:
		return new(big.Float).SetUint64(n)
	default:
		return big.NewFloat(n.(float64))
	}
}

func fromBig(n *big.Int) (any, error) {
	switch {
	case n.IsInt64():
		return n.Int64(), nil
	case n.IsUint64():
		return n.Uint64(), nil
	default:
		return nil, errors.New("a whole number does not fit in 64 bits")
	}
}

// weigh spends what it costs to read all of v.
func weigh(f *frame, v any) error {
	switch v := v.(type) {
	case string:
		return f.spendText(len(v) + 32)
	case []any:
		for _, element := range v {
			if err := weigh(f, element); err != nil {
				return err
			}
		}
	case map[string]any:
		for name, member := range v {
			if err := cmp.Or(weigh(f, name), weigh(f, member)); err != nil {
				return err
			}
		}
	}
	return f.spend(1)
}
