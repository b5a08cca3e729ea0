package cli

import (
	"errors"
	"net/url"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/manifest"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// maxPageSize is the largest page that the server's lists give.
const maxPageSize = 1000

// errIncompleteExport follows the output, so that a script does not mistake a partial export for a complete one.
var errIncompleteExport = asFailure(errors.New("the export is incomplete"))

type exportOptions struct {
	account string
	asJSON  bool
}

func exportCommand() *cobra.Command {
	o := new(exportOptions)
	cmd := &cobra.Command{
		Use:   "export",
		Short: "Print the objects that you may list, as apply reads them",
		Long: "Print accounts, principals, roles, resources, reference sets and bindings. " +
			"API keys, passwords, secrets and revocations are left out.",
		Args: noArgs,
		RunE: o.run,
	}
	cmd.Flags().StringVar(&o.account, "account", "", "only those of the account with this `id`")
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *exportOptions) run(cmd *cobra.Command, _ []string) error {
	lists := map[string]any{}
	warnings := warningSet{}
	for _, kind := range object.ManifestKinds() {
		objects, err := o.fetch(cmd, kind, warnings)
		if err != nil {
			return err
		}
		for i, obj := range objects {
			encoded, _ := strictjson.Marshal(obj) // it was decoded from JSON
			objects[i] = apply.Exported(encoded)
		}
		lists[kind.ListName()] = objects
	}
	text, err := manifest.Encode(lists, o.asJSON)
	if err != nil {
		return err
	}
	if _, err := cmd.OutOrStdout().Write(text); err != nil {
		return err
	}
	// A list's warnings say what the server has left out.
	if len(warnings) > 0 {
		return errIncompleteExport
	}
	return nil
}

func (o *exportOptions) fetch(cmd *cobra.Command, kind *object.Kind, warnings warningSet) ([]any, error) {
	query := url.Values{"page_size": {strconv.Itoa(maxPageSize)}}
	if kind == object.Accounts {
		return o.fetchAccounts(cmd, query, warnings)
	}
	if o.account != "" {
		query.Set("account_id", o.account)
	}
	return listObjects(cmd, kind, query, warnings)
}

func (o *exportOptions) fetchAccounts(cmd *cobra.Command, query url.Values, warnings warningSet) ([]any, error) {
	if o.account != "" {
		account, err := getObject(cmd, object.Accounts, o.account)
		if err != nil {
			return nil, err
		}
		return []any{account}, nil
	}
	accounts, err := listObjects(cmd, object.Accounts, query, warnings)
	if err != nil {
		return nil, err
	}
	// The list leaves out the account that has the system's guardrails.
	system, err := getObject(cmd, object.Accounts, sts.SystemAccount)
	if api.CodeOf(err) == api.NotFound {
		return accounts, nil
	}
	if err != nil {
		return nil, err
	}
	if system["guardrails"] != nil {
		accounts = append(accounts, system)
	}
	return accounts, nil
}
