package cli

import (
	"net/url"

	"github.com/spf13/cobra"
)

// fetchPages returns the objects on all pages of a list, and prints what the server says it has left out.
func (o objects) fetchPages(cmd *cobra.Command, query url.Values, warned warner) ([]any, error) {
	var all []any
	for {
		answer, err := get[map[string]any](cmd, o.path(), query)
		if err != nil {
			return nil, err
		}
		page := *answer
		listed, _ := page[o.ListName()].([]any)
		all = append(all, listed...)
		warnings, _ := page["warnings"].([]any)
		for _, warning := range warnings {
			warned.print(cmd, cell(warning))
		}
		next, _ := page["next_page_token"].(string)
		if next == "" {
			return all, nil
		}
		query.Set("page_token", next)
	}
}
