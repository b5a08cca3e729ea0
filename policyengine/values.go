package policyengine

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/big"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// A value during evaluation is a bool, string, int64, uint64 (only above the
// range of int64), finite float64, []any, map[string]any, time.Time,
// time.Duration or *time.Location. What is inside a list or map has yet to pass
// through normalize.

var errNull = errors.New("a value is null")

// absent returns the error for using a value that is not there.
func absent(what string) error { return errors.New(what + " is absent") }

func kindMismatch(a, b kind) error { return fmt.Errorf("cannot compare %v with %v", a, b) }

// normalize turns what an input contains, or one of expr's functions returns, into such a value.
func normalize(f *frame, v any) (any, error) {
	switch x := v.(type) {
	case bool, string, int64, []any, map[string]any, time.Time, time.Duration, *time.Location:
		return v, nil
	case nil:
		return nil, errNull
	case int:
		return int64(x), nil
	case uint64:
		return fromBigInt(new(big.Int).SetUint64(x))
	case float64:
		// NaN differs from everything, so it would pass any deny-list.
		if math.IsNaN(x) || math.IsInf(x, 0) {
			return nil, errors.New("a number is not finite")
		}
		return v, nil
	case json.Number:
		return strictjson.ParseNumber(x.String())
	case []string:
		return listOfStrings(x), f.spend(len(x))
	case map[string]string:
		object := make(map[string]any, len(x))
		for key, s := range x {
			object[key] = s
		}
		return object, f.spend(len(x))
	case map[any]any:
		object := make(map[string]any, len(x))
		for key, value := range x {
			name, isString := key.(string)
			if !isString {
				return nil, errors.New("the keys of an object must be strings")
			}
			object[name] = value
		}
		return object, f.spend(len(x))
	default:
		return nil, fmt.Errorf("a value of the Go type %T cannot be read", v)
	}
}

func listOfStrings(strings []string) []any {
	list := make([]any, len(strings))
	for i, s := range strings {
		list[i] = s
	}
	return list
}

// normalizePair prepares two elements of containers for comparing, and spends the step that this takes.
// It returns the budget's error apart, since callers differ in which error they report first.
func normalizePair(f *frame, a, b any) (x, y any, valueErr, budgetErr error) {
	x, errA := normalize(f, a)
	y, errB := normalize(f, b)
	budgetErr = f.spend(1)
	if errA != nil {
		return nil, nil, errA, budgetErr
	}
	return x, y, errB, budgetErr
}

// kindOf takes a value that has been normalized.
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

// equal compares deeply. Values of different kinds are an error, since otherwise `svn != 0` would be true of "0".
// An error anywhere is an error, even after a difference, so the result does not depend on the order of comparing.
func equal(f *frame, a, b any) (bool, error) {
	if kindOf(a) != kindOf(b) {
		return false, kindMismatch(kindOf(a), kindOf(b))
	}
	switch a := a.(type) {
	case string:
		return a == b, f.spendText(len(a))
	case bool:
		return a == b, nil
	case []any:
		return equalLists(f, a, b.([]any))
	case map[string]any:
		return equalObjects(f, a, b.(map[string]any))
	default:
		order, err := compare(f, a, b)
		return order == 0, err
	}
}

func equalLists(f *frame, a, b []any) (bool, error) {
	allSame := len(a) == len(b)
	for i := range min(len(a), len(b)) {
		same, err := equalElements(f, a[i], b[i])
		if err != nil {
			return false, err
		}
		allSame = allSame && same
	}
	return allSame, nil
}

func equalObjects(f *frame, a, b map[string]any) (bool, error) {
	keys, err := sortedKeys(f, a)
	if err != nil {
		return false, err
	}
	allSame := len(a) == len(b)
	for _, key := range keys {
		other, inBoth := b[key]
		if !inBoth {
			allSame = false
			continue
		}
		same, err := equalElements(f, a[key], other)
		if err != nil {
			return false, err
		}
		allSame = allSame && same
	}
	return allSame, nil
}

// equalElements is equal for values that have not been normalized.
func equalElements(f *frame, a, b any) (bool, error) {
	a, b, valueErr, budgetErr := normalizePair(f, a, b)
	if budgetErr != nil {
		return false, budgetErr
	}
	if valueErr != nil {
		return false, valueErr
	}
	return equal(f, a, b)
}

// compare returns -1, 0 or 1.
func compare(f *frame, a, b any) (int, error) {
	if kindOf(a) != kindOf(b) {
		return 0, kindMismatch(kindOf(a), kindOf(b))
	}
	switch x := a.(type) {
	case string:
		return cmp.Compare(x, b.(string)), f.spendText(len(x))
	case time.Time:
		return x.Compare(b.(time.Time)), nil
	case time.Duration:
		return cmp.Compare(x, b.(time.Duration)), nil
	case int64, uint64, float64:
		return compareNumbers(a, b), nil
	default:
		return 0, fmt.Errorf("%v has no order", kindOf(a))
	}
}

func compareNumbers(a, b any) int {
	x, aIsInt64 := a.(int64)
	y, bIsInt64 := b.(int64)
	if aIsInt64 && bIsInt64 {
		return cmp.Compare(x, y)
	}
	return toBigFloat(a).Cmp(toBigFloat(b))
}

// toBigFloat converts a number without rounding.
func toBigFloat(number any) *big.Float {
	switch n := number.(type) {
	case int64:
		return new(big.Float).SetInt64(n)
	case uint64:
		return new(big.Float).SetUint64(n)
	default:
		return big.NewFloat(n.(float64))
	}
}

func fromBigInt(n *big.Int) (any, error) {
	switch {
	case n.IsInt64():
		return n.Int64(), nil
	case n.IsUint64():
		return n.Uint64(), nil
	default:
		return nil, errors.New("a whole number does not fit in 64 bits")
	}
}

// sortedKeys keeps the random order of a Go map out of every result.
func sortedKeys(f *frame, object map[string]any) ([]string, error) {
	const sortingBytesPerKey = 128
	size := 0
	for key := range object {
		size += len(key) + sortingBytesPerKey
	}
	if err := f.spendText(size); err != nil {
		return nil, err
	}
	return slices.Sorted(maps.Keys(object)), nil
}
