package console

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
	"time"
	"unicode"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
)

// This file turns values into the text of a page. The templates escape that text.

// warningPrefix begins a notice that is shown as a warning.
const warningPrefix = "Warning: "

func isWarning(notice string) bool {
	return strings.HasPrefix(notice, warningPrefix)
}

// formatValue shows a string without quotes, unless it is empty.
func formatValue(value any) string {
	text, isText := value.(string)
	if isText && text != "" {
		return text
	}
	return report.Value(value)
}

func formatTime(t time.Time) string {
	return t.UTC().Format(time.DateTime)
}

// formatCount separates thousands with commas.
func formatCount(n int64) string {
	if n < 1000 {
		return fmt.Sprint(n)
	}
	return fmt.Sprintf("%s,%03d", formatCount(n/1000), n%1000)
}

var digestPattern = regexp.MustCompile(`^(sha256:)?[0-9a-f-]{32,}$`)

func isDigest(text string) bool {
	return digestPattern.MatchString(text)
}

// shortenDigest leaves out the middle of a text for which [isDigest] is true.
func shortenDigest(digest string) string {
	const (
		headDigits = 10
		tailDigits = 6
	)
	head := headDigits
	if strings.HasPrefix(digest, "sha256:") {
		head += len("sha256:")
	}
	return digest[:head] + "…" + digest[len(digest)-tailDigits:]
}

// A span is a part of a text that does, or does not, differ from another text.
type span struct {
	Text    string
	Differs bool
}

// markDifferences compares two texts position by position. If most of the text differs it marks all of it,
// since the rest then agrees only by chance.
func markDifferences(text, other string) []span {
	runes := []rune(text)
	otherRunes := []rune(other)
	var spans []span
	differing := 0
	for i, r := range runes {
		differs := i >= len(otherRunes) || otherRunes[i] != r
		if differs {
			differing++
		}
		if len(spans) == 0 || spans[len(spans)-1].Differs != differs {
			spans = append(spans, span{Differs: differs})
		}
		spans[len(spans)-1].Text += string(r)
	}
	if 2*differing > len(runes) {
		return []span{{Text: text, Differs: true}}
	}
	return spans
}

// capitalize begins a message with a capital, unless its first word is an identifier such as "env.tee_type".
func capitalize(message string) string {
	firstWord, _, _ := strings.Cut(message, " ")
	isIdentifier := strings.ContainsFunc(firstWord, func(r rune) bool {
		return r > unicode.MaxASCII || !unicode.IsLetter(r)
	})
	if message == "" || isIdentifier {
		return message
	}
	return strings.ToUpper(message[:1]) + message[1:]
}

// tcbClass returns the CSS class for the status of a trusted computing base.
func tcbClass(status string) string {
	if status == env.UpToDate {
		return "good"
	}
	return "doubt"
}

// kindNoun returns a kind's name as prose, such as "API key" for "api-key".
func kindNoun(kind *object.Kind) string {
	return strings.NewReplacer("api-", "API ", "-", " ").Replace(kind.Name)
}

// A row is a name with its value.
type row struct {
	Name  string
	Value string
}

// claimRows lists the claims that a guest has.
func claimRows(e *env.Env) []row {
	var rows []row
	for _, claim := range env.Claims() {
		value := claim.Value(e)
		if value == nil {
			continue
		}
		isObjectList := claim.Kind() == env.Objects
		rows = append(rows, row{Name: claim.Path(), Value: formatClaim(value, isObjectList)})
	}
	return rows
}

func formatClaim(value any, isObjectList bool) string {
	switch value := value.(type) {
	case time.Time:
		return formatTime(value)
	case []any:
		if isObjectList {
			return formatValue(value)
		}
		return cmp.Or(strings.Join(listTags(value), ", "), "none")
	default:
		return formatValue(value)
	}
}
