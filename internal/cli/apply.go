package cli

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/manifest"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type applyOptions struct {
	path   string
	dryRun bool
	prune  bool
	asJSON bool
}

func applyCommand() *cobra.Command {
	o := new(applyOptions)
	cmd := &cobra.Command{
		Use:   "apply -f PATH",
		Short: "Make the objects as files declare them: all, or none",
		Long: "Read YAML or JSON, from a file or a folder, " +
			"with the lists accounts, principals, roles, resources, reference_sets and bindings.",
		Args: noArgs,
		RunE: o.run,
	}
	flags := cmd.Flags()
	flags.StringVarP(&o.path, "file", "f", "", "the `path` of a file or a folder; - is stdin")
	flags.BoolVar(&o.dryRun, "dry-run", false, "check, and show the diff, but change nothing")
	flags.BoolVar(&o.prune, "prune", false,
		"delete what the files leave out of a list that they have, in the accounts that they name")
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *applyOptions) run(cmd *cobra.Command, _ []string) error {
	if o.path == "" {
		return usageError(cmd, errors.New("-f is required"))
	}
	files, err := manifest.Read(o.path, cmd.InOrStdin())
	if err != nil {
		return err
	}
	request := apply.Request{Manifest: files.Manifest, DryRun: o.dryRun, Prune: o.prune}
	var plan apply.Plan
	if err := postManifest(cmd, files, "/apply", request, &plan); err != nil {
		return err
	}
	files.LocateAll(plan.Warnings)

	if o.asJSON {
		return printJSON(cmd, plan)
	}
	printWarnings(cmd, plan.Warnings...)
	newPage(cmd).Changes(plan.Changes)
	return printLinef(cmd, "%s", summarisePlan(plan, o.dryRun))
}

// postManifest is [postJSON] for a body made of files. A refusal names the file and the line.
func postManifest(cmd *cobra.Command, files *manifest.Files, path string, body, into any) error {
	client, err := sharedClient()
	if err != nil {
		return err
	}
	err = client.Do(cmd.Context(), apiclient.Call{Method: http.MethodPost, Path: path, Body: body, Into: into})
	err = files.LocateError(err)
	switch api.CodeOf(err) {
	case api.BodyTooLarge:
		return fmt.Errorf("%w; nothing was changed: apply the files in parts, such as an account at a time", err)
	case api.NotFound:
		// The files name something that does not exist, which is bad input.
		return err
	default:
		return classifyServerError(err)
	}
}

func summarisePlan(plan apply.Plan, dryRun bool) string {
	if len(plan.Changes) == 0 {
		return fmt.Sprintf("no changes: %d unchanged", plan.Unchanged)
	}
	counts := map[string]int{}
	for _, change := range plan.Changes {
		counts[change.Verb]++
	}
	format := "%d created, %d updated, %d deleted, %d unchanged"
	if dryRun {
		format = "a dry run: it would create %d, update %d and delete %d, and leave %d unchanged"
	}
	return fmt.Sprintf(format, counts["create"], counts["update"], counts["delete"], plan.Unchanged)
}
