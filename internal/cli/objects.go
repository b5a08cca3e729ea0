package cli

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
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
	if o.Kind == iam.Bindings {
		lookupFlag(cmd)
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
		if err := lookUpGroups(cmd, object, ""); err != nil {
			return err
		}
		return lookUpFields(cmd, object, wordFlags(cmd, o.Kind, object), textOf(object, "scope"), func() error {
			err := o.post(cmd, o.path(), object, *asJSON)
			if api.CodeOf(err) == api.AlreadyExists && len(args) > 0 && needsLookup(o.Kind, args[0]) {
				return o.createAsName(cmd, object, *asJSON)
			}
			return o.hintAtAccount(cmd, object, err)
		})
	}
	return cmd
}

// hintAtAccount adds a hint to the refusal of a tenant's object that names no account, and so would be the system's.
func (o objects) hintAtAccount(cmd *cobra.Command, object map[string]any, err error) error {
	hasAccountFlag := slices.Contains(fieldFlags(o.Kind), accountFlag)
	namesAccount := textOf(object, "account_id") != "" || strings.Contains(textOf(object, "id"), "/")
	if api.CodeOf(err) != api.Forbidden || !hasAccountFlag || namesAccount {
		return err
	}
	own, errOwn := ownAccount(cmd)
	if errOwn != nil || own == sts.SystemAccount {
		return err
	}
	return fmt.Errorf("%w\nwithout an account, the %s is the system's; for your own account, add --account %s",
		err, o.Name, own)
}

// createAsName creates an object whose id is taken. Given <account>/<word>, the server
// makes the word the name, and chooses another id; unless the account has such an object.
func (o objects) createAsName(cmd *cobra.Command, object map[string]any, asJSON bool) error {
	account, err := accountOf(cmd, object, textOf(object, "principal_id"))
	if err != nil {
		return err
	}
	named := maps.Clone(object)
	named["id"] = cmp.Or(account, sts.SystemAccount) + "/" + textOf(object, "id")
	return o.post(cmd, o.path(), named, asJSON)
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
	if o.HasQualifiedNames() {
		lookupFlag(cmd)
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var object map[string]any
		err := lookUp(cmd, o.Kind, args[0], func(id string) error {
			return call(cmd, apiclient.Call{Method: http.MethodGet, Path: o.path(id), Into: &object})
		})
		if err != nil {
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
		err = lookUpToChange(cmd, o.Kind, args[0], func(id string) error {
			body := maps.Clone(object)
			if body["id"] == args[0] {
				body["id"] = id
			}
			return o.send(cmd, id, body, apiclient.Call{Method: method, Path: o.path(id), Body: body, Into: &answer})
		})
		if err != nil {
			return err
		}
		return show(cmd, *asJSON, answer, answer)
	}
	return cmd
}

// send makes the call that changes an object, once the words in its body are looked up.
func (o objects) send(cmd *cobra.Command, id string, body map[string]any, c apiclient.Call) error {
	if err := lookUpGroups(cmd, body, id); err != nil {
		return err
	}
	words, scope := wordFlags(cmd, o.Kind, body), textOf(body, "scope")
	if o.Kind == iam.Bindings && scope == "" && len(words) > 0 {
		binding, err := peek(cmd, o.Kind, id)
		if err != nil {
			return err
		}
		scope = textOf(binding, "scope")
	}
	return lookUpFields(cmd, body, words, scope, func() error { return call(cmd, c) })
}

func (o objects) delete() *cobra.Command {
	cmd := &cobra.Command{Use: "delete " + o.idName(), Short: "Delete one that nothing uses", Args: takes(1, 1)}
	if o.HasQualifiedNames() {
		lookupFlag(cmd)
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		err := lookUpToChange(cmd, o.Kind, args[0], func(id string) error {
			return call(cmd, apiclient.Call{Method: http.MethodDelete, Path: o.path(id)})
		})
		if err != nil {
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
			if k := iam.FilterKind(name); k != nil {
				id, err := findID(cmd, k, value)
				if err != nil {
					return err
				}
				value = id
			}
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
