package console

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
)

// A cell is one value of an object, as a table or a page shows it.
type cell struct {
	Label string
	Text  string
	Link  string
	// Tags are the elements of a list or a map.
	Tags []string
	// Risky highlights the tags.
	Risky bool
}

// specialHeadings are those that cannot be derived from the field's name.
var specialHeadings = map[string]string{
	"id":             "ID",
	"arn":            "ARN",
	"principal_type": "Type",
	"has_secret":     "Secret",
	"accept_risks":   "Accepted risks",
	"last_used_at":   "Last used",
	"expires_at":     "Expires",
}

func heading(fieldName string) string {
	if special, found := specialHeadings[fieldName]; found {
		return special
	}
	words := strings.ReplaceAll(strings.TrimSuffix(fieldName, "_id"), "_", " ")
	return capitalize(words)
}

// newCell shows the value of an object's field, as decoded from JSON.
func newCell(fieldName string, value any) cell {
	c := cell{Label: heading(fieldName), Risky: fieldName == "accept_risks"}
	switch value := value.(type) {
	case nil:
	case string:
		c.Text = value
	case bool:
		c.Text = yesOrNo(value)
	case []any:
		c.Tags = listTags(value)
	case map[string]any:
		c.Tags = mapTags(value)
	default:
		c.Text = formatValue(value)
	}
	if c.Text == "" {
		return c
	}
	if kind := referencedKind(fieldName); kind != nil {
		c.Link = objectLink(kind.Name, c.Text)
	}
	if strings.HasSuffix(fieldName, "_at") {
		c.Text = formatTimestamp(c.Text)
	}
	return c
}

// referencedKind returns the kind of object that a field such as "role_id" or "owner_account_id" names, or nil.
func referencedKind(fieldName string) *object.Kind {
	name := strings.TrimPrefix(fieldName, "owner_")
	return object.KindNamed(strings.TrimSuffix(name, "_id"))
}

// formatTimestamp rewrites an RFC 3339 time in UTC for reading. It returns any other text as it is.
func formatTimestamp(text string) string {
	t, err := time.Parse(time.RFC3339, text)
	if err != nil || !strings.HasSuffix(text, "Z") {
		return text
	}
	return formatTime(t) + " UTC"
}

func yesOrNo(value bool) string {
	if value {
		return "yes"
	}
	return "no"
}

// listTags shows each element of a list. It shows a release by its name, and an identity by its subject.
func listTags(list []any) []string {
	var tags []string
	for _, element := range list {
		if obj, isObject := element.(map[string]any); isObject {
			element = cmp.Or(obj["name"], obj["subject"])
		}
		tags = append(tags, formatValue(element))
	}
	return tags
}

func mapTags(entries map[string]any) []string {
	var tags []string
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		tags = append(tags, name+"="+formatValue(entries[name]))
	}
	return tags
}
