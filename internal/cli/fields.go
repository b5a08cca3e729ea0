package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
)

// A fieldFlag is a flag that sets one field of an object.
type fieldFlag struct {
	flag      string
	field     string
	valueType valueType
	usage     string
}

// A valueType says how a flag's text becomes JSON.
type valueType int

const (
	textType valueType = iota
	numberType
	boolType
	listType       // separated by commas, or repeated
	pairsType      // key=value, repeated; key- removes one
	jsonPairsType  // pairs whose values may be JSON
	timeType       // a time, or a duration from now
	identitiesType // issuer=subject, repeated
	policyType     // an expression, JSON, or @file
)

func (f fieldFlag) define(cmd *cobra.Command) {
	switch f.valueType {
	case boolType:
		cmd.Flags().Bool(f.flag, false, f.usage)
	case listType:
		cmd.Flags().StringSlice(f.flag, nil, f.usage)
	case pairsType, jsonPairsType, identitiesType:
		cmd.Flags().StringArray(f.flag, nil, f.usage)
	default:
		cmd.Flags().String(f.flag, "", f.usage)
	}
}

// setFields sets the fields of an object whose flags were given.
func setFields(cmd *cobra.Command, kind *object.Kind, obj map[string]any) error {
	for _, f := range fieldFlags(kind) {
		flag := cmd.Flag(f.flag)
		if !flag.Changed {
			continue
		}
		value, err := f.parse(cmd, flagValues(flag))
		if err != nil {
			return fmt.Errorf("--%s: %w", f.flag, err)
		}
		obj[f.field] = value
	}
	return nil
}

// parse converts a flag's values. A flag that cannot repeat has exactly one.
func (f fieldFlag) parse(cmd *cobra.Command, given []string) (any, error) {
	switch f.valueType {
	case listType:
		return trimEach(given), nil
	case numberType:
		return parseNumber(given[0])
	case boolType:
		return given[0] == "true", nil
	case timeType:
		return parseTimeOrDuration(given[0])
	case identitiesType:
		return parseIdentities(given), nil
	case pairsType:
		return parsePairs(cmd, given, func(text string) any { return text })
	case jsonPairsType:
		values, err := parsePairs(cmd, given, parseJSONOrText)
		return map[string]any{"values": values}, err
	case policyType:
		return parsePolicy(cmd, given[0])
	default:
		return given[0], nil
	}
}

func trimEach(texts []string) []string {
	for i, text := range texts {
		texts[i] = strings.TrimSpace(text)
	}
	return texts
}

func parseNumber(text string) (uint64, error) {
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%q is not a whole number", text)
	}
	return n, nil
}

func parseTimeOrDuration(text string) (time.Time, error) {
	if duration, err := time.ParseDuration(text); err == nil {
		return time.Now().Add(duration).UTC().Truncate(time.Second), nil
	}
	return config.ParseTime(text)
}

// parseIdentities skips empty values, so that --identity "" removes all identities.
func parseIdentities(pairs []string) []map[string]string {
	var identities []map[string]string
	for _, pair := range pairs {
		if pair == "" {
			continue
		}
		issuer, subject, _ := strings.Cut(pair, "=")
		identities = append(identities, map[string]string{"issuer": issuer, "subject": subject})
	}
	return identities
}

// parsePairs reads each key=value. In an update, key- becomes a null, which removes the key.
func parsePairs(cmd *cobra.Command, pairs []string, parseValue func(string) any) (map[string]any, error) {
	isUpdate := cmd.Name() == "update"
	obj := map[string]any{}
	for _, pair := range pairs {
		key, text, hasValue := strings.Cut(pair, "=")
		switch {
		case hasValue && key != "":
			obj[key] = parseValue(text)
		case isUpdate && strings.HasSuffix(key, "-"):
			obj[strings.TrimSuffix(key, "-")] = nil
		default:
			return nil, errors.New("write key=value, or in an update key- to remove one")
		}
	}
	return obj, nil
}

func parseJSONOrText(text string) any {
	var value any
	if err := strictjson.Unmarshal([]byte(text), &value); err != nil {
		return text
	}
	return value
}

func parsePolicy(cmd *cobra.Command, text string) (json.RawMessage, error) {
	if path, isFile := strings.CutPrefix(text, "@"); isFile {
		return readPolicy(cmd, path)
	}
	return textfile.Policy([]byte(text), "")
}
