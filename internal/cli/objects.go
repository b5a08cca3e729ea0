package cli

import (
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
)

// This file has the commands that read and delete objects of any kind, and what all object commands share.

func objectCommand(kind *object.Kind) *cobra.Command {
	cmd := commandGroup(kind.Name, "Manage "+strings.ReplaceAll(kind.Name, "-", " ")+"s",
		createCommand(kind), getCommand(kind), listCommand(kind), updateCommand(kind), deleteCommand(kind))
	switch kind {
	case object.ReferenceSets:
		cmd.AddCommand(addReleaseCommand(), retireReleaseCommand())
	case object.Principals:
		cmd.AddCommand(setPasswordCommand())
	case object.APIKeys:
		cmd.AddCommand(rotateAPIKeyCommand())
	}
	return cmd
}

type getOptions struct {
	kind   *object.Kind
	asJSON bool
}

func getCommand(kind *object.Kind) *cobra.Command {
	o := &getOptions{kind: kind}
	cmd := &cobra.Command{Use: "get " + idLabel(kind), Short: "Show one", Args: exactArgs(1), RunE: o.run}
	if kind.HasQualifiedNames() {
		addLookupFlag(cmd)
	}
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *getOptions) run(cmd *cobra.Command, args []string) error {
	var obj map[string]any
	err := lookUp(cmd, o.kind, args[0], func(id string) (err error) {
		obj, err = getObject(cmd, o.kind, id)
		return err
	})
	if err != nil {
		return err
	}
	return printObject(cmd, obj, o.asJSON)
}

type listOptions struct {
	kind    *object.Kind
	filters []string
	account string
	asJSON  bool
}

func listCommand(kind *object.Kind) *cobra.Command {
	o := &listOptions{kind: kind}
	cmd := &cobra.Command{Use: "list", Short: "List all that match", Args: noArgs, RunE: o.run}
	cmd.Flags().StringArrayVar(&o.filters, "filter", nil,
		"keep those with `field=value`, or label=key=value (may repeat)")
	if kind != object.Accounts {
		cmd.Flags().StringVar(&o.account, "account", "", "keep those in the account with this `id`")
	}
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *listOptions) run(cmd *cobra.Command, _ []string) error {
	query, err := o.query(cmd)
	if err != nil {
		return err
	}
	objects, err := listObjects(cmd, o.kind, query, warningSet{})
	if err != nil {
		return err
	}
	if o.asJSON {
		return printJSON(cmd, map[string]any{o.kind.JSONName() + "s": objects})
	}
	return printTable(cmd, objectRows(o.kind, objects))
}

// query returns the filters, with ids in place of the names of other objects.
func (o *listOptions) query(cmd *cobra.Command) (url.Values, error) {
	query := url.Values{}
	for _, filter := range o.filters {
		field, value, _ := strings.Cut(filter, "=")
		if namedKind := iam.FilterKind(field); namedKind != nil {
			id, err := findID(cmd, namedKind, value)
			if err != nil {
				return nil, err
			}
			value = id
		}
		query.Add(field, value)
	}
	if o.account != "" {
		query.Add("account_id", o.account)
	}
	return query, nil
}

// objectRows returns a header, and a row for each object.
func objectRows(kind *object.Kind, objects []any) [][]string {
	header := []string{idLabel(kind)}
	for _, field := range kind.Fields {
		header = append(header, strings.ToUpper(field))
	}
	rows := [][]string{header}
	for _, listed := range objects {
		obj, _ := listed.(map[string]any)
		row := []string{formatValue(obj["id"])}
		for _, field := range kind.Fields {
			row = append(row, formatValue(obj[field]))
		}
		rows = append(rows, row)
	}
	return rows
}

type deleteOptions struct {
	kind   *object.Kind
	asJSON bool
}

func deleteCommand(kind *object.Kind) *cobra.Command {
	o := &deleteOptions{kind: kind}
	cmd := &cobra.Command{
		Use:   "delete " + idLabel(kind),
		Short: "Delete one that nothing uses",
		Args:  exactArgs(1),
		RunE:  o.run,
	}
	if kind.HasQualifiedNames() {
		addLookupFlag(cmd)
	}
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *deleteOptions) run(cmd *cobra.Command, args []string) error {
	err := lookUpToChange(cmd, o.kind, args[0], func(id string) error {
		return deletePath(cmd, objectPath(o.kind, id))
	})
	if err != nil {
		return err
	}
	if o.asJSON {
		return printJSON(cmd, map[string]string{"deleted": args[0]})
	}
	return printLinef(cmd, "deleted %s %s", o.kind.Name, args[0])
}

// idLabel returns what the help and the tables call the id of a kind.
func idLabel(kind *object.Kind) string {
	if kind == object.Resources {
		return "ARN"
	}
	return "ID"
}

func collectionPath(kind *object.Kind) string {
	return "/" + kind.Name + "s"
}

func objectPath(kind *object.Kind, id string) string {
	return collectionPath(kind) + "/" + url.PathEscape(id)
}

func getObject(cmd *cobra.Command, kind *object.Kind, id string) (map[string]any, error) {
	return getJSON[map[string]any](cmd, objectPath(kind, id), nil)
}

// listObjects returns the objects on all pages of a list, and prints what the server says it has left out.
func listObjects(cmd *cobra.Command, kind *object.Kind, query url.Values, warnings warningSet) ([]any, error) {
	var objects []any
	for {
		page, err := getJSON[map[string]any](cmd, collectionPath(kind), query)
		if err != nil {
			return nil, err
		}
		listed, _ := page[kind.ListName()].([]any)
		objects = append(objects, listed...)
		warnings.printNew(cmd, warningsOf(page)...)
		next := stringField(page, "next_page_token")
		if next == "" {
			return objects, nil
		}
		query.Set("page_token", next)
	}
}

// stringField returns "" for a field that is missing or not a string.
func stringField(obj map[string]any, field string) string {
	text, _ := obj[field].(string)
	return text
}

func warningsOf(answer map[string]any) []string {
	warnings, _ := answer["warnings"].([]any)
	return formatValues(warnings)
}

// printObject prints an answer that is one object, with its warnings among its fields.
func printObject(cmd *cobra.Command, obj map[string]any, asJSON bool) error {
	if asJSON {
		return printJSON(cmd, obj)
	}
	printWarnings(cmd, warningsOf(obj)...)
	return printFields(cmd, obj)
}

// printFields prints an object with a field on each line, the id first, and without its warnings.
func printFields(cmd *cobra.Command, obj map[string]any) error {
	rows := [][]string{{"id", formatValue(obj["id"])}}
	for _, name := range slices.Sorted(maps.Keys(obj)) {
		if name != "id" && name != "warnings" {
			rows = append(rows, []string{name, formatValue(obj[name])})
		}
	}
	return printTable(cmd, rows)
}
