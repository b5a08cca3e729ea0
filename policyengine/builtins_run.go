package policyengine

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/expr-lang/expr/builtin"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// This file has the code that runs the builtins. The kinds of the arguments have been checked by [function.call].

// exprImplementation returns expr's own code for a function.
func exprImplementation(name string, result typ) runFunc {
	fn := builtin.Builtins[builtin.Index[name]]
	doesArithmetic := result.kind == numberKind && name != "len" && name != "float"
	rounds := name == "ceil" || name == "floor" || name == "round"
	return func(_ *frame, args []any) (any, error) {
		_, isFloat := args[0].(float64)
		if rounds && !isFloat {
			return args[0], nil // expr would make it a float, and lose its last digits
		}
		converted, err := toExprValues(args, doesArithmetic)
		if err != nil {
			return nil, err
		}
		return callExpr(fn, converted)
	}
}

// callExpr turns the panic by which expr reports bad arguments into an error.
func callExpr(fn *builtin.Function, args []any) (result any, err error) {
	const memoryLimit = bytesPerStep * statementSteps
	defer func() {
		if r := recover(); r != nil {
			result = nil
			err = fmt.Errorf("%.200v", r)
		}
	}()
	switch {
	case fn.Fast != nil:
		return fn.Fast(args[0]), nil
	case fn.Safe != nil:
		result, _, err = fn.Safe(memoryLimit, args...)
		return result, err
	default:
		return fn.Func(args...)
	}
}

// toExprValues gives whole numbers the type that expr expects. For arithmetic it refuses null, and
// numbers beyond int64, which expr would wrap around.
func toExprValues(values []any, forArithmetic bool) ([]any, error) {
	converted := slices.Clone(values)
	for i, v := range values {
		switch v := v.(type) {
		case int64:
			converted[i] = int(v)
		case uint64, nil:
			if forArithmetic {
				return nil, errors.New("a number is null or too large")
			}
		case []any:
			list, err := toExprValues(v, forArithmetic)
			if err != nil {
				return nil, err
			}
			converted[i] = list
		}
	}
	return converted, nil
}

func toInt(_ *frame, args []any) (any, error) {
	v := args[0]
	if text, isString := v.(string); isString {
		n, err := strictjson.ParseNumber(text)
		if err != nil || strings.ContainsAny(text, ".eE") {
			return nil, fmt.Errorf("%.32q is not a whole number", text)
		}
		return n, nil
	}
	if kindOf(v) != numberKind {
		return nil, fmt.Errorf("%v is not a number", kindOf(v))
	}
	n, _ := toBigFloat(v).Int(nil)
	return fromBigInt(n)
}

func absolute(f *frame, args []any) (any, error) {
	if toBigFloat(args[0]).Sign() < 0 {
		return calculateNumbers(f, "-", int64(0), args[0])
	}
	return args[0], nil
}

func fromJSON(f *frame, args []any) (any, error) {
	const jsonBytesPerStep = 4
	text := args[0].(string)
	if err := f.spend(len(text) / jsonBytesPerStep); err != nil {
		return nil, err
	}
	var v any
	if err := strictjson.Unmarshal([]byte(text), &v); err != nil {
		return nil, err
	}
	return v, nil
}

func objectKeys(f *frame, args []any) (any, error) {
	return listEntries(f, args[0].(map[string]any), func(key string, _ any) any { return key })
}

func objectValues(f *frame, args []any) (any, error) {
	return listEntries(f, args[0].(map[string]any), func(_ string, value any) any { return value })
}

func objectPairs(f *frame, args []any) (any, error) {
	return listEntries(f, args[0].(map[string]any), func(key string, value any) any { return []any{key, value} })
}

// listEntries returns a list with one element for each entry of an object, in the order of the keys.
func listEntries(f *frame, object map[string]any, toElement func(key string, value any) any) (any, error) {
	keys, err := sortedKeys(f, object)
	if err != nil {
		return nil, err
	}
	list := make([]any, len(keys))
	for i, key := range keys {
		list[i] = toElement(key, object[key])
	}
	return list, nil
}

func unique(f *frame, args []any) (any, error) {
	kept := []any{}
	for _, element := range args[0].([]any) {
		seen, err := listContains(f, element, kept)
		if err != nil {
			return nil, err
		}
		if !seen {
			kept = append(kept, element)
		}
	}
	return kept, nil
}

func sortList(f *frame, args []any) (any, error) {
	list := args[0].([]any)
	return sortByKeys(f, list, list, args[1:])
}

// sortByKeys sorts a list by another of the same length, in the direction given, if one is.
func sortByKeys(f *frame, list, keys, direction []any) (any, error) {
	sign, err := sortSign(direction)
	if err != nil {
		return nil, err
	}
	positions := make([]int, len(list))
	for i := range positions {
		positions[i] = i
	}
	// A sort cannot be stopped, so after an error it goes on with all keys equal.
	var firstErr error
	slices.SortStableFunc(positions, func(i, j int) int {
		a, b, valueErr, budgetErr := normalizePair(f, keys[i], keys[j])
		order := 0
		switch {
		case firstErr != nil:
		case valueErr != nil:
			firstErr = valueErr
		case budgetErr != nil:
			firstErr = budgetErr
		default:
			order, firstErr = compare(f, a, b)
		}
		return sign * order
	})
	if firstErr != nil {
		return nil, firstErr
	}
	sorted := make([]any, len(list))
	for i, position := range positions {
		sorted[i] = list[position]
	}
	return sorted, nil
}

// sortSign returns 1 for ascending, which is the default, and -1 for descending.
func sortSign(direction []any) (int, error) {
	if len(direction) == 0 {
		return 1, nil
	}
	switch direction[0] {
	case "asc":
		return 1, nil
	case "desc":
		return -1, nil
	default:
		return 0, errors.New(`the order must be "asc" or "desc"`)
	}
}
