package cli

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file has the commands that create and update objects of any kind.

// bodyFlags describe an object: a file, and the flags of its fields, which override the file.
type bodyFlags struct {
	kind *object.Kind
	file string
}

func (b *bodyFlags) define(cmd *cobra.Command, kind *object.Kind, fileUsage string) {
	b.kind = kind
	cmd.Flags().StringVarP(&b.file, "file", "f", "", fileUsage)
	for _, f := range fieldFlags(kind) {
		f.define(cmd)
	}
	// A binding has no account field, so its --account says only where to look names up.
	if kind == object.Bindings {
		addLookupFlag(cmd)
	}
}

func (b *bodyFlags) object(cmd *cobra.Command) (map[string]any, error) {
	obj := map[string]any{}
	if b.file != "" {
		document, err := readDocument(cmd, b.file)
		if err != nil {
			return nil, err
		}
		err = strictjson.Unmarshal(document, &obj)
		if err != nil || obj == nil {
			return nil, fmt.Errorf("%s must hold one object", b.file)
		}
	}
	if err := setFields(cmd, b.kind, obj); err != nil {
		return nil, err
	}
	return obj, nil
}

type createOptions struct {
	bodyFlags
	asJSON bool
}

func createCommand(kind *object.Kind) *cobra.Command {
	o := new(createOptions)
	cmd := &cobra.Command{
		Use:   "create [" + idLabel(kind) + "]",
		Short: "Create one, from flags or a file",
		Args:  rangeArgs(0, 1),
		RunE:  o.run,
	}
	o.define(cmd, kind, "read the object from this JSON or YAML `file`; - is stdin")
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *createOptions) run(cmd *cobra.Command, args []string) error {
	obj, err := o.object(cmd)
	if err != nil {
		return err
	}
	idMayBeName := false
	if len(args) > 0 {
		obj["id"] = args[0]
		idMayBeName = needsLookup(o.kind, args[0])
	}
	if err := lookUpGroups(cmd, obj, ""); err != nil {
		return err
	}
	references := referencesInFlags(cmd, o.kind, obj)
	return lookUpFields(cmd, obj, references, stringField(obj, "scope"), func() error {
		return o.create(cmd, obj, idMayBeName)
	})
}

func (o *createOptions) create(cmd *cobra.Command, obj map[string]any, idMayBeName bool) error {
	err := postObject(cmd, o.kind, collectionPath(o.kind), obj, o.asJSON)
	if idMayBeName && api.CodeOf(err) == api.AlreadyExists {
		return o.createWithIDAsName(cmd, obj)
	}
	return addAccountHint(cmd, o.kind, obj, err)
}

// createWithIDAsName creates an object whose id is taken. Given <account>/<name>, the
// server chooses another id, unless the account already has an object of that name.
func (o *createOptions) createWithIDAsName(cmd *cobra.Command, obj map[string]any) error {
	account, err := accountOf(cmd, obj, stringField(obj, "principal_id"))
	if err != nil {
		return err
	}
	named := maps.Clone(obj)
	named["id"] = cmp.Or(account, sts.SystemAccount) + "/" + stringField(obj, "id")
	return postObject(cmd, o.kind, collectionPath(o.kind), named, o.asJSON)
}

// addAccountHint adds a hint to the refusal of a tenant's object that names no account, and so would be the system's.
func addAccountHint(cmd *cobra.Command, kind *object.Kind, obj map[string]any, err error) error {
	hasAccountFlag := slices.Contains(fieldFlags(kind), accountFlag)
	namesAccount := stringField(obj, "account_id") != "" || strings.Contains(stringField(obj, "id"), "/")
	if api.CodeOf(err) != api.Forbidden || !hasAccountFlag || namesAccount {
		return err
	}
	own, ownErr := ownAccount(cmd)
	if ownErr != nil || own == sts.SystemAccount {
		return err
	}
	return fmt.Errorf("%w\nwithout an account, the %s is the system's; for your own account, add --account %s",
		err, kind.Name, own)
}

// postObject posts a body, and prints the object in the answer, with its secret if it has a new one.
func postObject(cmd *cobra.Command, kind *object.Kind, path string, body any, asJSON bool) error {
	var answer map[string]any
	if err := postJSON(cmd, path, body, &answer); err != nil {
		return err
	}
	if asJSON {
		return printJSON(cmd, answer)
	}
	printWarnings(cmd, warningsOf(answer)...)
	obj, _ := answer[kind.JSONName()].(map[string]any)
	if obj == nil || answer["secret"] == nil {
		return printFields(cmd, obj)
	}
	obj["secret"] = answer["secret"]
	err := printFields(cmd, obj)
	fmt.Fprintln(cmd.ErrOrStderr(), "the secret is shown only this once")
	return err
}

type updateOptions struct {
	bodyFlags
	asJSON bool
}

func updateCommand(kind *object.Kind) *cobra.Command {
	o := new(updateOptions)
	cmd := &cobra.Command{
		Use:   "update " + idLabel(kind),
		Short: "Change the fields given as flags, or replace it with a file",
		Args:  exactArgs(1),
		RunE:  o.run,
	}
	o.define(cmd, kind, "replace the object with this JSON or YAML `file`; - is stdin")
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *updateOptions) run(cmd *cobra.Command, args []string) error {
	name := args[0]
	obj, err := o.object(cmd)
	if err != nil {
		return err
	}
	if len(obj) == 0 && !cmd.Flags().Changed("file") {
		return usageError(cmd, errors.New("nothing to change: give a field's flag, or --file"))
	}
	var updated map[string]any
	err = lookUpToChange(cmd, o.kind, name, func(id string) (err error) {
		body := maps.Clone(obj)
		// The id in a file must agree with the one in the path.
		if body["id"] == name {
			body["id"] = id
		}
		updated, err = o.update(cmd, id, body)
		return err
	})
	if err != nil {
		return err
	}
	return printObject(cmd, updated, o.asJSON)
}

// update looks up the names in body, and then replaces or patches the object.
func (o *updateOptions) update(cmd *cobra.Command, id string, body map[string]any) (map[string]any, error) {
	if err := lookUpGroups(cmd, body, id); err != nil {
		return nil, err
	}
	references := referencesInFlags(cmd, o.kind, body)
	scope := stringField(body, "scope")
	// A binding's names are also looked up in the account of its scope, which a patch need not give.
	if o.kind == object.Bindings && scope == "" && len(references) > 0 {
		binding, err := getIfReadable(cmd, o.kind, id)
		if err != nil {
			return nil, err
		}
		scope = stringField(binding, "scope")
	}

	var updated map[string]any
	call := apiclient.Call{Method: http.MethodPatch, Path: objectPath(o.kind, id), Body: body, Into: &updated}
	if cmd.Flags().Changed("file") {
		call.Method = http.MethodPut
	}
	err := lookUpFields(cmd, body, references, scope, func() error { return callServer(cmd, call) })
	return updated, err
}
