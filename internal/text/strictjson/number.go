package strictjson

import (
	"errors"
	"math"
	"math/big"
	"strconv"
	"strings"
)

const (
	// From minRounded up, a float64 rounds integers.
	minRounded = 1 << 53
	// From minExponentForm up, a float64 is encoded with an exponent.
	minExponentForm = 1e21
	// maxExactLength bounds the text that is given to math/big.
	maxExactLength = 64
)

var errNumberRange = errors.New("a number does not fit in 64 bits; write it as a string")

// ParseNumber reads a decimal number as an int64, a uint64 or a float64, and never rounds an integer.
func ParseNumber(text string) (any, error) {
	if !strings.ContainsAny(text, ".eE") {
		return parseInteger(text)
	}
	f, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return nil, errNumberRange
	}
	magnitude := math.Abs(f)
	// An integer such as 9007199254740993.0 fits in 64 bits, though not in a float64.
	mayBeRoundedInteger := magnitude >= minRounded && magnitude <= 1<<64
	if mayBeRoundedInteger && len(text) <= maxExactLength {
		exact, ok := new(big.Rat).SetString(text)
		if ok && exact.IsInt() {
			return parseInteger(exact.Num().String())
		}
	}
	// Such a number would be encoded as an integer that cannot be read back.
	if magnitude >= 1<<63 && magnitude < minExponentForm {
		return nil, errNumberRange
	}
	return f, nil
}

func parseInteger(text string) (any, error) {
	if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		return n, nil
	}
	if n, err := strconv.ParseUint(text, 10, 64); err == nil {
		return n, nil
	}
	return nil, errNumberRange
}
