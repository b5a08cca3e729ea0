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

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file has the commands that create and update objects of any kind.

// bodyFlags describe an object: a file, and the flags of its fields, which override the file.
type bodyFlags struct {
	kind *iam.Kind
	file string
}

func (b *bodyFlags) define(cmd *cobra.Command, kind *iam.Kind, fileUsage string) {
	b.kind = kind
	cmd.Flags().StringVarP(&b.file, "file", "f", "", fileUsage)
	for _, f := range fieldFlags(kind) {
		f.define(cmd)
	}
	// A binding has no account field, so its --account says only where to look names up.
	if kind == iam.Bindings {
		addLookupFlag(cmd)
	}
}

func (b *bodyFlags) object(cmd *cobra.Command) (map[string]any, error) {
	object := map[string]any{}
	if b.file != "" {
		document, err := readDocument(cmd, b.file)
		if err != nil {
			return nil, err
		}
		err = strictjson.Unmarshal(document, &object)
		if err != nil || object == nil {
			return nil, fmt.Errorf("%s must hold one object", b.file)
		}
	}
	if err := setFields(cmd, b.kind, object); err != nil {
		return nil, err
	}
	return object, nil
}

type createOptions struct {
	bodyFlags
	asJSON bool
}

func createCommand(kind *iam.Kind) *cobra.Command {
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
	object, err := o.object(cmd)
	if err != nil {
		return err
	}
	idMayBeName := false
	if len(args) > 0 {
		object["id"] = args[0]
		idMayBeName = needsLookup(o.kind, args[0])
	}
	if err := lookUpGroups(cmd, object, ""); err != nil {
		return err
	}
	references := referencesInFlags(cmd, o.kind, object)
	return lookUpFields(cmd, object, references, stringField(object, "scope"), func() error {
		return o.create(cmd, object, idMayBeName)
	})
}

func (o *createOptions) create(cmd *cobra.Command, object map[string]any, idMayBeName bool) error {
	err := postObject(cmd, o.kind, collectionPath(o.kind), object, o.asJSON)
	if idMayBeName && api.CodeOf(err) == api.AlreadyExists {
		return o.createWithIDAsName(cmd, object)
	}
	return addAccountHint(cmd, o.kind, object, err)
}

// createWithIDAsName creates an object whose id is taken. Given <account>/<name>, the
// server chooses another id, unless the account already has an object of that name.
func (o *createOptions) createWithIDAsName(cmd *cobra.Command, object map[string]any) error {
	account, err := accountOf(cmd, object, stringField(object, "principal_id"))
	if err != nil {
		return err
	}
	named := maps.Clone(object)
	named["id"] = cmp.Or(account, sts.SystemAccount) + "/" + stringField(object, "id")
	return postObject(cmd, o.kind, collectionPath(o.kind), named, o.asJSON)
}

// addAccountHint adds a hint to the refusal of a tenant's object that names no account, and so would be the system's.
func addAccountHint(cmd *cobra.Command, kind *iam.Kind, object map[string]any, err error) error {
	hasAccountFlag := slices.Contains(fieldFlags(kind), accountFlag)
	namesAccount := stringField(object, "account_id") != "" || strings.Contains(stringField(object, "id"), "/")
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
func postObject(cmd *cobra.Command, kind *iam.Kind, path string, body any, asJSON bool) error {
	var answer map[string]any
	if err := postJSON(cmd, path, body, &answer); err != nil {
		return err
	}
	if asJSON {
		return printJSON(cmd, answer)
	}
	printWarnings(cmd, warningsOf(answer)...)
	object, _ := answer[kind.Member()].(map[string]any)
	if object == nil || answer["secret"] == nil {
		return printFields(cmd, object)
	}
	object["secret"] = answer["secret"]
	err := printFields(cmd, object)
	fmt.Fprintln(cmd.ErrOrStderr(), "the secret is shown only this once")
	return err
}

type updateOptions struct {
	bodyFlags
	asJSON bool
}

func updateCommand(kind *iam.Kind) *cobra.Command {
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
	object, err := o.object(cmd)
	if err != nil {
		return err
	}
	if len(object) == 0 && !cmd.Flags().Changed("file") {
		return usageError(cmd, errors.New("nothing to change: give a field's flag, or --file"))
	}
	var updated map[string]any
	err = lookUpToChange(cmd, o.kind, name, func(id string) (err error) {
		body := maps.Clone(object)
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
	if o.kind == iam.Bindings && scope == "" && len(references) > 0 {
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
