package cli

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
)

// objects makes the commands of one kind.
type objects struct{ *iam.Kind }

func objectCommand(kind *iam.Kind) *cobra.Command {
	o := objects{kind}
	cmd := group(kind.Name, "Manage "+strings.ReplaceAll(kind.Name, "-", " ")+"s", o.create(), o.get(), o.list(), o.update(), o.delete())
	switch kind {
	case iam.ReferenceSets:
		cmd.AddCommand(addReleaseCommand(), retireReleaseCommand())
	case iam.Principals:
		cmd.AddCommand(setPasswordCommand())
	case iam.APIKeys:
		cmd.AddCommand(rotateKeyCommand())
	}
	return cmd
}

func (o objects) path(id ...string) string {
	if len(id) == 0 {
		return "/" + o.Name + "s"
	}
	return "/" + o.Name + "s/" + url.PathEscape(id[0])
}

func (o objects) idName() string {
	if o.Kind == iam.Resources {
		return "ARN"
	}
	return "ID"
}

func call(cmd *cobra.Command, c apiclient.Call) error {
	client, err := adminClient()
	if err != nil {
		return err
	}
	return fromServer(client.Do(cmd.Context(), c))
}

// bodyFlags defines the flags of an object's fields, and returns the function
// that builds the object from them and from --file.
func (o objects) bodyFlags(cmd *cobra.Command, fileUsage string) func() (map[string]any, error) {
	file := cmd.Flags().StringP("file", "f", "", fileUsage)
	for _, f := range fieldFlags(o.Kind) {
		f.define(cmd)
	}
	return func() (map[string]any, error) {
		object := map[string]any{}
		if *file != "" {
			document, err := readDocument(cmd, *file)
			if err != nil {
				return nil, err
			}
			if strictjson.Unmarshal(document, &object) != nil || object == nil {
				return nil, fmt.Errorf("%s must hold one object", *file)
			}
		}
		return object, setFields(cmd, o.Kind, object)
	}
}

// show prints an object, or with --json the server's whole answer.
func show(cmd *cobra.Command, asJSON bool, answer, object map[string]any) error {
	if asJSON {
		return printJSON(cmd.OutOrStdout(), answer)
	}
	warnings, _ := answer["warnings"].([]any)
	for _, warning := range warnings {
		printWarnings(cmd, []string{cell(warning)})
	}
	delete(object, "warnings")
	return printFields(cmd.OutOrStdout(), object)
}

func (o objects) create() *cobra.Command {
	cmd := &cobra.Command{Use: "create [" + o.idName() + "]", Short: "Create one, from flags or a file", Args: takes(0, 1)}
	body, asJSON := o.bodyFlags(cmd, "read the object from this JSON or YAML `file`; - is stdin"), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		object, err := body()
		if err != nil {
			return err
		}
		if len(args) > 0 {
			object["id"] = args[0]
		}
		return o.post(cmd, o.path(), object, *asJSON)
	}
	return cmd
}

func (o objects) post(cmd *cobra.Command, path string, object any, asJSON bool) error {
	var answer map[string]any
	if err := call(cmd, apiclient.Call{Method: http.MethodPost, Path: path, Body: object, Into: &answer}); err != nil {
		return err
	}
	created, _ := answer[o.Member()].(map[string]any)
	if secret := answer["secret"]; secret != nil && created != nil && !asJSON {
		created["secret"] = secret
		defer fmt.Fprintln(cmd.ErrOrStderr(), "the secret is shown only this once")
	}
	return show(cmd, asJSON, answer, created)
}

func (o objects) get() *cobra.Command {
	cmd := &cobra.Command{Use: "get " + o.idName(), Short: "Show one", Args: takes(1, 1)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var object map[string]any
		if err := call(cmd, apiclient.Call{Method: http.MethodGet, Path: o.path(args[0]), Into: &object}); err != nil {
			return err
		}
		return show(cmd, *asJSON, object, object)
	}
	return cmd
}

func (o objects) update() *cobra.Command {
	cmd := &cobra.Command{Use: "update " + o.idName(), Short: "Change the fields given as flags, or replace it with a file", Args: takes(1, 1)}
	body, asJSON := o.bodyFlags(cmd, "replace the object with this JSON or YAML `file`; - is stdin"), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		object, err := body()
		if err != nil {
			return err
		}
		method := http.MethodPatch
		if cmd.Flag("file").Changed {
			method = http.MethodPut
		} else if len(object) == 0 {
			return usageError(cmd, errors.New("nothing to change: give a field's flag, or --file"))
		}
		var answer map[string]any
		if err := call(cmd, apiclient.Call{Method: method, Path: o.path(args[0]), Body: object, Into: &answer}); err != nil {
			return err
		}
		return show(cmd, *asJSON, answer, answer)
	}
	return cmd
}

func (o objects) delete() *cobra.Command {
	cmd := &cobra.Command{Use: "delete " + o.idName(), Short: "Delete one that nothing uses", Args: takes(1, 1)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := call(cmd, apiclient.Call{Method: http.MethodDelete, Path: o.path(args[0])}); err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), map[string]string{"deleted": args[0]})
		}
		return printTable(cmd.OutOrStdout(), [][]string{{"deleted " + o.Name + " " + args[0]}})
	}
	return cmd
}

func (o objects) list() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List all that match", Args: takes(0, 0)}
	asJSON, account := jsonFlag(cmd), new(string)
	filters := cmd.Flags().StringArray("filter", nil, "keep those with `field=value`, or label=key=value (may repeat)")
	if o.Kind != iam.Accounts {
		cmd.Flags().StringVar(account, "account", "", "keep those in the account with this `id`")
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		query := url.Values{}
		for _, filter := range *filters {
			name, value, _ := strings.Cut(filter, "=")
			query.Add(name, value)
		}
		if *account != "" {
			query.Add("account_id", *account)
		}
		all, err := o.fetchAll(cmd, query)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), map[string]any{o.Member() + "s": all})
		}
		rows := [][]string{strings.Fields(strings.ToUpper(o.idName() + " " + strings.Join(o.Fields, " ")))}
		for _, listed := range all {
			object, _ := listed.(map[string]any)
			row := []string{cell(object["id"])}
			for _, field := range o.Fields {
				row = append(row, cell(object[field]))
			}
			rows = append(rows, row)
		}
		return printTable(cmd.OutOrStdout(), rows)
	}
	return cmd
}

func (o objects) fetchAll(cmd *cobra.Command, query url.Values) ([]any, error) {
	return o.fetchPages(cmd, query, warner{})
}
