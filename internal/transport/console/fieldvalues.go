package console

import (
	"bytes"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/manifest"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// This file converts between the JSON values of an object and the texts of its form.

// objectToForm returns the form's values for an object.
func objectToForm(kind *object.Kind, obj map[string]any) url.Values {
	values := url.Values{}
	for _, f := range fieldsOf(kind) {
		values[f.name] = f.format(obj[f.name])
	}
	return values
}

// format returns the form's values for one field. Only a group of checkboxes has more than one.
func (f field) format(value any) []string {
	if value == nil {
		return nil
	}
	switch f.syntax {
	case riskList:
		return elementTexts(value)
	case commaList:
		return []string{strings.Join(elementTexts(value), ", ")}
	case document, policy:
		return []string{f.formatYAML(value)}
	default:
		return []string{fmt.Sprint(value)}
	}
}

func elementTexts(value any) []string {
	list, _ := value.([]any)
	var texts []string
	for _, element := range list {
		texts = append(texts, fmt.Sprint(element))
	}
	return texts
}

func (f field) formatYAML(value any) string {
	if expression, isText := value.(string); isText {
		return expression
	}
	if obj, isObject := value.(map[string]any); isObject && f.name == "attributes" {
		// Attributes may be wrapped in "values". They are shown without that, unless that would be ambiguous.
		attributes := policyengine.Attributes(obj)
		if attributes["values"] == nil {
			value = attributes
		}
	}
	encoded, _ := manifest.Encode(value, false) // What was decoded from JSON always encodes.
	return string(encoded)
}

// isUnchanged reports whether the form's values are those that [field.format] gave for the stored value,
// apart from what a browser does to line breaks. A field that cannot change always counts as unchanged.
func (f field) isUnchanged(stored any, texts []string) bool {
	if f.syntax == immutable {
		return true
	}
	shown := strings.Join(f.format(stored), ",")
	typed := strings.Join(texts, ",")
	if shown == strings.ReplaceAll(typed, "\r\n", "\n") {
		return true
	}
	// A browser removes line breaks from an input of one line.
	return f.syntax == singleLine && strings.NewReplacer("\r", "", "\n", "").Replace(shown) == typed
}

// parse returns the JSON value for the form's values of one field, or nil if the field is empty.
func (f field) parse(texts []string) (any, error) {
	typed, err := textfile.Decode([]byte(strings.Join(texts, ",")))
	if err != nil {
		return nil, err
	}
	text := strings.TrimSpace(string(typed))
	if f.syntax == checkbox {
		return text == "true", nil
	}
	if text == "" {
		return nil, nil
	}
	switch f.syntax {
	case commaList, riskList:
		return splitCommas(text), nil
	case integer:
		return parseInteger(text)
	case timestamp:
		return parseTimestamp(text)
	case document:
		return parseDocument(typed)
	case policy:
		return parsePolicy(typed)
	default:
		return text, nil
	}
}

func splitCommas(text string) []string {
	text = strings.ReplaceAll(text, ", ", ",")
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' })
}

func parseInteger(text string) (uint64, error) {
	const bits = 63 // It must fit in an int64.
	number, err := strconv.ParseUint(text, 10, bits)
	if err != nil {
		return 0, fmt.Errorf("%q is not a whole number", text)
	}
	return number, nil
}

func parseTimestamp(text string) (string, error) {
	t, err := config.ParseTime(text)
	if err != nil {
		return "", err
	}
	return t.Format(time.RFC3339Nano), nil
}

func parseDocument(typed []byte) (any, error) {
	encoded, err := textfile.ToJSON(typed)
	if err != nil {
		return nil, err
	}
	return decodeValue(encoded)
}

func parsePolicy(typed []byte) (any, error) {
	encoded, err := textfile.Policy(bytes.TrimRight(typed, "\n"), "")
	if err != nil {
		return nil, err
	}
	return decodeValue(encoded)
}

func decodeValue(encoded []byte) (any, error) {
	var value any
	err := strictjson.Unmarshal(encoded, &value)
	return value, err
}

// input returns the field as the editor shows it.
func (f field) input(typed form, objectExists bool) input {
	in := typed.Input(f.name, f.label, f.inputType(), f.help)
	in.Fixed = objectExists && f.syntax == immutable
	in.Policy = policyKinds[f.name]
	switch f.syntax {
	case principalType:
		in.Options = typed.Choice(f.name, f.label, policyengine.PrincipalTypes()...).Options
	case riskList:
		for _, risk := range env.Risks() {
			chosen := slices.Contains(typed.Values[f.name], string(risk))
			in.Options = append(in.Options, option{Value: string(risk), Help: risk.Meaning(), Chosen: chosen})
		}
	default:
	}
	return in
}

// inputType returns the type that the template "input" knows the field by.
func (f field) inputType() string {
	switch f.syntax {
	case multiLine:
		return "prose"
	case checkbox:
		return "checkbox"
	case principalType:
		return "select"
	case riskList:
		return "checkboxes"
	case document, policy:
		return "code"
	default:
		return "text"
	}
}
